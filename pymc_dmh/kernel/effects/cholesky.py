"""A sparse Cholesky factor on a fixed pattern, its solves, and its derivative.

`values` holds a lower triangle column by column, each from its diagonal down. Column j has the
entries starts[j] to starts[j + 1], whose rows are in `rows`. Once it is known, it takes
values[a] · values[b] from values[target] for each of its `updates`.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_dmh.base.jit import jit


class Pattern(NamedTuple):
    """Unsigned, which spares Numba a test for negative indices."""

    starts: np.ndarray
    rows: np.ndarray
    # Triples (a, b, target) in one flat array, and where each column's triples start in it.
    updates: np.ndarray
    update_starts: np.ndarray


_ONE, _TWO, _THREE = np.uint64(1), np.uint64(2), np.uint64(3)


@jit
def factor(pattern: Pattern, values: np.ndarray) -> float:
    """Turn Q into L, with 1/Lⱼⱼ on the diagonal. Returns −log|L|, not finite unless Q > 0."""
    starts, _, updates, update_starts = pattern
    total, product = 0.0, 1.0
    for j in range(starts.size - 1):
        inverse = 1 / math.sqrt(values[starts[j]])
        values[starts[j]] = inverse
        for a in range(starts[j] + _ONE, starts[j + 1]):
            values[a] *= inverse
        for k in range(update_starts[j], update_starts[j + 1], _THREE):
            values[updates[k + _TWO]] -= values[updates[k]] * values[updates[k + _ONE]]
        # A logarithm costs more than all the rest.
        product *= inverse
        if not 1e-100 < product < 1e100:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@jit
def solve(pattern: Pattern, values: np.ndarray, v: np.ndarray) -> None:
    """v ← L⁻¹v."""
    starts, rows = pattern.starts, pattern.rows
    for j in range(v.size):
        v[j] = solved = v[j] * values[starts[j]]
        for a in range(starts[j] + _ONE, starts[j + 1]):
            v[rows[a]] -= values[a] * solved


@jit
def solve_transposed(pattern: Pattern, values: np.ndarray, v: np.ndarray) -> None:
    """v ← L⁻ᵀv."""
    starts, rows = pattern.starts, pattern.rows
    for j in range(v.size - 1, -1, -1):
        rest = v[j]
        for a in range(starts[j] + _ONE, starts[j + 1]):
            rest -= values[a] * v[rows[a]]
        v[j] = rest * values[starts[j]]


@jit
def multiply_transposed(pattern: Pattern, values: np.ndarray, v: np.ndarray) -> None:
    """v ← Lᵀv."""
    starts, rows = pattern.starts, pattern.rows
    for j in range(v.size):
        total = v[j] / values[starts[j]]
        for a in range(starts[j] + _ONE, starts[j + 1]):
            total += values[a] * v[rows[a]]
        v[j] = total


@jit
def pull_back(pattern: Pattern, values: np.ndarray, slopes: np.ndarray) -> None:
    """Turn the slopes of some f in L into those of f − log|L| in Q, by undoing `factor`."""
    starts, _, updates, update_starts = pattern
    for j in range(starts.size - 2, -1, -1):
        for k in range(update_starts[j], update_starts[j + 1], _THREE):
            a, b, slope = updates[k], updates[k + _ONE], slopes[updates[k + _TWO]]
            slopes[a] -= slope * values[b]
            slopes[b] -= slope * values[a]
        inverse = values[starts[j]]
        diagonal = slopes[starts[j]] - inverse
        for a in range(starts[j] + _ONE, starts[j + 1]):
            slopes[a] *= inverse
            diagonal -= slopes[a] * values[a]
        slopes[starts[j]] = 0.5 * inverse * diagonal
