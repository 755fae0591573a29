"""Fits the metric to draws and gradients together.

M solves M·Cov(∇)·M = Cov(x), which minimises the Fisher divergence between the whitened posterior
and a standard normal (Seyboldt, Carlson and Carpenter, 2026). For a Gaussian it is exact after
d + 1 distinct points, wherever they lie.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, eigh, qr

from pymc_dmh.base import prices
from pymc_dmh.kernel.metric import (
    Metric,
    dense_metric,
    diagonal_metric,
    low_rank_metric,
    whiten_gradients,
    whiten_positions,
)
from pymc_dmh.kernel.walker import Point

# "auto" considers a dense metric up to this many parameters.
MAX_AUTO_DENSE_SIZE = 1000
MAX_RANK = 32
# A window's fit is nowhere wider than this many times the variance of its draws.
MAX_GROWTH = 4.0
_RIDGE = 1e-9
_TINY = 8
# Below this Fisher divergence the diagonal leaves nothing worth a search for directions.
_NEGLIGIBLE = 1e-3


class Sample(NamedTuple):
    """Rows of positions and gradients."""

    positions: np.ndarray
    gradients: np.ndarray

    @classmethod
    def of(cls, *parts: Point) -> "Sample":
        return cls(np.vstack([p.x for p in parts]), np.vstack([p.gradient for p in parts]))

    def centred(self, rows: slice | np.ndarray = slice(None)) -> "Sample":
        return Sample(*(_centred(part[rows]) for part in self))


def _centred(rows: np.ndarray) -> np.ndarray:
    # The first row comes off first, so that a constant column is exactly zero.
    shifted = rows - rows[0]
    shifted -= shifted.mean(axis=0)
    return shifted


def _mean_product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The mean product of each pair of columns, with no array the size of the sample."""
    return np.einsum("ij,ij->j", first, second) / len(first)


def _span(rows: int) -> int:
    """The directions to look for in fewer rows than parameters."""
    return max(1, rows // 3)


def fit_metric(
    sample: Sample,
    kind: str,
    previous: Metric,
    max_growth: float,
    rows: int | None = None,
    move_work: float = math.inf,
    validate: bool = True,
) -> Metric:
    """Fit a metric of `kind`, nowhere wider than `max_growth` times the variance of the draws.

    Directions come from `rows` of the sample. With `validate`, only those are kept that held-out
    draws confirm, and that repay their cost beside the `move_work` of the rest of a move.
    """
    x, gradient = sample.centred()
    count, size = x.shape
    spread, steepness = _mean_product(x, x), _mean_product(gradient, gradient)
    variances = _balance(spread, steepness, max_growth)
    known = np.isfinite(variances) & (variances > 0)
    if not known.any():
        return previous
    variances = np.where(known, variances, previous.scales**2)
    misfit = spread / variances + 2 * _mean_product(x, gradient) + steepness * variances
    divergence = misfit.sum() / np.sum(spread / variances)
    if kind == "diag" or size == 1 or not _NEGLIGIBLE < divergence * size < np.inf:
        return diagonal_metric(variances)

    if rows is not None and rows < len(x):
        x, gradient = sample.centred(np.linspace(0, len(x) - 1, max(rows, 1)).astype(int))
    scaled = Sample(x / np.sqrt(variances), gradient * np.sqrt(variances))
    may_be_dense = kind == "dense" or (kind == "auto" and size <= MAX_AUTO_DENSE_SIZE)
    try:
        rank = size if may_be_dense else MAX_RANK
        # So many rows need no confirming, and so small a matrix costs nothing.
        is_plain = may_be_dense and size <= _TINY and count > _TINY * size
        if validate and not (is_plain or (kind == "dense" and count > 2 * size)):
            rank = _confirmed_rank(scaled, rank, max_growth, move_work)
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
    """The best multiple of a metric that is fixed."""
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
    if len(x) <= x.shape[1]:
        # Too few rows for all of M, which is taken to be the identity but where x + ∇ is largest.
        misfit = x + gradient
        leading = eigh(misfit @ misfit.T, driver="evd", check_finite=False)[1][:, -_span(len(x)) :]
        basis = qr(misfit.T @ leading, mode="economic", check_finite=False)[0]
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


def _confirmed_rank(sample: Sample, max_rank: int, max_growth: float, move_work: float) -> int:
    """The number of leading directions that held-out draws confirm, and that repay their work."""
    count, size = sample.positions.shape
    held = count // 4
    if held < 2:
        return 0
    # Whole stretches are held out, because neighbouring draws are alike.
    folds = [(slice(-held), slice(-held, None)), (slice(held, None), slice(held))]
    gains, log_variances = np.zeros(size + 1), np.zeros(size + 1)
    for fitted, tested in folds:
        directions, eigenvalues = _eigensystem(sample.centred(fitted), max_growth)
        spread, steepness = (np.mean((part[tested] @ directions.T) ** 2, axis=0) for part in sample)
        # By how much each direction lowers the Fisher divergence, and how wide it really is.
        gains[1 : len(eigenvalues) + 1] += spread * (1 - 1 / eigenvalues) + steepness * (
            1 - eigenvalues
        )
        log_variances[: len(eigenvalues)] += np.abs(np.log(spread / steepness)) / 2 / len(folds)
    confirmed = int(np.argmax(np.cumsum(gains)[: max_rank + 1]))
    ranks = np.arange(confirmed + 1)
    work = 1 + prices.METRIC_ENTRY * size * np.minimum(ranks, size / 2) / move_work
    # The moves to a draw grow about as the worst variance left over, or its inverse.
    left_over = np.append(np.nan_to_num(log_variances[:confirmed]), 0.0)
    moves = np.exp(np.maximum.accumulate(left_over[::-1])[::-1])
    return confirmed - int(np.argmin((work * moves)[::-1]))
