"""One pass over the rows gives a likelihood and its gradient.

The rows come in blocks that fit the cache, so each number is fetched from memory once, although
both Xβ and Xᵀr need it. A block's logp is called by address, so this is compiled once for all.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from pymc_dmh.base import prices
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
from pymc_dmh.kernel.glm.rows import Rows
from pymc_dmh.kernel.vectors import fill

# A product of this many factors of at most 2 cannot overflow, which a family may rely on.
BLOCK = 256
# Of `Family.rows`. Further predictors follow η, and further numbers the first, a `BLOCK` apart.
ROWS_ARGUMENTS = (VECTOR,) * 5
# The entries of the table, where each array takes two.
_SWEEP, _REST, _INPUTS, _SCALARS, _CHECKS, _GUARDED, _WIDTH = range(7)
_CODE, _LENGTHS, _SPANS, _POSITIONS, _REPEATED, _OWNERS = range(7, 19, 2)
_DENSE, _INDICES, _WEIGHTS, _FIRST, _SECOND, _CONSTANTS = range(19, 31, 2)
# The position of a column that is an offset, and so has no coefficient.
OFFSET = -1
# Bambi replaces a probability that rounds to 0 or to 1 by one this far inside.
GUARD = 2.0**-52
_ROUNDS_TO_ZERO, _ROUNDS_TO_ONE = -math.log(np.finfo(np.float64).max), 53 * math.log(2)


class Stratum(NamedTuple):
    """Some rows whose logp one function gives."""

    address: int
    members: np.ndarray | slice = slice(None)
    # Which of the rows' numbers it reads, before their last.
    numbers: Sequence[int] = (0,)


class Formula(NamedTuple):
    """What turns the rows' predictors and numbers into logp."""

    strata: list[Stratum]
    scalars: int
    # Nanoseconds for a row.
    work: float
    # After the scalars come so many truths, each of which says that a check holds in all rows.
    # Their slopes count the rows where it does not.
    checks: int = 0
    # The address of `Family.rest`, and its constants. A family's scalars are positive.
    rest: int = 0
    constants: np.ndarray = np.empty(0)
    is_guarded: bool = False
    # Whatever the addresses point to.
    kept: object = None


class Sweep:
    """The data of one likelihood, laid out for `_sweep`.

    Its input is the formula's scalars and then the coefficients, `inputs` numbers in all.
    """

    def __init__(self, formula: Formula, rows: Rows, inputs: int) -> None:
        self._formula, self._inputs, strata = formula, inputs, formula.strata
        limits = [(np.array(rows.positions), OFFSET), *((index, 0) for index in rows.indices)]
        for places, least in limits:
            if len(places) and not least <= np.min(places) <= np.max(places) < inputs:
                raise IndexError("A linear predictor reaches outside its coefficients.")
        self._counts = [rows.numbers[-1][stratum.members].size for stratum in strata]
        lengths = [np.minimum(n - np.arange(0, n, BLOCK), BLOCK) for n in self._counts]
        code = np.repeat([stratum.address for stratum in strata], list(map(len, lengths)))
        self._lengths = np.concatenate(lengths)
        dense, self._spans, order = _columns_by_predictor(rows)
        self._positions = np.array(rows.positions, dtype=np.int64)[order]
        self._repeated = np.array([rows.columns[k][:1].sum() for k in order], dtype=np.float64)
        self._owners = np.array(rows.index_owners, dtype=np.int64)
        self._dense, self._indices, self._weights = (
            self._in_blocks([columns] * len(strata), dtype)
            for columns, dtype in ((dense, float), (rows.indices, np.uint32), (rows.weights, float))
        )
        first = self._in_blocks([[rows.numbers[k] for k in s.numbers] for s in strata], float)
        if _is_constant(last := rows.numbers[-1]):
            second = np.full(BLOCK, last[0], dtype=np.float64)
        else:
            second = self._in_blocks([[last]] * len(strata), float)
        self._arrays = [
            *(code, self._lengths, self._spans, self._positions, self._repeated, self._owners),
            *(self._dense, self._indices, self._weights, first, second),
            np.array(formula.constants, dtype=np.float64),
        ]
        sizes = inputs, formula.scalars, formula.checks, formula.is_guarded, len(dense)
        self.table = table_of([address_of(_sweep), formula.rest, *sizes], self._arrays)
        self._formula = formula._replace(strata=[])
        self.count = rows.size
        # Of the design, were it a sparse matrix.
        self.entries = rows.size * (len(rows.columns) + len(rows.indices))
        # Nanoseconds for a sweep, roughly.
        products = int(self._spans[:, 1].sum())
        design = prices.ROW_COLUMN * products + prices.ROW_INDEX * len(rows.indices)
        self.work = rows.size * (formula.work + design)
        self.bytes_read = sum(array.nbytes for array in self._arrays)

    def _in_blocks(self, by_stratum: list[list[np.ndarray]], dtype: DTypeLike) -> np.ndarray:
        """Shaped (block, column, row), and starting on a cache line."""
        shape = (self._lengths.size, max(map(len, by_stratum)), BLOCK)
        memory = np.zeros(math.prod(shape) + 16, dtype)
        start = -memory.ctypes.data % 64 // memory.itemsize
        blocks = rest = memory[start : start + math.prod(shape)].reshape(shape)
        for stratum, count, columns in zip(
            self._formula.strata, self._counts, by_stratum, strict=True
        ):
            whole, left = divmod(count, BLOCK)
            own, rest = np.split(rest, [whole + bool(left)])
            for k, column in enumerate(column[stratum.members] for column in columns):
                own[:whole, k] = column[: whole * BLOCK].reshape(whole, BLOCK)
                own[whole:, k, :left] = column[whole * BLOCK :]
        return blocks

    def linearised(
        self, x: np.ndarray
    ) -> tuple[np.ndarray, sparse.csr_array, Callable[[np.ndarray], np.ndarray]]:
        """η at the input `x` by row and predictor, its Jacobian, and logp's slopes at any η."""
        count, width, x = self.count, len(self._spans), np.array(x, dtype=np.float64)
        is_row = np.arange(BLOCK) < self._lengths[:, None]
        dense, indices, weights = (
            part.mT[is_row] for part in (self._dense, self._indices, self._weights)
        )
        # An offset gets a coefficient of its own, after the others.
        positions = np.where(self._positions == OFFSET, self._inputs, self._positions)
        data, places = [], []
        for k, (column, varying, first, end) in enumerate(self._spans):
            repeated = self._repeated[first + varying : end]
            data += [dense[:, column : column + varying], np.tile(repeated, (count, 1))]
            data.append(weights[:, self._owners == k])
            places += [np.broadcast_to(positions[first:end], (count, end - first))]
            places.append(indices[:, self._owners == k])
        sizes = np.diff(self._spans[:, 2:]).ravel() + np.bincount(self._owners, minlength=width)
        parts = np.hstack(data).ravel(), np.hstack(places, dtype=np.int32).ravel()
        pointers = np.append(0, np.tile(sizes, count).cumsum())
        design = sparse.csr_array((*parts, pointers), (count * width, x.size + 1))
        scalars = np.append(x[: self._formula.scalars], np.ones(self._formula.checks))

        def slopes(eta: np.ndarray) -> np.ndarray:
            blocks = np.zeros((len(is_row), width, BLOCK))
            blocks.mT[is_row] = eta
            _row_slopes(scalars, self.table, blocks.reshape(-1), np.zeros(scalars.size))
            return blocks.mT[is_row]

        return (design @ np.append(x, 1.0)).reshape(count, width), design[:, :-1], slopes


