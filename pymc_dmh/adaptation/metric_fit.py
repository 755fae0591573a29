"""Fits the metric to draws and gradients together.

M solves M·Cov(∇)·M = Cov(x), which minimises the Fisher divergence between the whitened posterior
and a standard normal (Seyboldt, Carlson and Carpenter, 2026). For a Gaussian it is exact after
d + 1 distinct points, wherever they lie.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, eigh, qr

from pymc_dmh.kernel.metric import (
    Metric,
    dense_metric,
    diagonal_metric,
    low_rank_metric,
    whiten_gradients,
    whiten_positions,
)

# "auto" considers a dense metric up to this many parameters.
MAX_AUTO_DENSE_SIZE = 1000
MAX_RANK = 32
_RIDGE = 1e-9
# Below this Fisher divergence the diagonal leaves nothing worth a search for directions.
_NEGLIGIBLE = 1e-3


class Sample(NamedTuple):
    """Rows of positions and gradients."""

    positions: np.ndarray
    gradients: np.ndarray

    def centred(self, rows: slice = slice(None)) -> "Sample":
        # The first row comes off first, so that a constant column is exactly zero.
        shifted = (part[rows] - part[rows][0] for part in self)
        return Sample(*(part - part.mean(axis=0) for part in shifted))


def fit_metric(
    sample: Sample, kind: str, previous: Metric, max_growth: float, validate: bool = True
) -> Metric:
    """Fit a metric of `kind`, nowhere wider than `max_growth` times the variance of the draws.

    With `validate`, only the directions that held-out draws confirm are kept.
    """
    x, gradient = sample.centred()
    size = x.shape[1]
    variances = _balance(np.mean(x**2, axis=0), np.mean(gradient**2, axis=0), max_growth)
    known = np.isfinite(variances) & (variances > 0)
    if not known.any():
        return previous
    variances = np.where(known, variances, previous.scales**2)
    scaled = Sample(x / np.sqrt(variances), gradient * np.sqrt(variances))
    divergence = np.sum((scaled.positions + scaled.gradients) ** 2) / np.sum(scaled.positions**2)
    if kind == "diag" or size == 1 or not _NEGLIGIBLE < divergence * size < np.inf:
        return diagonal_metric(variances)

    may_be_dense = kind == "dense" or (kind == "auto" and size <= MAX_AUTO_DENSE_SIZE)
    try:
        rank = size if may_be_dense else MAX_RANK
        if validate and not (kind == "dense" and len(x) > 2 * size):
            rank = _confirmed_rank(scaled, rank, max_growth)
        if rank == 0:
            return diagonal_metric(variances)
        directions, eigenvalues = (part[:rank] for part in _eigensystem(scaled, max_growth))
        # A direction costs 2d multiplications, and a dense factor d².
        if kind == "dense" or (may_be_dense and 2 * rank > size):
            correlated = np.eye(size) + (directions.T * (eigenvalues - 1)) @ directions
            return dense_metric(correlated * np.outer(np.sqrt(variances), np.sqrt(variances)))
        return low_rank_metric(variances, directions, eigenvalues)
    except np.linalg.LinAlgError:
        return diagonal_metric(variances)


def fit_variance(sample: Sample, metric: Metric, previous: float, max_growth: float) -> float:
    """The best multiple of a metric that is held fixed."""
    x, gradient = sample.centred()
    spread = np.mean(whiten_positions(metric, x) ** 2)
    variance = _balance(spread, np.mean(whiten_gradients(metric, gradient) ** 2), max_growth)
    return float(variance) if 0 < variance < np.inf else previous


def _balance(spread: np.ndarray, steepness: np.ndarray, max_growth: float) -> np.ndarray:
    """√(var x / var ∇).

    For a smooth posterior this is at most var x. More means that the draws have not spread yet, or
    that the gradient misses what holds them in: a wall, a kink, a flat box. Hence the limit.
    """
    return np.fmin(np.sqrt(spread) / np.sqrt(steepness), max_growth * spread)


def _eigensystem(sample: Sample, max_growth: float) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvectors (as rows) and eigenvalues of M, those furthest from 1 first."""
    x, gradient = sample
    basis = None
    if 2 * len(x) < x.shape[1]:
        # Outside the span of the sample, M is the identity.
        basis = qr(np.concatenate(sample).T, mode="economic", check_finite=False)[0]
        x, gradient = x @ basis, gradient @ basis
    ridge = _RIDGE * np.mean(x**2) * np.eye(x.shape[1])
    root = cholesky(x.T @ x / len(x) + ridge, check_finite=False)
    middle = root @ (gradient.T @ gradient / len(x) + ridge) @ root.T
    squares, rotation = eigh(middle, driver="evd", check_finite=False)
    factor = root.T @ rotation / np.maximum(squares, ridge[0, 0] ** 2) ** 0.25
    eigenvalues, vectors = eigh(factor @ factor.T, driver="evd", check_finite=False)
    widest = np.maximum(1, max_growth * np.mean((x @ vectors) ** 2, axis=0))
    eigenvalues = np.clip(eigenvalues, 1e-12, widest)
    order = np.argsort(-np.abs(np.log(eigenvalues)))
    directions = vectors if basis is None else basis @ vectors
    return directions.T[order], eigenvalues[order]


def _confirmed_rank(sample: Sample, max_rank: int, max_growth: float) -> int:
    """The number of leading directions that most lowers the Fisher divergence of held-out draws."""
    count, size = sample.positions.shape
    held = count // 4
    if held < 2:
        return 0
    # Whole stretches are held out, because neighbouring draws are alike.
    folds = [(slice(-held), slice(-held, None)), (slice(held, None), slice(held))]
    gains = np.zeros(size + 1)
    for fitted, tested in folds:
        directions, eigenvalues = _eigensystem(sample.centred(fitted), max_growth)
        spread, steepness = (np.mean((part[tested] @ directions.T) ** 2, axis=0) for part in sample)
        gains[1 : len(eigenvalues) + 1] += spread * (1 - 1 / eigenvalues) + steepness * (
            1 - eigenvalues
        )
    return int(np.argmax(np.cumsum(gains)[: max_rank + 1]))
