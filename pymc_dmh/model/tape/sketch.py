"""A draft that is to be read and not run. It has the graph's arithmetic as it was written.

Nothing is merged or laid out for speed, so an operand that is data stays a view of that data. A
product of matrices is one instruction, and so is a sum along an axis: a product with ones.
"""

import bisect
import math
from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pymc_dmh.kernel.effects.budget import OverBudget
from pymc_dmh.model.tape.draft import Draft
from pymc_dmh.model.tape.identities import NEUTRAL
from pymc_dmh.model.tape.instructions import Detail, Instruction
from pymc_dmh.model.tape.names import FIRST, Names, are_numbers, compact, numbers, values_of
from pymc_dmh.model.tape.operations import OPAQUE, PRODUCT, SELECT, Operation

# The numbers of the instructions that computed some entries, in order.
Owners = tuple[int, ...]
# As the logits of a few categories have for each row.
_NAMES_AN_ENTRY = 4


class Sketch(Draft):
    """Raises `OverBudget` once it would name more than `most_entries`."""

    is_sketch = True

    def __init__(self, most_entries: float = math.inf) -> None:
        super().__init__(0)
        self._most_entries = most_entries
        # For each instruction: its first name, the owners of each operand, and what it depends on.
        self.firsts: list[int] = []
        self.reads: list[list[Owners]] = []
        self.sources: list[frozenset[Variable]] = []
        # The variable of the graph that each `OPAQUE` instruction stands for.
        self.variables: dict[int, Variable] = {}

    def make_room_for(self, entries: int) -> None:
        """An input has this many `entries`, so arrays of a like size are to be expected."""
        self.most_names = max(self.most_names, _NAMES_AN_ENTRY * entries)

    def owners(self, names: Names) -> Owners:
        names = compact(np.asarray(names))
        if not names.size or (last := names.max()) < FIRST:
            return ()
        owner = bisect.bisect(self.firsts, last) - 1
        if names.min() >= self.firsts[owner]:
            return (owner,)
        counts = np.bincount(np.searchsorted(self.firsts, names.ravel(), "right"))
        return tuple(np.flatnonzero(counts[1:]).tolist())

    def sources_of(self, owners: Owners) -> frozenset[Variable]:
        return frozenset().union(*(self.sources[k] for k in owners))

    def spend(self, rows: int, compiled_work: float = 0.0) -> None:
        """A sketch makes no passes."""

    def append(
        self,
        operation: Operation,
        operands: Sequence[Names],
        shape: tuple[int, ...],
        detail: Detail = None,
    ) -> Names:
        first, size = FIRST + self.count, math.prod(shape)
        self.allow(size)
        if self.count + size > self._most_entries:
            raise OverBudget
        self.reads.append(reads := list(map(self.owners, operands)))
        self.sources.append(self.sources_of(sum(reads, ())))
        self.firsts.append(first)
        self.count += size
        results = np.arange(first, first + size).reshape(shape)
        self.instructions.append(Instruction(operation, tuple(operands), results, detail))
        return results

    # Finding an equal instruction would copy the data among its operands.
    append_once = append  # type: ignore[assignment]

    def opaque(
        self, variable: Variable, operands: Sequence[Names], shape: tuple[int, ...]
    ) -> Names:
        """New names for an input of the graph, or for a result that is not followed further."""
        self.variables[len(self.instructions)] = variable
        results = self.append(OPAQUE, operands, shape)
        if variable.owner is None:
            self.sources[-1] = frozenset([variable])
        return results

    def apply(self, operation: Operation, *operands: Names) -> Names:
        """An entrywise operation. The instruction keeps its operands before they broadcast."""
        shape = np.broadcast_shapes(*(operand.shape for operand in operands))
        if 0 in shape:
            return np.zeros(shape, dtype=np.int64)
        result = self._applied(operation, [compact(np.asarray(operand)) for operand in operands])
        return result if result.shape == shape else np.broadcast_to(result, shape)

    def _applied(self, operation: Operation, operands: list[Names]) -> Names:
        known = list(map(are_numbers, operands))
        self.allow(math.prod(np.broadcast_shapes(*(operand.shape for operand in operands))))
        if all(known) and operation.in_numpy is not None:
            return numbers(operation.in_numpy(*map(values_of, operands)))
        if operation is SELECT and known[0]:
            return np.where(values_of(operands[0]), *operands[1:])
        for k, neutral, other in NEUTRAL.get(operation.code, ()):
            values = values_of(operands[k])
            if known[k] and values.item(0) == neutral and (values == neutral).all():
                return operands[other]
        return self.append(operation, operands, np.broadcast_shapes(*(o.shape for o in operands)))

    def product(self, a: Names, b: Names) -> Names:
        if are_numbers(a) and are_numbers(b):
            return numbers(values_of(a) @ values_of(b))
        return self.append(PRODUCT, [a, b], (len(a), b.shape[1]))
