"""The shapes in a term of logp and the values of its data, with nothing computed for the rest."""

import contextlib
from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_dmh.base.unsupported import Unsupported
from pymc_dmh.model.graphs.ops import operation
from pymc_dmh.model.tape.reading import Reading
from pymc_dmh.model.tape.values import Values

Shape = tuple[int, ...]

REDUCING = ("Sum", "Prod", "Max", "Min", "All", "Any", "LogSumExp")
# Each works along its `axis`, and keeps the shape.
ALONG = ("CumOp", "Softmax", "LogSoftmax")
# From PyTensor 3 on, these are no `Elemwise`.
_ENTRYWISE = ("XLogY", "XLog1PY", "LogAddExp")
# These only move the entries of their first input, or for a Join those of all.
_MOVING = (
    *("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Reshape", "SpecifyShape"),
    *("JoinDims", "SplitDims", "Join"),
)
_SETTING = ("IncSubtensor", "AdvancedIncSubtensor")


def is_entrywise(node: Apply) -> bool:
    return isinstance(node.op, Elemwise) or type(node.op).__name__ in _ENTRYWISE


def axes_of(node: Apply) -> list[int]:
    """The axes that the node's Op works along."""
    axis, ndim = node.op.axis, node.inputs[0].type.ndim  # type: ignore[attr-defined]
    return list(range(ndim)) if axis is None else [k % ndim for k in np.ravel(axis).tolist()]


def moved_by(node: Apply) -> list[Variable]:
    """The inputs of which the output only has entries, or none if the Op does anything else."""
    name = type(node.op).__name__
    if name == "Join":
        # PyTensor 2's takes its axis first.
        return list(node.inputs[not hasattr(node.op, "axis") :])
    if name in _SETTING and node.op.set_instead_of_inc:  # type: ignore[attr-defined]
        return list(node.inputs[:2])
    return list(node.inputs[: name in _MOVING])


class Shapes:
    """The shapes in the graph of `term`, under today's data. Methods may raise `Unsupported`."""

    def __init__(self, term: Variable, reading: Reading, inputs: Sequence[Variable]) -> None:
        self._reading, self._shapes = reading, dict[Variable, Shape]()
        # What depends on the value of a variable, and not only on its shape.
        self.varying = set(inputs)
        self._of_shapes: dict[Variable, np.ndarray] = {}
        for node in toposort([term]):
            output, name = node.outputs[0], type(node.op).__name__
            read = node.inputs[name in ("Shape", "Shape_i") or operation(output) == "Second" :]
            if not self.varying.isdisjoint(read):
                self.varying.update(node.outputs)
            elif not self.varying.isdisjoint(node.inputs):
                with contextlib.suppress(Unsupported):
                    self._of_shapes[output] = self._from_shape(node)

    def _from_shape(self, node: Apply) -> np.ndarray:
        if isinstance(node.op, Elemwise):
            return np.broadcast_to(self.data(node.inputs[1]), self[node.outputs[0]])
        return np.array(self[node.inputs[0]], dtype=np.int64)[getattr(node.op, "i", ...)]

    def data(self, variable: Variable) -> np.ndarray:
        return Values(self._of_shapes)[variable]

    def __getitem__(self, variable: Variable) -> Shape:
        if variable not in self._shapes:
            declared = getattr(variable.type, "shape", ())
            self._shapes[variable] = self._found(variable) if None in declared else declared
        return self._shapes[variable]

    def _found(self, variable: Variable) -> Shape:
        node, name = variable.owner, type(variable.owner and variable.owner.op).__name__
        if node and is_entrywise(node):
            return np.broadcast_shapes(*map(self.__getitem__, node.inputs))
        if variable not in self.varying:
            return np.shape(self.data(variable))
        if name in (*ALONG[1:], "CheckParameterValue"):
            return self[node.inputs[0]]
        if name in REDUCING:
            return tuple(np.delete(self[node.inputs[0]], axes_of(node)).tolist())
        if name == "DimShuffle":
            own = self[node.inputs[0]]
            return tuple(1 if k == "x" else own[k] for k in node.op.new_order)
        if node and self.only_moves(node):
            blanks = {v: np.broadcast_to(0.0, self[v]) for v in moved_by(node)}
            return self.performed(node, blanks).shape
        return self._reading.names(variable).shape

    def only_moves(self, node: Apply) -> bool:
        """Whether it moves entries to places that the data decide."""
        moved = moved_by(node)
        return bool(moved) and self.varying.isdisjoint({*node.inputs} - {*moved})

    def performed(self, node: Apply, moved: dict[Variable, np.ndarray]) -> np.ndarray:
        """The output of a node that `only_moves`, with these arrays in place of its inputs."""
        cell: list[np.ndarray] = [np.empty(0)]
        inputs = [moved[v] if v in moved else self.data(v) for v in node.inputs]
        node.op.perform(node, inputs, [cell])
        return np.asarray(cell[0])
