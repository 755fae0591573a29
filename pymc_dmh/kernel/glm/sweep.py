"""One pass over the rows gives a likelihood and its gradient.

The rows come in blocks that fit the cache, so each number is fetched from memory once, although
both Xβ and Xᵀr need it. The family is called by address, so this is compiled once for all.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from pymc_dmh.base.jit import jit, jitable, keep_own_copies, reordering
from pymc_dmh.kernel.addresses import (
    VECTOR,
    address_of,
    allocate,
    array_at,
    call_address,
    free,
    table_of,
    vector_at,
)
from pymc_dmh.kernel.glm.family import Family
from pymc_dmh.kernel.glm.rows import Rows
from pymc_dmh.kernel.vectors import fill

# A product of this many factors of at most 2 cannot overflow, which a family may rely on.
BLOCK = 256
# The entries of the table, where each array takes two.
_SWEEP, _FAMILY_ROWS, _FAMILY_REST, _INPUTS, _SCALARS, _COUNT, _WIDTH, _GATHERS, _GUARDED = range(9)
_DENSE, _REPEATED, _POSITIONS, _INDICES, _WEIGHTS, _FIRST, _SECOND, _CONSTANTS = range(9, 25, 2)
# The position of a column that is an offset, and so has no coefficient.
OFFSET = -1
# Bambi replaces a probability that rounds to 0 or to 1 by one this far inside.
GUARD = 2.0**-52
_ROUNDS_TO_ZERO, _ROUNDS_TO_ONE = -math.log(np.finfo(np.float64).max), 53 * math.log(2)


class Sweep:
    """The data of one likelihood, laid out for `_sweep`.

    Its input is the family's scalars and then the coefficients, `inputs` numbers in all. It may
    keep the rows' two numbers without a copy.
    """

    def __init__(
        self, family: Family, rows: Rows, constants: np.ndarray, inputs: int, guarded: bool
    ) -> None:
        count, gathers = rows.first.size, len(rows.indices)
        # A constant column, as an intercept's is, is kept as one number, after the others.
        is_constant = np.array([_is_constant(column) for column in rows.columns], dtype=bool)
        order, width = np.argsort(is_constant, kind="stable"), int(np.sum(~is_constant))
        positions = np.array(rows.positions, dtype=np.int64)[order]
        for places, least in [(positions, OFFSET), *((index, 0) for index in rows.indices)]:
            if places.size and not least <= places.min() <= places.max() < inputs:
                raise IndexError("A linear predictor reaches outside its coefficients.")
        self._arrays = [
            _in_blocks([rows.columns[k] for k in order[:width]], count, np.float64),
            np.array([rows.columns[k][0] for k in order[width:]], dtype=np.float64),
            positions,
            _in_blocks(rows.indices, count, np.uint32),
            _in_blocks(rows.weights, count, np.float64),
            _one_block_if_constant(rows.first),
            _one_block_if_constant(rows.second),
            np.array(constants, dtype=np.float64),
        ]
        addresses = [
            address_of(_sweep),
            address_of(family.rows, (VECTOR,) * 5),
            address_of(family.rest, (VECTOR,) * 3),
        ]
        scalars = sum(role in ("scalar", "scale") for role in family.roles)
        self.table = table_of(
            [*addresses, inputs, scalars, count, width, gathers, guarded], self._arrays
        )
        self.count, self._inputs = count, inputs
        # Of the design, were it a sparse matrix.
        self.entries = count * (len(rows.columns) + gathers)
        # Nanoseconds for a sweep, roughly.
        self.work = count * (3 + 0.5 * width + 2 * gathers)
        self.bytes_read = sum(array.nbytes for array in self._arrays)

    def linearised(self, x: np.ndarray) -> tuple[np.ndarray, sparse.csr_array, Callable[..., Any]]:
        """η at the input `x` as a column, its Jacobian in x, and the slopes of logp at any η."""
        dense, repeated, positions, indices, weights = self._arrays[:5]
        count, x = self.count, np.array(x, dtype=np.float64)
        dense, indices, weights = (
            part.transpose(0, 2, 1).reshape(len(part) * BLOCK, part.shape[1])[:count]
            for part in (dense, indices, weights)
        )
        data = np.hstack([dense, np.broadcast_to(repeated, (count, repeated.size)), weights])
        # An offset gets a coefficient of its own, after the others.
        columns = np.where(positions == OFFSET, self._inputs, positions).astype(np.int32)
        places = np.hstack(
            [np.broadcast_to(columns, (count, columns.size)), indices], dtype=np.int32
        )
        pointers = np.arange(count + 1) * data.shape[1]
        design = sparse.csr_array((data.ravel(), places.ravel(), pointers), (count, x.size + 1))

        def slopes(eta: np.ndarray) -> np.ndarray:
            found = np.array(eta, dtype=np.float64).reshape(count)
            _row_slopes(x, self.table, found, np.zeros(x.size))
            return found[:, None]

        return (design @ np.append(x, 1.0))[:, None], design[:, :-1], slopes


def load_linearising() -> None:
    """Load what `Sweep.linearised` calls from Numba's cache."""
    _row_slopes(np.empty(0), np.zeros(_CONSTANTS + 2, dtype=np.int64), np.empty(0), np.empty(0))


