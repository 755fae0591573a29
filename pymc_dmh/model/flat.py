"""Rewrites graphs of a model's value variables as graphs of one flat vector."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_dmh.model.layout import Layout


class FlatInputs:
    def __init__(self, model: Any, variables: Sequence[Any], layout: Layout) -> None:
        self._variables, self._layout = list(variables), layout
        self._held = {v: _shared_like(v) for v in model.value_vars if v not in variables}
        # The variables that other steps move, by name.
        self.others = {variable.name: shared for variable, shared in self._held.items()}

    def of(self, outputs: list[Any]) -> list[Any]:
        """The flat vector, and then `outputs` in terms of it."""
        x = pt.tensor("x", dtype="float64", shape=(self._layout.size,))
        replacements = dict(self._held)
        for variable, (_, place, shape, dtype) in zip(
            self._variables, self._layout.parts, strict=True
        ):
            part = x[place.start] if shape == () else x[place].reshape(shape)
            replacements[variable] = part.astype(dtype)
        replacements = {v: v.type.filter_variable(new) for v, new in replacements.items()}
        replacements |= _large_matrices(outputs)
        return [x, *clone_replace(outputs, replacements, rebuild_strict=False)]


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


def _shared_like(variable: Any) -> Any:
    shape = variable.type.shape
    placeholder = np.zeros([length or 0 for length in shape], dtype=variable.dtype)
    return pytensor.shared(placeholder, f"{variable.name}_shared", shape=shape)
