"""A tape while it is written. Each method takes the names of operands, and returns new names."""

import math
from collections.abc import Hashable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_dmh.base import prices
from pymc_dmh.model.tape import identities
from pymc_dmh.model.tape.identities import OPEN
from pymc_dmh.model.tape.instructions import Detail, Instruction, Recurrence, Routine, Segments
from pymc_dmh.model.tape.merging import equal_rows, stored_order
from pymc_dmh.model.tape.names import (
    FIRST,
    Names,
    Uncovered,
    are_numbers,
    broadcast,
    compact,
    is_run,
    key_of,
    numbers,
    values_of,
)
from pymc_dmh.model.tape.operations import ADD, CHECK, ROUTINE, SCATTER, SUM, TAKE, Operation

# Each instruction makes a pass over its rows. Past these sizes the passes no longer stay in the
# cache, lowering takes seconds, and compiling is a small part of the wait.
MAX_ROWS = 400_000
_MAX_ENTRIES = 50_000_000
# The names that one array may have, which take 32 MB.
_MAX_NAMES = 2**22
_TOO_LARGE = "its arrays are too large to run well on the tape"
# Merged rows must be spread again by a gather, which only an operation this costly outweighs.
_COSTLY, _SHARE_IF_COSTLY, _SHARE_IF_CHEAP = 5.0, 0.9, 0.6


