"""Sparse Jacobians of a sketch's entries in the latents, carried forward through its instructions.

A wide result, such as a basis times its weights, is not multiplied out for each row that reads it.
It gets columns of its own after those of the flat vector, and `basis` has its Jacobian. An opaque
result counts as constant, which can only make the curvature rougher.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_dmh.kernel.effects.budget import Budget
from pymc_dmh.model.tape import operations as ops
from pymc_dmh.model.tape.instructions import Instruction, Segments
from pymc_dmh.model.tape.names import FIRST, Names
from pymc_dmh.model.tape.reading import Evaluation
from pymc_dmh.model.tape.sketch import Sketch

# A row with more entries than this is wide.
_WIDE = 8
# A total of more entries, as in z − z.mean(), would tie them all together, and is left out.
_MAX_TOTALLED = 64
# A running sum may have this many entries, and this many more for each row.
_MAX_ENTRIES, _MAX_ENTRIES_A_ROW = 2**20, 20
# A running sum that has cancelled to this share of its terms is 0.
_CANCELLED = 1e-9
# Up to this many entries, a dense Jacobian takes less time than making a sparse one does.
_SMALL = 20_000
# Of a central difference, relative to the value.
_STEP = 6e-6


Matrix: TypeAlias = np.ndarray | sparse.csr_array


class _Partials(NamedTuple):
    """The slopes of an instruction's results in one operand, as the rows of a sparse matrix."""

    names: Names
    slopes: np.ndarray
    # Where each row starts, and then the end.
    bounds: np.ndarray


class Jacobians:
    """The Jacobians of the `wanted` entries. `latents` have their places in a vector of `size`."""

    def __init__(
        self,
        sketch: Sketch,
        wanted: Iterable[Names],
        latents: Mapping[Variable, slice],
        size: int,
        values: Evaluation,
        budget: Budget,
    ) -> None:
        self._sketch, self._values, self._budget = sketch, values, budget
        needed = _behind(sketch, wanted, latents)
        sums = [k for k in needed if sketch.instructions[k].operation in (ops.PRODUCT, ops.SUM)]
        self._width = size + sum(sketch.instructions[k].results.size for k in sums)
        self.basis = sparse.eye_array(self._width, size, format="csr")
        self._rows: dict[int, Matrix] = {}
        for k in needed:
            count = sketch.instructions[k].results.size
            if k in sketch.variables:
                self._rows[k] = self._columns(latents[sketch.variables[k]].start, count)
            elif (found := self._carried(k)) is not None:
                self._rows[k] = found
                if k in sums and (found != 0).sum() > _WIDE * count:
                    self._set_aside(k, size)
                    size += count

    def _columns(self, first: int, count: int) -> Matrix:
        if count * self._width <= _SMALL:
            return np.eye(count, self._width, first)
        rows = np.arange(count + 1)
        return sparse.csr_array((np.ones(count), first + rows[:-1], rows), (count, self._width))

    def _set_aside(self, k: int, first: int) -> None:
        """Give a wide result its own columns from `first` on, or leave it out if it is a total."""
        found = sparse.csr_array(self._rows.pop(k))
        if np.count_nonzero(np.bincount(found.indices)) <= _MAX_TOTALLED * found.shape[0]:
            self._budget.spend(np.diff(self.basis.indptr)[found.indices].sum())
            self._rows[k] = self._columns(first, found.shape[0])
            self.basis = self.basis + sparse.csr_array(self._rows[k].T) @ (found @ self.basis)

    def of(self, names: Names) -> sparse.csr_array | None:
        """A row for each entry, or None if none of them depends on a latent."""
        found = self._times(_entrywise(names, 1.0, names.shape), self._sketch.owners(names))
        return sparse.csr_array(found) if isinstance(found, np.ndarray) else found

    def _times(self, partials: _Partials, owners: Iterable[int]) -> Matrix | None:
        found = None
        for owner in filter(self._rows.__contains__, owners):
            own = self._rows[owner]
            places = np.maximum(partials.names, FIRST - 1) - self._sketch.firsts[owner]
            slopes, bounds = partials.slopes, partials.bounds
            if not (is_own := (places >= 0) & (places < own.shape[0])).all():
                places, slopes = places[is_own], slopes[is_own]
                bounds = np.append(0, np.cumsum(is_own))[bounds]
            found = _sum(found, self._product(slopes, places, bounds, own))
        return found

    def _product(
        self, slopes: np.ndarray, places: np.ndarray, bounds: np.ndarray, own: Matrix
    ) -> Matrix:
        """The sums of `slopes` times those rows of `own`, one for each row between `bounds`."""
        count = bounds.size - 1
        if isinstance(own, np.ndarray) and max(places.size, count) * self._width <= _SMALL:
            rows, found = (
                np.repeat(np.arange(count), np.diff(bounds)),
                np.zeros((count, self._width)),
            )
            np.add.at(found, rows, slopes[:, None] * own[places])
            return found
        matrix = sparse.csr_array(own) if isinstance(own, np.ndarray) else own
        self._budget.spend(np.diff(matrix.indptr)[places].sum())
        return sparse.csr_array((slopes, places, bounds), (count, matrix.shape[0])) @ matrix

    def _carried(self, k: int) -> Matrix | None:
        instruction, found = self._sketch.instructions[k], None
        for slot, owners in enumerate(self._sketch.reads[k]):
            if not self._rows.keys().isdisjoint(owners):
                for partials in self._partials(instruction, slot):
                    found = _sum(found, self._times(partials, owners))
        if found is not None and instruction.operation is ops.RUNNING_SUM:
            return _running_sum(sparse.csr_array(found), instruction.results.shape[1])
        return found

    def _partials(self, instruction: Instruction, slot: int) -> Iterator[_Partials]:
        operation, operands, results, detail = instruction
        if isinstance(detail, Segments):
            yield _Partials(operands[0], detail.weights, detail.bounds)
        elif operation is ops.PRODUCT:
            self._budget.spend(results.size * len(operands[1]))
            sides = [operands[0][:, None], operands[1].T[None]]
            shape = (*results.shape, len(operands[1]))
            own = _entrywise(sides[slot], self._values(sides[1 - slot]), shape)
            yield own._replace(bounds=own.bounds[:: shape[-1]])
        elif operation not in (ops.LESS, ops.AT_MOST, ops.EQUAL):
            yield _entrywise(operands[slot], self._slopes(instruction, slot), results.shape)

    def _slopes(self, instruction: Instruction, slot: int) -> np.ndarray | float:
        """The slopes of an entrywise instruction's results in one of its operands."""
        operation, operands, _, _ = instruction
        if operation.in_numpy is None or operation in (ops.ADD, ops.SUBTRACT, ops.FLOAT32):
            return -1.0 if operation is ops.SUBTRACT and slot else 1.0
        if operation is ops.MULTIPLY:
            return self._values(operands[1 - slot])
        if operation is ops.DIVIDE and slot == 0:
            return 1 / self._values(operands[1])
        values = list(map(self._values, operands))
        if operation is ops.SELECT:
            return ((values[0] != 0) == (slot == 1)) * float(slot > 0)
        step = _STEP * np.maximum(np.abs(own := values[slot]), 1e-3)
        up, down = (
            operation.in_numpy(*values[:slot], own + s, *values[slot + 1 :]) for s in (step, -step)
        )
        return (up - down) / (2 * step)


