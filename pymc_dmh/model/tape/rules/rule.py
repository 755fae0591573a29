"""What a rule is given, and what it returns."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from pytensor.graph.basic import Apply, Variable

from pymc_dmh.model.tape import operations
from pymc_dmh.model.tape.draft import Draft
from pymc_dmh.model.tape.names import Names, Uncovered, are_numbers, compact, numbers, values_of


@dataclass(slots=True)
class Computed:
    """A tensor of which the tape computes at least one entry."""

    names: Names


# `Computed`, or data as PyTensor holds it: an array, a sparse matrix, a slice or None.
Value = Any


class Walk(Protocol):
    """What a rule needs of the `Lowering` that called it."""

    check_bounds: bool
    in_slopes: bool
    nodes_left: int

    def onto(self, draft: Draft) -> "Walk": ...

    def within(
        self, given: Iterable[tuple[Variable, Value]], outputs: Sequence[Variable]
    ) -> list[Value]: ...

    def lowered(self, node: Apply, inputs: list[Value]) -> list[Value]: ...


class Site(NamedTuple):
    """The node that a rule lowers, with the arithmetic that most rules need."""

    walk: Walk
    draft: Draft
    node: Apply
    # The node's Op or, in a Blockwise, the one inside it. Each rule knows its own kind.
    op: Any

    def add(self, a: Names, b: Names) -> Names:
        return self.draft.apply(operations.ADD, a, b)

    def subtract(self, a: Names, b: Names) -> Names:
        return self.draft.apply(operations.SUBTRACT, a, b)

    def multiply(self, a: Names, b: Names) -> Names:
        slopes = self.walk.in_slopes
        return self.draft.apply(operations.MULTIPLY_SLOPES if slopes else operations.MULTIPLY, a, b)

    def divide(self, a: Names, b: Names) -> Names:
        slopes = self.walk.in_slopes
        return self.draft.apply(operations.DIVIDE_SLOPES if slopes else operations.DIVIDE, a, b)

    def less(self, a: Names, b: Names) -> Names:
        return self.draft.apply(operations.LESS, a, b)

    def equal(self, a: Names, b: Names) -> Names:
        return self.draft.apply(operations.EQUAL, a, b)

    def select(self, condition: Names, a: Names, b: Names) -> Names:
        return self.draft.apply(operations.SELECT, condition, a, b)


# It takes a `Site` and the value of each input, and returns the names of the outputs.
Rule = Callable[..., Names | list[Names]]


def fits_floats(values: np.ndarray) -> bool:
    """Whether a float64 holds each entry exactly."""
    is_long = values.dtype.kind in "iu" and values.itemsize == 8
    return not is_long or np.abs(values).max(initial=0) <= 2**53


def names_of(value: Value) -> Names:
    if isinstance(value, Computed):
        return value.names
    value = np.asarray(value)
    if value.dtype.kind not in "biuf":
        raise Uncovered("the tape holds only real numbers in dense arrays")
    if not fits_floats(distinct := compact(value)):
        raise Uncovered("an integer in it is too large for a float")
    return numbers(value) if distinct is value else np.broadcast_to(numbers(distinct), value.shape)


def value_from(names: Names, variable: Variable) -> Value:
    """The value of `variable`. Entries that all turned out to be numbers become data again."""
    names = np.asarray(names)
    if variable.type.dtype.startswith("complex"):
        raise Uncovered("the tape has no complex numbers")
    if not are_numbers(names):
        return Computed(names)
    data = values_of(compact(names)).astype(variable.type.dtype, copy=False)
    return data if data.shape == names.shape else np.broadcast_to(data, names.shape)


def shape_of(value: Value) -> tuple[int, ...]:
    return value.names.shape if isinstance(value, Computed) else np.shape(value)


def data_of(value: Value) -> Value:
    """The numbers of an input that must be known while lowering, as one that sets a shape."""
    if isinstance(value, Computed):
        raise Uncovered("the shape of an array in it depends on a variable")
    return value


def check_broadcast(variables: Sequence[Variable], shapes: Sequence[tuple[int, ...]]) -> None:
    """PyTensor broadcasts only axes that are declared to have length 1, and its gradient too."""
    if len(set(shapes)) > 1:
        for axis in range(min(map(len, shapes))):
            pairs = zip(variables, shapes, strict=True)
            if len({shape[axis] for v, shape in pairs if v.type.shape[axis] != 1}) > 1:
                raise ValueError(f"Arrays of the shapes {list(shapes)} do not broadcast.")