class Draft:
    """A tape that is being written. Its input has `size` entries, whose names are `x`."""

    is_sketch = False

    def __init__(self, size: int) -> None:
        self.x = FIRST + np.arange(size)
        self.instructions: list[Instruction] = []
        # How many entries have a name, those of x included.
        self.count = size
        # Nanoseconds that PyTensor's code would take for the same graph, roughly.
        self.compiled_work = 0.0
        self.most_names = _MAX_NAMES
        self._entries = 0
        self._known: dict[Hashable, Names] = {}

    @property
    def can_fail(self) -> bool:
        """Whether an instruction so far may raise an error."""
        bodies = (
            one.detail.body for one in self.instructions if isinstance(one.detail, Recurrence)
        )
        is_risky = any(one.operation in (CHECK, TAKE, SCATTER) for one in self.instructions)
        return is_risky or any(body.can_fail for body in bodies)

    def spend(self, rows: int, compiled_work: float = 0.0) -> None:
        """Account for a pass over `rows`, and refuse a graph that has grown too large."""
        self._entries += rows
        self.compiled_work += rows * compiled_work
        if rows > MAX_ROWS or self._entries > _MAX_ENTRIES:
            raise Uncovered(_TOO_LARGE)

    def allow(self, names: int) -> None:
        """Call this before making an array of so many `names`."""
        if names > self.most_names:
            raise Uncovered(_TOO_LARGE)

    def append(
        self,
        operation: Operation,
        operands: Sequence[Names],
        shape: tuple[int, ...],
        detail: Detail = None,
    ) -> Names:
        """Write an instruction as it is given, whose results have that `shape`."""
        first, self.count = FIRST + self.count, self.count + math.prod(shape)
        results = np.arange(first, FIRST + self.count).reshape(shape)
        self.instructions.append(Instruction(operation, tuple(operands), results, detail))
        return results

    def append_once(
        self,
        operation: Operation,
        operands: Sequence[Names],
        shape: tuple[int, ...],
        detail: Routine | None = None,
    ) -> Names:
        """`append`, unless the same instruction was written before."""
        key = (operation, shape, detail, *map(key_of, operands))
        if key not in self._known:
            self._known[key] = self.append(operation, operands, shape, detail)
        return self._known[key]

    def apply(self, operation: Operation, *operands: Names) -> Names:
        """An entrywise operation, whose operands broadcast."""
        shapes = {operand.shape for operand in operands}
        shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
        if 0 in shape:
            return np.zeros(shape, dtype=np.int64)
        operands = tuple(map(compact, operands))
        if all(operand.size == 1 for operand in operands):
            result = np.array(self._on_entries(operation, [o.item() for o in operands]))
        else:
            result = self._on_arrays(operation, broadcast(*operands))
        if result.size == math.prod(shape):
            return result.reshape(shape)
        return np.broadcast_to(result, shape)

    def _on_entries(self, operation: Operation, operands: list[int]) -> int:
        if (result := identities.settled_entry(operation, operands)) != OPEN:
            return result
        if (key := (operation, *operands)) not in self._known:
            self.compiled_work += operation.compiled_work
            self._known[key] = self.append(operation, list(np.array(operands)[:, None]), (1, 1))
        return self._known[key].item()

    def _on_arrays(self, operation: Operation, operands: Sequence[Names]) -> Names:
        self.spend(operands[0].size)
        # With the longest axis last, a short one is broadcast or summed in a few long pieces.
        axes = sorted(range(operands[0].ndim), key=operands[0].shape.__getitem__)
        columns = [operand.transpose(axes).ravel() for operand in operands]
        results = identities.settled(operation, columns)
        if results is None or (is_open := results == OPEN).all():
            results = self._on_rows(operation, columns)
        elif is_open.any():
            results[is_open] = self._on_rows(operation, [column[is_open] for column in columns])
        return results.reshape([operands[0].shape[k] for k in axes]).transpose(np.argsort(axes))

    def _on_rows(self, operation: Operation, columns: list[Names]) -> Names:
        self.compiled_work += columns[0].size * operation.compiled_work
        merged = equal_rows(
            columns, _SHARE_IF_COSTLY if operation.work >= _COSTLY else _SHARE_IF_CHEAP
        )
        if merged:
            columns = [column[merged.leaders] for column in columns]
        if (order := stored_order(columns)) is not None:
            columns = [column[order] for column in columns]
        results = self.append_once(operation, columns, (columns[0].size, 1)).ravel()
        if order is not None:
            in_order, results = results, np.empty_like(results)
            results[order] = in_order
        return results[merged.cells] if merged else results

    def call(self, routine: Routine, operands: Sequence[Names], width: int) -> Names:
        """Call BLAS or LAPACK on each row of the operands, for results of that `width`."""
        rows = len(operands[0])
        self.spend(rows * width)
        self.compiled_work += rows * (routine.work + prices.PYTENSOR_CALL)
        if any(are_numbers(operand) and operand.size > MAX_ROWS for operand in operands):
            # A key would copy the matrix.
            return self.append(ROUTINE, operands, (rows, width), routine)
        return self.append_once(ROUTINE, operands, (rows, width), routine)

    def product(self, a: Names, b: Names) -> Names:
        """a @ b as one instruction, which only a sketch can hold."""
        raise NotImplementedError

    def take(self, source: Names, places: Names) -> Names:
        """source[places], for places that are only known as the tape runs."""
        self.spend(places.size, TAKE.compiled_work)
        if not places.size:
            return places
        return self.append(TAKE, [places.ravel()], (places.size, 1), source).reshape(places.shape)

    def sums(
        self,
        terms: Names,
        targets: NDArray[np.integer],
        count: int,
        weights: NDArray[np.float64] | None = None,
    ) -> Names:
        """A vector of `count` sums, to which each of `terms` is added as `targets` says."""
        self.spend(terms.size, prices.PYTENSOR_TERM)
        weights = np.ones(terms.size) if weights is None else weights
        constants = np.zeros(count)
        if (is_known := terms < FIRST).any():
            known = weights[is_known] * values_of(terms[is_known])
            constants = np.bincount(targets[is_known], known, count).astype(np.float64)
            terms, targets, weights = terms[~is_known], targets[~is_known], weights[~is_known]
        if count == 1 and terms.size and is_run(terms):
            lengths = np.array([terms.size])
        elif count == 1:
            terms, cells = np.unique(terms, return_inverse=True)
            weights = np.bincount(cells, weights).astype(np.float64)
            lengths = np.array([terms.size])
        else:
            # A term that comes twice in a sum is taken once, with twice the weight.
            matrix = sparse.csr_array((weights, (targets, terms - FIRST)), (count, self.count))
            terms, weights = FIRST + matrix.indices.astype(np.int64), matrix.data
            lengths = np.diff(matrix.indptr)
        return self.apply(ADD, self._segments(terms, weights, lengths), numbers(constants))

    def _segments(
        self, terms: Names, weights: NDArray[np.float64], lengths: NDArray[np.integer]
    ) -> Names:
        results = np.zeros(lengths.size, dtype=np.int64)
        if terms.size and lengths.max() == 1 and (weights == 1).all():
            results[lengths > 0] = terms
        elif terms.size:
            bounds = np.append(0, np.cumsum(lengths[lengths > 0]))
            key = SUM, key_of(terms), key_of(bounds), key_of(weights.view(np.int64))
            if key not in self._known:
                segments = Segments(bounds, weights)
                self._known[key] = self.append(SUM, [terms], (bounds.size - 1, 1), segments)
            results[lengths > 0] = self._known[key].ravel()
        return results