def load_linearising() -> None:
    """Load what `Sweep.linearised` calls from Numba's cache."""
    _row_slopes(np.empty(0), np.zeros(_CONSTANTS + 2, dtype=np.int64), np.empty(0), np.empty(0))


def _columns_by_predictor(rows: Rows) -> tuple[list[np.ndarray], np.ndarray, list[int]]:
    """The columns to store, a span for each predictor, and the order of the columns in the spans.

    A span has the place of its first stored column, the count of those, and its start and end in
    that order. Constant columns, as an intercept's is, come last in it and are kept as one number.
    """
    stored: list[np.ndarray] = []
    starts: dict[tuple, int] = {}
    spans, order = [], list[int]()
    for predictor in range(rows.predictors):
        own = [k for k, owner in enumerate(rows.column_owners) if owner == predictor]
        varying = [k for k in own if not _is_constant(rows.columns[k])]
        # The logits of several categories are views of one design.
        key = tuple((rows.columns[k].ctypes.data, rows.columns[k].strides) for k in varying)
        if key not in starts:
            starts[key] = len(stored)
            stored += [rows.columns[k] for k in varying]
        spans.append([starts[key], len(varying), len(order), len(order) + len(own)])
        order += [*varying, *sorted({*own} - {*varying})]
    return stored, np.array(spans, dtype=np.int64).reshape(-1, 4), order


def _is_constant(column: np.ndarray) -> bool:
    return column.size > 0 and column[0] == column[-1] and bool((column == column[0]).all())


