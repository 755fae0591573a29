"""Turns a measured curvature into one that is positive, and cheap enough to factor at each move."""

import contextlib
import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pymc_dmh.adaptation.effects.curvature import MAX_DENSE
from pymc_dmh.kernel.effects import cholesky
from pymc_dmh.kernel.effects.cholesky import Pattern
from pymc_dmh.kernel.effects.density import (
    Batch,
    EffectsDensity,
    Quadratic,
    prior_entries,
    recentred,
)
from pymc_dmh.kernel.effects.pattern import TooDense, pattern_of, places_in, work_of

# An entry within this many times the error of a difference is taken for zero.
_NOISE = 30
# The shares by which to shrink the entries off the diagonal, until the curvature is positive.
_SHRINKAGES = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.25, 0.5)
# Nanoseconds a move that an exact factor may take, beyond as much as the model does.
_FREE_WORK = 30_000
# And for each latent value, which is enough for a few links.
_LATENT_WORK = 100
# And one with a fixed Schur complement: this many times as much.
_FIXED_SCHUR_ALLOWANCE = 3


def symmetric(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, size: int
) -> sparse.csr_array:
    """From the entries of one triangle."""
    off = rows != columns
    places = np.append(rows, columns[off]), np.append(columns, rows[off])
    return sparse.csr_array((np.append(values, values[off]), places), shape=(size, size))


def diagonal_of(fitted: Quadratic) -> np.ndarray:
    on_diagonal = fitted.curvature * (fitted.rows == fitted.columns)
    return np.bincount(fitted.rows, on_diagonal, fitted.latents.size)


def _matrix(fitted: Quadratic) -> sparse.csr_array:
    return symmetric(fitted.rows, fitted.columns, fitted.curvature, fitted.latents.size)


def _with_entries(fitted: Quadratic, values: np.ndarray) -> Quadratic:
    kept = values != 0
    return fitted._replace(
        rows=fitted.rows[kept], columns=fitted.columns[kept], curvature=values[kept]
    )


def denoised(fitted: Quadratic, prior: np.ndarray, error: float) -> Quadratic:
    """Without the entries that are only the error of a difference."""
    sizes = np.sqrt(np.abs(diagonal_of(fitted)) + prior)
    # In single precision, the usual margin would drop what matters.
    least = min(_NOISE * error, max(error, 1e-3)) * sizes[fitted.rows] * sizes[fitted.columns]
    return _with_entries(fitted, fitted.curvature * (np.abs(fitted.curvature) > least))


def with_positive_diagonal(fitted: Quadratic, prior: np.ndarray) -> Quadratic:
    """In H + P. A value whose curvature is not positive loses its links.

    One left with none loses its slope too, which would pull it ever further as its scale grows.
    """
    rows, columns, diagonal = fitted.rows, fitted.columns, diagonal_of(fitted)
    linked = (rows != columns) & (diagonal[rows] > 0) & (diagonal[columns] > 0)
    # A fixed effect has no P to fall back on.
    diagonal = np.where(prior > 0, np.maximum(diagonal, 0), np.abs(diagonal) + (diagonal == 0))
    every = np.arange(diagonal.size)
    values = np.append(diagonal, fitted.curvature[linked])
    fitted = fitted._replace(
        rows=np.append(every, rows[linked]),
        columns=np.append(every, columns[linked]),
        slope=fitted.slope * (diagonal > 0),
    )
    return _with_entries(fitted, values)


