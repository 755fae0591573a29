"""A sparse Cholesky factor on a fixed pattern, its solves, and its derivative.

`values` holds the diagonal, and then the entries below it column by column. Columns come in levels,
within which none touches another, as the effects of one factor do. Loops run over a whole level,
because a loop for each short column would cost several times its arithmetic.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_dmh.base.jit import jit, jitable


class Pattern(NamedTuple):
    """Unsigned, which spares Numba a test for negative indices."""

    # Of each value.
    rows: np.ndarray
    columns: np.ndarray
    # Once a level is known, values[a] · values[b] comes off values[target] for each of its triples.
    updates: np.ndarray
    # Triples of where each level starts among the columns, the values and the updates.
    levels: np.ndarray


_ONE, _TWO, _THREE = np.uint64(1), np.uint64(2), np.uint64(3)


@jitable
def _span(pattern: Pattern, level: int, kind: int) -> tuple[int, int]:
    return pattern.levels[3 * level + kind], pattern.levels[3 * level + kind + 3]


@jitable
def _level_count(pattern: Pattern) -> int:
    return pattern.levels.size // 3 - 1


@jit
def factor(pattern: Pattern, values: np.ndarray) -> float:
    """Turn Q into L, with 1/Lⱼⱼ on the diagonal. Returns −log|L|, not finite unless Q > 0."""
    _, columns, updates, levels = pattern
    for level in range(_level_count(pattern)):
        for j in range(*_span(pattern, level, 0)):
            values[j] = 1 / math.sqrt(values[j])
        for a in range(*_span(pattern, level, 1)):
            values[a] *= values[columns[a]]
        first, last = _span(pattern, level, 2)
        for k in range(first, last, _THREE):
            values[updates[k + _TWO]] -= values[updates[k]] * values[updates[k + _ONE]]
    # A logarithm for each column would cost more than all the rest.
    total, product = 0.0, 1.0
    for j in range(levels[-3]):
        product *= values[j]
        if not 1e-100 < product < 1e100:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@jit
def solve(pattern: Pattern, values: np.ndarray, v: np.ndarray) -> None:
    """v ← L⁻¹v."""
    rows, columns = pattern.rows, pattern.columns
    for level in range(_level_count(pattern)):
        for j in range(*_span(pattern, level, 0)):
            v[j] *= values[j]
        for a in range(*_span(pattern, level, 1)):
            v[rows[a]] -= values[a] * v[columns[a]]


@jit
def solve_transposed(pattern: Pattern, values: np.ndarray, v: np.ndarray) -> None:
    """v ← L⁻ᵀv."""
    rows, columns = pattern.rows, pattern.columns
    for level in range(_level_count(pattern) - 1, -1, -1):
        for a in range(*_span(pattern, level, 1)):
            v[columns[a]] -= values[a] * v[rows[a]]
        for j in range(*_span(pattern, level, 0)):
            v[j] *= values[j]


@jit
def multiply_transposed(pattern: Pattern, values: np.ndarray, v: np.ndarray) -> None:
    """v ← Lᵀv."""
    rows, columns = pattern.rows, pattern.columns
    for level in range(_level_count(pattern)):
        for j in range(*_span(pattern, level, 0)):
            v[j] /= values[j]
        for a in range(*_span(pattern, level, 1)):
            v[columns[a]] += values[a] * v[rows[a]]


@jit
def pull_back(pattern: Pattern, values: np.ndarray, slopes: np.ndarray) -> None:
    """Turn the slopes of some f in L into those of f − log|L| in Q, by undoing `factor`."""
    _, columns, updates, _ = pattern
    for level in range(_level_count(pattern) - 1, -1, -1):
        first, last = _span(pattern, level, 2)
        for k in range(first, last, _THREE):
            a, b, slope = updates[k], updates[k + _ONE], slopes[updates[k + _TWO]]
            slopes[a] -= slope * values[b]
            slopes[b] -= slope * values[a]
        for a in range(*_span(pattern, level, 1)):
            slopes[a] *= values[columns[a]]
            slopes[columns[a]] -= slopes[a] * values[a]
        for j in range(*_span(pattern, level, 0)):
            slopes[j] = 0.5 * values[j] * (slopes[j] - values[j])
