"""Rewrites graphs of a model's value variables as graphs of one flat vector."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_dmh.model.graphs import as_tensor
from pymc_dmh.model.layout import Layout


class FlatInputs:
    def __init__(
        self,
        model: Any,
        variables: Sequence[Any],
        layout: Layout,
        point: Mapping[str, np.ndarray],
    ) -> None:
        self._variables, self._layout = list(variables), layout
        self._stand_ins = {
            v: pytensor.shared(
                np.array(point[v.name], v.dtype), f"{v.name}_shared", shape=v.type.shape
            )
            for v in model.value_vars
            if v not in variables
        }
        # The variables that other steps move, by name.
        self.others = {variable.name: shared for variable, shared in self._stand_ins.items()}

    def of(
        self, value: Any, parts: list[Any], variables: Sequence[Any] = (), extra: Any = None
    ) -> list[Any]:
        """The flat vector, and in terms of it `value` and one vector of all `parts`.

        `variables` stand in for the model's own. An `extra` input goes at the end of the vector.
        """
        size = self._layout.size
        x = pt.tensor(
            "x", dtype="float64", shape=(size + (0 if extra is None else extra.type.shape[0]),)
        )
        replacements = self._stand_ins | ({} if extra is None else {extra: x[size:]})
        places = zip(variables or self._variables, self._layout.parts, strict=True)
        for variable, (_, place, shape, _) in places:
            part = x[place.start] if shape == () else x[place].reshape(shape)
            replacements[variable] = part.astype(variable.dtype)
        replacements = {v: v.type.filter_variable(new) for v, new in replacements.items()}
        outputs = [pt.cast(value, "float64"), flattened(parts)]
        replacements |= _large_matrices(outputs)
        return [x, *clone_replace(outputs, replacements, rebuild_strict=False)]


def flattened(parts: list[Any]) -> Any:
    tensors = (pt.as_tensor(as_tensor(part)) for part in parts)
    return pt.concatenate([pt.cast(tensor, "float64").ravel() for tensor in tensors])


def _large_matrices(outputs: list[Any]) -> dict[Any, Any]:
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
