"""Computes what a trace holds from many draws of the value variables at once."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph

from pymc_dmh.kernel.addresses import call_pointer_on_rows
from pymc_dmh.model.bounds import check_indices
from pymc_dmh.model.compiled import Compiled, compile_lock
from pymc_dmh.model.flat import FlatInputs
from pymc_dmh.model.graphs import Values, as_tensor
from pymc_dmh.model.layout import Layout


class Recorder:
    """For value variables of the shapes in `point`."""

    def __init__(self, model: Any, var_names: list[str] | None, point: Mapping[str, Any]) -> None:
        self.model, self.variables = model, _traced_variables(model, var_names)
        shapes = {name: np.shape(value) for name, value in point.items()}
        self._layout = Layout(model.value_vars, shapes)
        self._computed = [v for v in self.variables if v not in model.value_vars]
        self._compiled = self._find_shapes = None
        with compile_lock, model:
            if self._computed:
                inputs = FlatInputs(model, model.value_vars, self._layout, shapes)
                self._compiled = Compiled(inputs.of(pt.constant(0.0), self._computed), {})
            if any(None in variable.type.shape for variable in self._computed):
                outputs = [as_tensor(v).shape for v in self._computed]
                self._find_shapes = compile_graph(
                    model.value_vars, outputs, mode="FAST_COMPILE", on_unused_input="ignore"
                )
        self.follow(point)

    def follow(self, point: Mapping[str, Any]) -> None:
        """Take up the current data, on which the shapes of Deterministics can depend."""
        shapes = [variable.type.shape for variable in self._computed]
        if self._find_shapes is not None:
            with np.errstate(all="ignore"):
                found = self._find_shapes(*(point[v.name] for v in self.model.value_vars))
            shapes = [tuple(map(int, shape)) for shape in found]
        computed = {v.name: shape for v, shape in zip(self._computed, shapes, strict=True)}
        self._outputs = Layout(self._computed, computed)
        self.shapes = {name: np.shape(value) for name, value in point.items()} | computed
        self.shapes = {variable.name: self.shapes[variable.name] for variable in self.variables}
        if self._compiled is not None:
            check_indices(self._computed, Values((v, point[v.name]) for v in self.model.value_vars))
            self._compiled.bind()

    def __call__(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """`rows` has a field for each value variable."""
        found = {variable.name: rows[variable.name] for variable in self.model.value_vars}
        if self._compiled is not None:
            parts = self._layout.parts
            columns = [
                found[name].reshape(len(rows), math.prod(shape)) for name, _, shape, _ in parts
            ]
            xs, outs = (
                np.hstack(columns, dtype=np.float64),
                np.empty((len(rows), self._outputs.size)),
            )
            if (pointer := self._compiled.pointer) is not None:
                call_pointer_on_rows(*pointer, np.ascontiguousarray(xs), outs)
            else:
                for x, out in zip(xs, outs, strict=True):
                    self._compiled(x, out)
            found |= self._outputs.unravel(outs)
        return {variable.name: found[variable.name] for variable in self.variables}


def _traced_variables(model: Any, var_names: list[str] | None) -> list[Any]:
    if var_names is None:
        return model.unobserved_value_vars
    found = [variable for variable in model.unobserved_RVs if variable.name in var_names]
    if not found or (set(var_names) - {variable.name for variable in found}):
        raise ValueError(
            f"`var_names` is {var_names}, but must name some of "
            f"{[variable.name for variable in model.unobserved_RVs]}."
        )
    return model.replace_rvs_by_values(found)