def discounted(fitted: Quadratic, shares: list[np.ndarray]) -> Quadratic:
    """As if each latent value's data counted for its share, given batch by batch.

    The value's links fall with its curvature, which keeps the ridges that H has.
    """
    if all((share == 1).all() for share in shares):
        return fitted
    whole, start, large = _matrix(fitted), 0, max(fitted.latents.size - MAX_DENSE, 0)
    slope = fitted.slope
    for share in shares:
        places, start = start + np.flatnonzero(share < 1), start + share.size
        own, links = whole.diagonal()[places], whole[:, places]
        # Several links to values of large batches would tie those to one another.
        earlier = min(large, start - share.size)
        is_safe = (own != 0) & ((links[:earlier] != 0).sum(axis=0) <= 1)
        weights = np.where(is_safe, (1 - share[share < 1]) / own, 0.0)
        if weights.any():
            slope = slope - links @ (weights * slope[places])
            whole = whole - links @ sparse.diags_array(weights) @ links.T
    lower = sparse.tril(whole).tocoo()
    rows, columns = (part.astype(np.int64) for part in lower.coords)
    return fitted._replace(rows=rows, columns=columns, curvature=lower.data, slope=slope)


def affordable(
    fitted: Quadratic,
    density: EffectsDensity,
    prior: sparse.csr_array,
    batches: list[Batch],
    model_work: float,
) -> Quadratic:
    """Exact if that is cheap. Else with a fixed Schur complement, and then with fewer links."""
    lengths = np.array([batch.places.size for batch in batches])
    budget = _FREE_WORK + model_work + _LATENT_WORK * lengths.sum()
    # Strands of one length stay together, since P may join them.
    totals = [int(lengths[lengths <= length].sum()) for length in lengths]
    schur_size = max((total for total in totals if total <= MAX_DENSE), default=0)
    for decoupled in np.cumsum([0, *lengths[:-1]]):
        linked = (fitted.columns >= decoupled) | (fitted.rows == fitted.columns)
        trial = _with_entries(fitted, fitted.curvature * linked)
        with contextlib.suppress(TooDense):
            if work_of(_pattern(trial, density, schur_size)) <= _FIXED_SCHUR_ALLOWANCE * budget:
                trial = _made_positive(trial)
                is_cheap = work_of(_pattern(trial, density, 0)) <= budget
                return (
                    trial
                    if is_cheap or schur_size in (0, lengths.sum())
                    else _with_fixed_schur(trial, prior, schur_size)
                )
    return _shrunk(fitted, 1.0)


def _pattern(fitted: Quadratic, density: EffectsDensity, schur_size: int) -> Pattern:
    rows, columns = prior_entries(density.effects, fitted.latents, density.size)
    entries = np.append(fitted.rows, rows), np.append(fitted.columns, columns)
    return pattern_of(fitted.latents.size, *entries, schur_size)


def _shrunk(fitted: Quadratic, share: float) -> Quadratic:
    return _with_entries(
        fitted, fitted.curvature * np.where(fitted.rows == fitted.columns, 1, 1 - share)
    )


def _made_positive(fitted: Quadratic) -> Quadratic:
    """With room to spare and with no help from P, so that no θ is left without a factor."""
    pattern = pattern_of(fitted.latents.size, fitted.rows, fitted.columns)
    places = places_in(pattern, fitted.rows, fitted.columns)
    for share in _SHRINKAGES:
        values = np.zeros(pattern.rows.size)
        values[: fitted.latents.size] = 1.0
        values[places] = _shrunk(fitted, share).curvature
        if math.isfinite(cholesky.factor(pattern, values)):
            return _shrunk(fitted, 2 * share)
    return _shrunk(fitted, 1.0)


def _with_fixed_schur(fitted: Quadratic, prior: sparse.csr_array, schur_size: int) -> Quadratic:
    """Eliminate the large batches from the small ones once, at today's θ, and not at each move."""
    fitted = recentred(fitted, prior.diagonal() > 0)
    whole, first = _matrix(fitted), fitted.latents.size - schur_size
    links = whole[:first, first:].toarray()
    solved = splu((whole + prior)[:first, :first].tocsc()).solve(links)
    rest = whole[first:, first:].toarray() - links.T @ solved
    outside, (rows, columns) = fitted.columns < first, np.tril_indices(schur_size)
    values = np.append(fitted.curvature[outside], rest[rows, columns])
    rows, columns = (
        np.append(fitted.rows[outside], rows + first),
        np.append(fitted.columns[outside], columns + first),
    )
    return _with_entries(fitted._replace(rows=rows, columns=columns, schur_size=schur_size), values)