@jitable
def _rows(table: np.ndarray, block: int, eta: np.ndarray, given: tuple) -> float:
    """The logp of a block, whose `eta` then holds the slopes. `given` are scalars and theirs."""
    lengths = vector_at(table, _LENGTHS, np.int64)
    first, second = vector_at(table, _FIRST, np.float64), vector_at(table, _SECOND, np.float64)
    first = first[first.size // lengths.size * block :]
    second = second[block * BLOCK if second.size > BLOCK else 0 :]
    arguments = eta[: lengths[block]], first, second, given[0], given[1]
    return call_address(vector_at(table, _CODE, np.int64)[block], arguments)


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


@jitable
def _pass(x: np.ndarray, table: np.ndarray, out: np.ndarray, given: tuple, memory: int) -> float:
    """Sum logp over the rows, and add the slopes of the coefficients to `out`."""
    lengths, owners = vector_at(table, _LENGTHS, np.int64), vector_at(table, _OWNERS, np.int64)
    positions = vector_at(table, _POSITIONS, np.int64)
    repeated = vector_at(table, _REPEATED, np.float64)
    blocks, count = lengths.size, table[_SPANS + 1] // 4
    spans = array_at(table[_SPANS], (count, 4), np.int64)
    dense = array_at(table[_DENSE], (blocks, table[_WIDTH], BLOCK), np.float64)
    indices = array_at(table[_INDICES], (blocks, owners.size, BLOCK), np.uint32)
    weights = array_at(table[_WEIGHTS], (blocks, owners.size, BLOCK), np.float64)

    # The length of η tells a block's count of rows, even where there is no predictor.
    size = max(count, 1) * BLOCK
    room = array_at(memory, (2 * (size + positions.size + count),), np.float64)
    fill(0.0, room)
    eta, slopes, room = room[:size], room[size : 2 * size], room[2 * size :]
    intercepts, totals, room = room[:count], room[count : 2 * count], room[2 * count :]
    beta, sums = room[: positions.size], room[positions.size :]
    for p in range(count):
        for k in range(spans[p, 2], spans[p, 3]):
            beta[k] = 1.0 if positions[k] == OFFSET else x[positions[k]]
            intercepts[p] += repeated[k] * beta[k] if k >= spans[p, 2] + spans[p, 1] else 0.0
    total = 0.0
    # One more turn takes up the slopes of the last block.
    for block in range(blocks + (blocks > 0)):
        done, coming = dense[max(block - 1, 0)], dense[min(block, blocks - 1)]
        for p in range(count):
            column, first, own = spans[p, 0], spans[p, 2], p * BLOCK
            totals[p] += _multiply(
                done[column:],
                slopes[own:],
                sums[first:],
                coming[column:],
                beta[first : first + spans[p, 1]],
                intercepts[p],
                eta[own:],
            )
        if block == blocks:
            break
        length = lengths[block]
        for k in range(owners.size):
            index, weight, row = indices[block, k], weights[block, k], eta[owners[k] * BLOCK :]
            for i in range(length):
                row[i] += weight[i] * x[index[i]]
        # The last block's slopes are used up, which leaves room for the marks.
        is_clipped = table[_GUARDED] and _clip(eta[:length], slopes)
        total += _rows(table, block, eta, given)
        for i in range(length if is_clipped else 0):
            eta[i] *= slopes[i]
        eta, slopes = slopes, eta
        for p in range(count if length < BLOCK else 0):
            fill(0.0, slopes[p * BLOCK + length : (p + 1) * BLOCK])
        for k in range(owners.size):
            index, weight, row = indices[block, k], weights[block, k], slopes[owners[k] * BLOCK :]
            for i in range(length):
                out[index[i]] += weight[i] * row[i]
    for p in range(count):
        for k in range(spans[p, 2], spans[p, 3]):
            if positions[k] != OFFSET:
                is_stored = k < spans[p, 2] + spans[p, 1]
                out[positions[k]] += sums[k] if is_stored else repeated[k] * totals[p]
    return total


@jit
def _sweep(x: np.ndarray, table: np.ndarray, out: np.ndarray) -> float:
    keep_own_copies()
    if not x.size == out.size == table[_INPUTS]:
        raise ValueError("A likelihood's coefficients changed in number without a change of data.")
    count = table[_SCALARS]
    for k in range(count if table[_REST] else 0):
        if not 0 < x[k] < math.inf:
            fill(0.0, out)
            return -math.inf
    size, predictors = count + table[_CHECKS], table[_SPANS + 1] // 4 + 1
    memory = allocate(2 * (size + predictors * (BLOCK + 1) + table[_POSITIONS + 1]) + 8)
    scalars = array_at(memory, (size,), np.float64)
    slopes = array_at(memory + 8 * size, (size,), np.float64)
    for k in range(size):
        scalars[k] = x[k] if k < count else 1.0
    total, check = 0.0, count
    while True:
        fill(0.0, out)
        fill(0.0, slopes)
        total = _pass(x, table, out, (scalars, slopes), (memory + 16 * size + 63) & -64)
        while check < size and slopes[check] == 0:
            check += 1
        if check == size:
            break
        # PyMC's check of a parameter fails for all rows at once. It may be one component's of a
        # mixture, so that logp is still finite. A check depends only on those before it.
        scalars[check] = 0.0
        check += 1
    if table[_REST]:
        constants = vector_at(table, _CONSTANTS, np.float64)
        total += call_address(table[_REST], (constants, scalars, slopes))
    for k in range(count):
        out[k] = slopes[k]
    free(memory)
    return total


@jit
def _row_slopes(
    scalars: np.ndarray, table: np.ndarray, eta: np.ndarray, unused: np.ndarray
) -> None:
    """Replace the η of each block by the slopes of logp in it."""
    blocks = table[_LENGTHS + 1]
    for block in range(blocks):
        _rows(table, block, eta[eta.size // blocks * block :], (scalars, unused))