def _is_constant(column: np.ndarray) -> bool:
    return column.size > 0 and column[0] == column[-1] and bool((column == column[0]).all())


def _one_block_if_constant(numbers: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(numbers[:BLOCK] if _is_constant(numbers) else numbers, np.float64)


@jitable
def _start_of(numbers: np.ndarray, block: int) -> int:
    return 0 if numbers.size <= BLOCK else block * BLOCK


def _in_blocks(columns: list[np.ndarray], count: int, dtype: Any) -> np.ndarray:
    """Shaped (block, column, row), and starting on a cache line."""
    whole, left = divmod(count, BLOCK)
    shape = (whole + bool(left), len(columns), BLOCK)
    memory = np.zeros(math.prod(shape) + 16, dtype)
    start = -memory.ctypes.data % 64 // memory.itemsize
    blocks = memory[start : start + math.prod(shape)].reshape(shape)
    for k, column in enumerate(columns):
        blocks[:whole, k] = column[: whole * BLOCK].reshape(whole, BLOCK)
        blocks[whole:, k, :left] = column[whole * BLOCK :]
    return blocks


@reordering
def _multiply(
    done: np.ndarray,
    slopes: np.ndarray,
    sums: np.ndarray,
    coming: np.ndarray,
    beta: np.ndarray,
    intercept: float,
    eta: np.ndarray,
) -> float:
    """Add doneᵀ·slopes to `sums`, and set η = intercept + coming·β. Returns the sum of the slopes.

    One block is in the cache and the next is not, so the work on one hides the wait for the other.
    """
    total = 0.0
    for i in range(BLOCK):
        eta[i] = intercept
        total += slopes[i]
    fours = beta.size - beta.size % 4
    for k in range(0, fours, 4):
        b0, b1, b2, b3 = beta[k], beta[k + 1], beta[k + 2], beta[k + 3]
        s0 = s1 = s2 = s3 = 0.0
        old, new = done[k : k + 4], coming[k : k + 4]
        for i in range(BLOCK):
            slope = slopes[i]
            s0 += old[0, i] * slope
            s1 += old[1, i] * slope
            s2 += old[2, i] * slope
            s3 += old[3, i] * slope
            eta[i] += new[0, i] * b0 + new[1, i] * b1 + new[2, i] * b2 + new[3, i] * b3
        sums[k] += s0
        sums[k + 1] += s1
        sums[k + 2] += s2
        sums[k + 3] += s3
    for k in range(fours, beta.size):
        b0, s0, old, new = beta[k], 0.0, done[k:], coming[k:]
        for i in range(BLOCK):
            s0 += old[0, i] * slopes[i]
            eta[i] += new[0, i] * b0
        sums[k] += s0
    return total


@jitable
def _clip(eta: np.ndarray, is_free: np.ndarray) -> bool:
    """Apply the `GUARD` to logits. If it holds any, say so, and mark those that it does not."""
    inside = True
    for i in range(eta.size):
        inside &= (eta[i] >= _ROUNDS_TO_ZERO) & (eta[i] <= _ROUNDS_TO_ONE)
    for i in range(0 if inside else eta.size):
        is_free[i] = not (eta[i] < _ROUNDS_TO_ZERO or eta[i] > _ROUNDS_TO_ONE)
        eta[i] = eta[i] if is_free[i] else math.copysign(math.log(GUARD), eta[i])
    return not inside


@jit
def _sweep(x: np.ndarray, table: np.ndarray, out: np.ndarray) -> float:
    keep_own_copies()
    if not x.size == out.size == table[_INPUTS]:
        raise ValueError("A likelihood's coefficients changed in number without a change of data.")
    count, width, gathers = table[_COUNT], table[_WIDTH], table[_GATHERS]
    blocks = (count + BLOCK - 1) // BLOCK
    dense = array_at(table[_DENSE], (blocks, width, BLOCK), np.float64)
    repeated, positions = (
        vector_at(table, _REPEATED, np.float64),
        vector_at(table, _POSITIONS, np.int64),
    )
    indices = array_at(table[_INDICES], (blocks, gathers, BLOCK), np.uint32)
    weights = array_at(table[_WEIGHTS], (blocks, gathers, BLOCK), np.float64)
    first, second = vector_at(table, _FIRST, np.float64), vector_at(table, _SECOND, np.float64)
    constants = vector_at(table, _CONSTANTS, np.float64)

    fill(0.0, out)
    scalars, scalar_slopes = x[: table[_SCALARS]], out[: table[_SCALARS]]
    for scalar in scalars:
        if not 0 < scalar < math.inf:
            return -math.inf
    total = call_address(table[_FAMILY_REST], (constants, scalars, scalar_slopes))

    memory = allocate(2 * (BLOCK + width))
    room = array_at(memory, (2 * (BLOCK + width),), np.float64)
    fill(0.0, room)
    eta, slopes = room[:BLOCK], room[BLOCK : 2 * BLOCK]
    beta, sums = room[2 * BLOCK : 2 * BLOCK + width], room[2 * BLOCK + width :]
    intercept = intercept_slope = 0.0
    for k in range(positions.size):
        coefficient = 1.0 if positions[k] == OFFSET else x[positions[k]]
        if k < width:
            beta[k] = coefficient
        else:
            intercept += repeated[k - width] * coefficient
    for block in range(blocks):
        done = dense[max(block - 1, 0)]
        intercept_slope += _multiply(done, slopes, sums, dense[block], beta, intercept, eta)
        length = min(BLOCK, count - block * BLOCK)
        for k in range(gathers):
            index, weight = indices[block, k], weights[block, k]
            for i in range(length):
                eta[i] += weight[i] * x[index[i]]
        numbers = first[_start_of(first, block) :], second[_start_of(second, block) :]
        given = (eta[:length], numbers[0], numbers[1], scalars, scalar_slopes)
        # The last block's slopes are used up, which leaves room for the marks.
        is_clipped = table[_GUARDED] and _clip(eta[:length], slopes)
        total += call_address(table[_FAMILY_ROWS], given)
        for i in range(length if is_clipped else 0):
            eta[i] *= slopes[i]
        eta, slopes = slopes, eta
        for k in range(gathers):
            index, weight = indices[block, k], weights[block, k]
            for i in range(length):
                out[index[i]] += weight[i] * slopes[i]
    if blocks:
        fill(0.0, slopes[count - (blocks - 1) * BLOCK :])
        intercept_slope += _multiply(
            dense[blocks - 1], slopes, sums, dense[blocks - 1], beta, 0.0, eta
        )
    for k in range(positions.size):
        if positions[k] != OFFSET:
            out[positions[k]] += sums[k] if k < width else repeated[k - width] * intercept_slope
    free(memory)
    return total


@jit
def _row_slopes(x: np.ndarray, table: np.ndarray, eta: np.ndarray, unused: np.ndarray) -> None:
    """Replace each row's η by the slope of logp in it."""
    first, second = vector_at(table, _FIRST, np.float64), vector_at(table, _SECOND, np.float64)
    scalars = x[: table[_SCALARS]]
    for block in range((eta.size + BLOCK - 1) // BLOCK):
        numbers = first[_start_of(first, block) :], second[_start_of(second, block) :]
        own = eta[block * BLOCK : (block + 1) * BLOCK]
        call_address(table[_FAMILY_ROWS], (own, numbers[0], numbers[1], scalars, unused))