def _behind(sketch: Sketch, wanted: Iterable[Names], latents: Collection[Variable]) -> list[int]:
    """The instructions that lead from the latents to the wanted entries, in order."""
    reached, found = {k for names in wanted for k in sketch.owners(names)}, []
    for k in reversed(range(max(reached, default=-1) + 1)):
        if k in reached and not sketch.sources[k].isdisjoint(latents):
            if k not in sketch.variables:
                reached.update(sum(sketch.reads[k], ()))
            if k not in sketch.variables or sketch.variables[k] in latents:
                found.append(k)
    return found[::-1]


def _sum(first: Matrix | None, second: Matrix | None) -> Matrix | None:
    if first is None or second is None:
        return second if first is None else first
    if type(first) is type(second):
        return first + second
    return sparse.csr_array(first) + sparse.csr_array(second)


def _entrywise(names: Names, slopes: np.ndarray | float, shape: tuple[int, ...]) -> _Partials:
    slopes = np.where(np.isfinite(slopes), slopes, 0.0)
    names, slopes = (np.broadcast_to(part, shape).ravel() for part in (names, slopes))
    return _Partials(names, slopes, np.arange(names.size + 1))


def _running_sum(own: sparse.csr_array, length: int) -> sparse.csr_array:
    """The Jacobian of running sums along each `length` rows.

    A column that is a difference of levels cancels after a step or two, and so stays sparse.
    """
    entries = own.tocoo()
    is_kept = entries.data != 0
    rows, columns = (part[is_kept].astype(np.int64) for part in entries.coords)
    if not rows.size:
        return own
    times = rows % length
    lines = columns * own.shape[0] + rows - times
    order = np.lexsort((times, lines))
    rows, columns, times, lines, data = (
        part[order] for part in (rows, columns, times, lines, entries.data[is_kept])
    )
    is_first = np.append(True, lines[1:] != lines[:-1])
    firsts, line = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    sizes = np.maximum.reduceat(np.abs(data), firsts)[line]
    sums = np.cumsum(data / sizes)
    sums -= np.append(0.0, sums)[firsts][line]
    # Each sum stands until the next entry of its line.
    runs = np.where(np.append(is_first[1:], True), length, np.append(times[1:], 0)) - times
    runs[np.abs(sums) < _CANCELLED] = 0
    if runs.sum() > _MAX_ENTRIES + _MAX_ENTRIES_A_ROW * own.shape[0]:
        runs[np.bincount(columns, runs)[columns] > _MAX_ENTRIES_A_ROW] = 0
    later = np.arange(runs.sum()) - np.repeat(np.cumsum(runs) - runs, runs)
    places = np.repeat(rows, runs) + later, np.repeat(columns, runs)
    return sparse.csr_array((np.repeat(sums * sizes, runs), places), shape=own.shape)
