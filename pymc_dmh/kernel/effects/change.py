"""The change of variables from the chain's y to the latent values u.

u holds the fixed effects, and each group effect's deviation from its prior mean. The other
coordinates θ set the prior precision P(θ) of u, any linear term p(θ) of that prior, and the weight
s(θ) of the likelihood. That is taken to be a quadratic around u₀ with the curvature sH and the
slope sb. Then

    LLᵀ = sH + P,    r = sb − Pu₀ + p,  u = u₀ + L⁻ᵀ(L⁻¹r + y),    log|J| = −log|L|,

so that y is standard normal, whatever θ is, as far as the quadratic holds. Any H ≥ 0, b and u₀
keep the chain exact. `precisions` is s and then the distinct entries of P.

A group effect shrinks with its scale, and would lose its digits as the sum of a u₀ and an offset.
So its u₀ is moved to 0, which adds Hu₀ to b and leaves the map as it is.
"""

from typing import NamedTuple

import numpy as np

from pymc_dmh.base.jit import jit, keep_own_copies
from pymc_dmh.kernel.effects import cholesky
from pymc_dmh.kernel.effects.cholesky import Pattern
from pymc_dmh.kernel.effects.rotation import Rotation, rotate
from pymc_dmh.kernel.records import Indices, Vector, record_reader
from pymc_dmh.kernel.vectors import combine, fill, inner, rescale


class Change(NamedTuple):
    pattern: Pattern
    # Where each latent value is in the flat vector.
    latents: Indices
    # H on the pattern, b and u₀.
    curvature: Vector
    slope: Vector
    centre: Vector
    # The priors of the fixed effects, as a diagonal for P and a term for r.
    prior_curvature: Vector
    prior_slope: Vector
    # For each entry in P's lower triangle: its term, its place on the pattern, its row and column.
    sources: Indices
    places: Indices
    rows: Indices
    columns: Indices
    # For each entry of the prior's linear term: its row, and its place among the precisions.
    linear_rows: Indices
    linear_sources: Indices


class Scratch(NamedTuple):
    # L, and slopes with respect to its entries.
    factor: Vector
    factor_slopes: Vector
    # L⁻¹r, u − u₀, and two spare vectors.
    shift: Vector
    offset: Vector
    first: Vector
    second: Vector


class Parts(NamedTuple):
    """What the table of each stage below locates."""

    change: Change
    work: Scratch
    rotation: Rotation


_parts_in = record_reader(Parts)

# Each stage has the signature of a density and is called by address, so it is compiled only once.


@jit
def prepare(precisions: np.ndarray, table: np.ndarray, unused: np.ndarray) -> float:
    """Find L and L⁻¹r. Returns log|J|."""
    keep_own_copies()
    change, work, _ = _parts_in(table)
    values, shift, centre = work.factor, work.shift, change.centre
    rescale(precisions[0], change.curvature, values)
    rescale(precisions[0], change.slope, shift)
    for j in range(shift.size):
        values[j] += change.prior_curvature[j]
        shift[j] += change.prior_slope[j]
    for k in range(change.sources.size):
        entry, row, column = precisions[change.sources[k]], change.rows[k], change.columns[k]
        values[change.places[k]] += entry
        shift[row] -= entry * centre[column]
        if row != column:
            shift[column] -= entry * centre[row]
    for k in range(change.linear_rows.size):
        shift[change.linear_rows[k]] += precisions[change.linear_sources[k]]
    log_jacobian = cholesky.factor(change.pattern, values)
    cholesky.solve(change.pattern, values, shift)
    return log_jacobian


@jit
def forward(vector: np.ndarray, table: np.ndarray, unused: np.ndarray) -> float:
    """Replace y by u in a flat vector."""
    keep_own_copies()
    change, work, rotation = _parts_in(table)
    latents, offset = change.latents, work.offset
    for j in range(latents.size):
        offset[j] = work.shift[j] + vector[latents[j]]
    cholesky.solve_transposed(change.pattern, work.factor, offset)
    for j in range(latents.size):
        vector[latents[j]] = change.centre[j] + offset[j]
    rotate(rotation, vector, False, work.first)
    return 0.0


@jit
def inverse(vector: np.ndarray, table: np.ndarray, unused: np.ndarray) -> float:
    """Replace u by y in a flat vector."""
    keep_own_copies()
    change, work, rotation = _parts_in(table)
    rotate(rotation, vector, True, work.first)
    latents, y = change.latents, work.first
    for j in range(latents.size):
        work.offset[j] = y[j] = vector[latents[j]] - change.centre[j]
    cholesky.multiply_transposed(change.pattern, work.factor, y)
    combine(1.0, y, -1.0, work.shift, y)
    for j in range(latents.size):
        vector[latents[j]] = y[j]
    return 0.0


@jit
def backward(gradient: np.ndarray, table: np.ndarray, precision_slopes: np.ndarray) -> float:
    """Replace the gradient of logp in u by that in y. Find that of logp + log|J| in s and P."""
    keep_own_copies()
    change, work, rotation = _parts_in(table)
    rotate(rotation, gradient, True, work.first)
    pattern, latents, centre = change.pattern, change.latents, change.centre
    slopes, of_y, of_r = work.factor_slopes, work.first, work.second
    for j in range(latents.size):
        of_y[j] = gradient[latents[j]]
    cholesky.solve(pattern, work.factor, of_y)
    rescale(1.0, of_y, of_r)
    cholesky.solve_transposed(pattern, work.factor, of_r)
    for j in range(latents.size):
        gradient[latents[j]] = of_y[j]
        slopes[j] = -work.offset[j] * of_y[j] - of_r[j] * work.shift[j]
    for a in range(np.uint64(latents.size), np.uint64(slopes.size)):
        row, column = pattern.rows[a], pattern.columns[a]
        slopes[a] = -work.offset[row] * of_y[column] - of_r[row] * work.shift[column]
    cholesky.pull_back(pattern, work.factor, slopes)

    fill(0.0, precision_slopes)
    precision_slopes[0] = inner(change.curvature, slopes) + inner(change.slope, of_r)
    for k in range(change.sources.size):
        row, column = change.rows[k], change.columns[k]
        slope = slopes[change.places[k]] - of_r[row] * centre[column]
        if row != column:
            slope -= of_r[column] * centre[row]
        precision_slopes[change.sources[k]] += slope
    for k in range(change.linear_rows.size):
        precision_slopes[change.linear_sources[k]] += of_r[change.linear_rows[k]]
    return 0.0
