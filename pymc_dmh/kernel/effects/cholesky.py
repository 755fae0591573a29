"""A sparse Cholesky factor on a fixed pattern, its solves, and its derivative.

`values` holds the diagonal, and then the entries below it column by column. Columns come in levels,
within which none touches another, as the effects of one factor do. Loops run over a whole level,
because a loop for each short column would cost several times its arithmetic.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_dmh.base.jit import callee, jitable, reordering
from pymc_dmh.kernel.records import Indices


class Pattern(NamedTuple):
    """Where a factor has entries. Indices are unsigned, which spares Numba a test of their sign."""

    # The row and the column of each value.
    rows: Indices
    columns: Indices
    # Once a level is known, values[a] · values[b] comes off values[target] for each of its triples.
    updates: Indices
    # Triples of where each level starts among the columns, the values and the updates.
    levels: Indices
    # Where each of the last columns starts, if they are full, and the end. They have no triples.
    dense: Indices


_ONE, _TWO, _THREE, _FOUR, _FIVE = np.arange(1, 6, dtype=np.uint64)


@jitable
def _level_count(pattern: Pattern) -> int:
    return pattern.levels.size // 3 - 1


@jitable
def _start_of(level: int) -> np.uint64:
    """Where a level's triple is in `levels`. The next triple says where the level ends."""
    return np.uint64(3 * level)


@reordering
def _update_dense(pattern: Pattern, count: int, values: np.ndarray) -> None:
    """Take the products of a full column off the `count` that follow it."""
    starts, diagonal = pattern.dense[-count - 2 :], values[pattern.levels[-3] - count :]
    column = values[starts[0] : starts[1]]
    for k in range(column.size):
        entry, below, later = column[k], column[k + 1 :], values[starts[k + 1] :]
        diagonal[k] -= entry * entry
        for i in range(below.size):
            later[i] -= entry * below[i]


@reordering
def _pull_back_dense(pattern: Pattern, count: int, values: np.ndarray, slopes: np.ndarray) -> None:
    starts, of_diagonal = pattern.dense[-count - 2 :], slopes[pattern.levels[-3] - count :]
    column, of_column = values[starts[0] : starts[1]], slopes[starts[0] : starts[1]]
    for k in range(column.size):
        entry, below, of_below = column[k], column[k + 1 :], of_column[k + 1 :]
        total, of_later = 2 * entry * of_diagonal[k], slopes[starts[k + 1] :]
        for i in range(below.size):
            total += of_later[i] * below[i]
            of_below[i] -= of_later[i] * entry
        of_column[k] -= total


@callee
def factor(pattern: Pattern, values: np.ndarray) -> float:
    """Turn Q into L, with 1/Lⱼⱼ on the diagonal. Returns −log|L|, not finite unless Q > 0."""
    columns, updates, levels, dense = (
        pattern.columns,
        pattern.updates,
        pattern.levels,
        pattern.dense,
    )
    for level in range(_level_count(pattern)):
        at = _start_of(level)
        for j in range(levels[at], levels[at + _THREE]):
            values[j] = 1 / math.sqrt(values[j])
        for a in range(levels[at + _ONE], levels[at + _FOUR]):
            values[a] *= values[columns[a]]
        for k in range(levels[at + _TWO], levels[at + _FIVE], _THREE):
            values[updates[k + _TWO]] -= values[updates[k]] * values[updates[k + _ONE]]
        later = np.int64(levels[-3]) - np.int64(levels[at + _THREE])
        if 0 < later < dense.size - 1:
            _update_dense(pattern, later, values)
    # A logarithm for each column would cost more than all the rest.
    total, product = 0.0, 1.0
    for j in range(levels[-3]):
        product *= values[j]
        if not 1e-100 < product < 1e100:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@callee
def solve(pattern: Pattern, values: np.ndarray, v: np.ndarray) -> None:
    """v ← L⁻¹v."""
    rows, columns, levels = pattern.rows, pattern.columns, pattern.levels
    for level in range(_level_count(pattern)):
        at = _start_of(level)
        for j in range(levels[at], levels[at + _THREE]):
            v[j] *= values[j]
        for a in range(levels[at + _ONE], levels[at + _FOUR]):
            v[rows[a]] -= values[a] * v[columns[a]]


@callee
def solve_transposed(pattern: Pattern, values: np.ndarray, v: np.ndarray) -> None:
    """v ← L⁻ᵀv."""
    rows, columns, levels = pattern.rows, pattern.columns, pattern.levels
    for level in range(_level_count(pattern) - 1, -1, -1):
        at = _start_of(level)
        for a in range(levels[at + _ONE], levels[at + _FOUR]):
            v[columns[a]] -= values[a] * v[rows[a]]
        for j in range(levels[at], levels[at + _THREE]):
            v[j] *= values[j]


@callee
def multiply_transposed(pattern: Pattern, values: np.ndarray, v: np.ndarray) -> None:
    """v ← Lᵀv."""
    rows, columns, levels = pattern.rows, pattern.columns, pattern.levels
    for level in range(_level_count(pattern)):
        at = _start_of(level)
        for j in range(levels[at], levels[at + _THREE]):
            v[j] /= values[j]
        for a in range(levels[at + _ONE], levels[at + _FOUR]):
            v[columns[a]] += values[a] * v[rows[a]]


@callee
def pull_back(pattern: Pattern, values: np.ndarray, slopes: np.ndarray) -> None:
    """Turn the slopes of some f in L into those of f − log|L| in Q, by undoing `factor`."""
    columns, updates, levels, dense = (
        pattern.columns,
        pattern.updates,
        pattern.levels,
        pattern.dense,
    )
    for level in range(_level_count(pattern) - 1, -1, -1):
        at = _start_of(level)
        later = np.int64(levels[-3]) - np.int64(levels[at + _THREE])
        if 0 < later < dense.size - 1:
            _pull_back_dense(pattern, later, values, slopes)
        for k in range(levels[at + _TWO], levels[at + _FIVE], _THREE):
            a, b, slope = updates[k], updates[k + _ONE], slopes[updates[k + _TWO]]
            slopes[a] -= slope * values[b]
            slopes[b] -= slope * values[a]
        for a in range(levels[at + _ONE], levels[at + _FOUR]):
            slopes[a] *= values[columns[a]]
            slopes[columns[a]] -= slopes[a] * values[a]
        for j in range(levels[at], levels[at + _THREE]):
            slopes[j] = 0.5 * values[j] * (slopes[j] - values[j])
