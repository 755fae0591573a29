"""Fits the quadratic that the change of variables takes the likelihood to be."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pymc_dmh.adaptation.curvature import MAX_DENSE, measure
from pymc_dmh.kernel.effects import cholesky
from pymc_dmh.kernel.effects.density import EffectsDensity, Quadratic, prior_entries
from pymc_dmh.kernel.effects.pattern import TooDense, pattern_of, places_in
from pymc_dmh.kernel.walker import Walker

# An entry within this many times the error of a difference is taken for zero.
_NOISE = 30
# The shares by which to shrink the entries off the diagonal, until the curvature is positive.
_SHRINKAGES = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.25, 0.5)
# Nanoseconds a move for each update of the factor, and what all may take beside a free model.
_UPDATE_WORK = 4.0
_FREE_WORK = 10_000


def fit_quadratic(
    walker: Walker, density: EffectsDensity, position: np.ndarray, model_work: float
) -> Quadratic:
    """At a position with u. Where that fails, the density's own quadratic is returned."""
    effects, size, old = density.effects, density.size, density.fit.quadratic
    probe = Walker(effects.graphs.model, walker.rng, size, size + 1)
    probe.halt = walker.halt
    try:
        here = probe.evaluate(position)
        if not here.is_finite:
            return old
        effects.graphs.terms(position, terms := np.empty(effects.term_count))
        weight, prior = (
            terms[0],
            _symmetric(effects.rows, effects.columns, terms[effects.sources], size),
        )
        precisions = prior.diagonal()
        on_diagonal = old.rows == old.columns
        precisions[old.latents[old.rows[on_diagonal]]] += weight * old.curvature[on_diagonal]
        widths = np.where(precisions > 0, precisions**-0.5, 1.0)
        # This balances the rounding of the position against the change of the curvature.
        farthest = np.max(np.maximum(np.abs(position), np.abs(here.extras[:size])) / widths)
        step = min(math.sqrt(effects.rounding * (100 + farthest)), 0.1)

        def times(vector: np.ndarray) -> np.ndarray:
            there = probe.evaluate(position + step * vector)
            change = here.gradient - there.gradient if there.is_finite else np.nan
            return change / step - prior @ vector

        strands, rows, columns, values = measure(times, effects.strands, widths)
    finally:
        walker.calls += probe.calls
    if not np.isfinite(values).all():
        return old

    latents = np.concatenate([strand.places for strand in strands])
    order = np.empty(size, dtype=np.int64)
    order[latents] = np.arange(latents.size)
    pairs = order[rows], order[columns]
    slope = (here.gradient + prior @ position)[latents] / weight
    entries = np.maximum(*pairs), np.minimum(*pairs), values / weight
    prior = prior[latents][:, latents] / weight
    fitted = _cleaned(
        Quadratic(latents, position[latents], slope, *entries), prior.diagonal(), step
    )
    try:
        fitted = _made_positive(fitted)
        lengths = np.array([strand.places.size for strand in strands])
        return _within_budget(fitted, density, prior, lengths, _FREE_WORK + model_work)
    except TooDense:
        return _shrunk(fitted, 1.0)


def _symmetric(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, size: int
) -> sparse.csr_array:
    off = rows != columns
    places = np.append(rows, columns[off]), np.append(columns, rows[off])
    return sparse.csr_array((np.append(values, values[off]), places), shape=(size, size))


def _with_entries(fitted: Quadratic, values: np.ndarray) -> Quadratic:
    kept = values != 0
    return fitted._replace(
        rows=fitted.rows[kept], columns=fitted.columns[kept], curvature=values[kept]
    )


def _diagonal(fitted: Quadratic) -> np.ndarray:
    return np.bincount(
        fitted.rows, fitted.curvature * (fitted.rows == fitted.columns), fitted.latents.size
    )


def _cleaned(fitted: Quadratic, prior: np.ndarray, error: float) -> Quadratic:
    """Without the noise of the differences, and with a positive diagonal in H + P."""
    rows, columns, diagonal = fitted.rows, fitted.columns, _diagonal(fitted)
    informed = diagonal > error * prior
    # A fixed effect has no P to fall back on.
    diagonal = np.where(
        informed, diagonal, np.where(prior > 0, 0.0, np.abs(diagonal) + (diagonal == 0))
    )
    sizes = np.sqrt(diagonal + prior)
    # In single precision, the usual margin would drop what matters.
    least = min(_NOISE * error, max(error, 1e-3))
    real = (
        informed[rows]
        & informed[columns]
        & (np.abs(fitted.curvature) > least * sizes[rows] * sizes[columns])
    )
    return _with_entries(fitted, np.where(rows == columns, diagonal[rows], real * fitted.curvature))


def _shrunk(fitted: Quadratic, share: float) -> Quadratic:
    return _with_entries(
        fitted, fitted.curvature * np.where(fitted.rows == fitted.columns, 1, 1 - share)
    )


def _made_positive(fitted: Quadratic) -> Quadratic:
    """With room to spare and with no help from P, so that no θ is left without a factor."""
    pattern = pattern_of(fitted.latents.size, fitted.rows, fitted.columns)
    places, on_diagonal = (
        places_in(pattern, fitted.rows, fitted.columns),
        fitted.rows == fitted.columns,
    )
    for share in _SHRINKAGES:
        values = np.zeros(pattern.rows.size)
        values[pattern.starts[:-1]] = 1.0
        values[places] = fitted.curvature * np.where(on_diagonal, 1, 1 - share)
        if math.isfinite(cholesky.factor(pattern, values)):
            return _shrunk(fitted, 2 * share)
    return _shrunk(fitted, 1.0)


def _within_budget(
    fitted: Quadratic,
    density: EffectsDensity,
    prior: sparse.csr_array,
    lengths: np.ndarray,
    budget: float,
) -> Quadratic:
    """If it is too dear to eliminate the large strands from the small ones at each move, do it once."""
    count = fitted.latents.size
    entries = zip(
        (fitted.rows, fitted.columns),
        prior_entries(density.effects, fitted.latents, density.size),
        strict=True,
    )
    rows, columns = map(np.concatenate, entries)
    # Strands of one length stay together, since P may join them.
    totals = [int(lengths[lengths <= length].sum()) for length in lengths]
    held = max((total for total in totals if total <= MAX_DENSE), default=0)
    starts = pattern_of(count, rows, columns, held)
    in_small = np.add.reduceat(starts.rows >= count - held, starts.starts[:-1].astype(int))[
        : count - held
    ]
    if _UPDATE_WORK * np.sum(in_small * (in_small + 1.0) / 2) <= budget:
        return fitted
    large, small = slice(count - held), slice(count - held, count)
    whole = _symmetric(fitted.rows, fitted.columns, fitted.curvature, count)
    links = whole[large, small].toarray()
    rest = whole[small, small].toarray() - links.T @ splu(
        (whole + prior)[large, large].tocsc()
    ).solve(links)
    outside, (lower, upper) = fitted.columns < count - held, np.tril_indices(held)
    return _with_entries(
        fitted._replace(
            rows=np.append(fitted.rows[outside], lower + count - held),
            columns=np.append(fitted.columns[outside], upper + count - held),
            held=held,
        ),
        np.append(fitted.curvature[outside], rest[lower, upper]),
    )
