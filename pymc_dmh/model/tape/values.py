"""Evaluates a graph in NumPy, by lowering it with data for all of its inputs."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.scan.op import Scan

from pymc_dmh.base.unsupported import Unsupported
from pymc_dmh.model.graphs.ops import is_real
from pymc_dmh.model.tape.lowering import Lowering
from pymc_dmh.model.tape.names import Uncovered
from pymc_dmh.model.tape.rules.rule import Value, data_of
from pymc_dmh.model.tape.sketch import Sketch

# A value for each input of a graph.
Given = Mapping[Variable, np.ndarray]


class Sketching(Lowering):
    """A walk that writes a `Sketch`, and unrolls no loop."""

    draft: Sketch

    def __init__(self, given: Mapping[Variable, Value], most_entries: float = math.inf) -> None:
        super().__init__(Sketch(most_entries), given)

    def lowered(self, node: Apply, inputs: list[Value]) -> list[Value]:
        if isinstance(node.op, Scan):
            raise Uncovered("a scan is not read")
        return super().lowered(node, inputs)

    def _data(self, variable: Variable) -> Value:
        self.draft.make_room_for(np.size(found := super()._data(variable)))
        return found


class Values:
    """The values of a graph's variables at one point. It remembers what it finds."""

    def __init__(self, given: Given) -> None:
        self.given, self._walk = given, Sketching(given)

    def __getitem__(self, variable: Variable) -> Value:
        """Raises `Unsupported` where that would take a loop, a user's Op or random numbers."""
        try:
            with np.errstate(all="ignore"):
                return data_of(self._walk.value_of(variable))
        except Exception as error:
            # If the fault is the model's, its own graph will say so.
            raise Unsupported from error


def trial_points(start: Given) -> Iterator[Given]:
    """Two opposite pairs of points, so that a coefficient that can change sign does."""
    rng = np.random.default_rng(0)
    for _ in range(2):
        drawn = {v: rng.uniform(-0.9, 0.9, x.shape) for v, x in start.items() if is_real(v)}
        for sign in (1, -1):
            yield {**start, **{v: np.asarray(sign * x, v.type.dtype) for v, x in drawn.items()}}
