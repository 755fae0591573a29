"""Graphs of a model's value variables, as functions of one flat vector."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc import Model
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.rewriting.basic import topo_constant_folding

from pymc_dmh.model.graphs.data import held_by
from pymc_dmh.model.graphs.layout import Layout
from pymc_dmh.model.graphs.ops import as_tensor


class FlatGraph(NamedTuple):
    """A function with the signature of a density: it returns `value`, and fills in `parts`."""

    # Each input that is a piece of the flat vector, with its place and shape.
    inputs: Mapping[Variable, tuple[slice, tuple[int, ...]]]
    size: int
    check_bounds: bool
    value: Variable = pt.constant(0.0)
    # The first parts of the vector, if it starts with a gradient, and then the rest.
    slopes: Sequence[Variable] = ()
    parts: Sequence[Variable] = ()
    # What holds the value of each variable that another step moves.
    others: Mapping[Variable, SharedVariable] = {}

    def for_pytensor(self) -> list[Variable]:
        """The flat vector, and in terms of it the value and one vector of all that is filled in."""
        x = pt.tensor("x", dtype="float64", shape=(self.size,))
        replacements: dict[Variable, Variable] = dict(self.others)
        for variable, (place, shape) in self.inputs.items():
            part = x[place.start] if shape == () else x[place].reshape(shape)
            replacements[variable] = part.astype(variable.type.dtype)
        replacements = {v: v.type.filter_variable(new) for v, new in replacements.items()}
        outputs: Any = [pt.cast(self.value, "float64"), flattened([*self.slopes, *self.parts])]
        if not self.slopes:
            # What depends on constants alone is computed before large ones become shared.
            outputs = rewrite_graph(clone_replace(outputs), [], topo_constant_folding)
        replacements |= _large_matrices(outputs)
        return [x, *clone_replace(outputs, replacements, rebuild_strict=False)]


class FlatInputs:
    """The variables of a `layout`, with the model's others held at the values of `point`."""

    def __init__(
        self,
        model: Model,
        variables: Sequence[Variable],
        layout: Layout,
        point: Mapping[str, np.ndarray],
    ) -> None:
        self._variables, self._layout = list(variables), layout
        self._check_bounds = model.check_bounds
        self._stand_ins = {
            v: pytensor.shared(
                np.array(point[v.name], v.dtype), f"{v.name}_shared", shape=v.type.shape
            )
            for v in model.value_vars
            if v not in variables
        }
        # The variables that other steps move, by name.
        self.others = {str(variable.name): shared for variable, shared in self._stand_ins.items()}

    def graph(
        self,
        value: Variable | None = None,
        slopes: Sequence[Variable] = (),
        parts: Sequence[Variable] = (),
        variables: Sequence[Variable] = (),
        extra: Variable | None = None,
    ) -> FlatGraph:
        """`variables` stand in for the model's own. An `extra` vector follows them in the input."""
        places = zip(variables or self._variables, self._layout.parts, strict=True)
        inputs = {variable: (part.place, part.shape) for variable, part in places}
        size = self._layout.size
        if extra is not None:
            inputs[extra] = slice(size, size := size + extra.type.shape[0]), extra.type.shape
        graph = FlatGraph(inputs, size, self._check_bounds, slopes=slopes, parts=parts)
        return graph._replace(value=graph.value if value is None else value, others=self._stand_ins)

    def held(self) -> dict[Variable, np.ndarray]:
        """The values of the variables that other steps move."""
        return {variable: held_by(shared) for variable, shared in self._stand_ins.items()}


def flattened(parts: Sequence[Variable]) -> Variable:
    tensors = (pt.as_tensor(as_tensor(part)) for part in parts)
    return pt.concatenate([pt.cast(tensor, "float64").ravel() for tensor in tensors])


def _large_matrices(outputs: Sequence[Variable]) -> dict[Variable, Variable]:
    """Shared stand-ins for design matrices.

    As a constant, a matrix is compiled into the code, once more for its transpose, and past 1 MB
    Numba will not cache that code.
    """
    return {
        node: pytensor.shared(node.data, shape=node.data.shape)
        for node in ancestors(outputs)
        # A sparse constant is a TensorConstant too.
        if isinstance(node, pt.TensorConstant) and isinstance(node.data, np.ndarray)
        if node.data.nbytes > 2**16 and sum(length > 1 for length in node.data.shape) > 1
    }
