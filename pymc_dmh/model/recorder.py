"""Computes what a trace holds from many draws of the value variables at once."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.rewriting.basic import topo_constant_folding

from pymc_dmh.kernel.addresses import call_pointer_on_rows
from pymc_dmh.kernel.failures import bare_interrupts
from pymc_dmh.model.bounds import check_indices
from pymc_dmh.model.compiled import Compiled, compile_lock
from pymc_dmh.model.flat import FlatInputs
from pymc_dmh.model.graphs import Values, as_tensor
from pymc_dmh.model.layout import Layout


class Recorder:
    """For value variables of the shapes in `point`."""

    def __init__(self, model: Any, var_names: list[str] | None, point: Mapping[str, Any]) -> None:
        self.model, self.variables = model, _traced_variables(model, var_names)
        self._layout = Layout(model.value_vars, {k: np.shape(v) for k, v in point.items()})
        self._computed = [v for v in self.variables if v not in model.value_vars]
        # Most go through one vector of float64, in compiled code. The rest would not survive that.
        self._floats = [v for v in self._computed if _fits_float64(v, model)]
        self._others = [v for v in self._computed if v not in self._floats]
        self._compiled = self._find_others = self._find_shapes = None
        with compile_lock, model:
            if self._floats:
                inputs = FlatInputs(model, model.value_vars, self._layout, point)
                self._compiled = Compiled(inputs.of(pt.constant(0.0), _folded(self._floats)), {})
            if self._others:
                self._find_others = self._function_of([as_tensor(v) for v in self._others])
            if any(None in variable.type.shape for variable in self._computed):
                shapes = [as_tensor(v).shape for v in self._computed]
                self._find_shapes = self._function_of(shapes, mode="FAST_COMPILE")
        self.follow(point)

    def _function_of(self, outputs: list[Any], mode: str | None = None) -> Any:
        return compile_graph(self.model.value_vars, outputs, mode=mode, on_unused_input="ignore")

    def follow(self, point: Mapping[str, Any]) -> None:
        """Take up the current data, on which the shapes of Deterministics can depend."""
        shapes = [variable.type.shape for variable in self._computed]
        if self._find_shapes is not None:
            with np.errstate(all="ignore"):
                found = self._find_shapes(*(point[v.name] for v in self.model.value_vars))
            shapes = [tuple(map(int, shape)) for shape in found]
        computed = {v.name: shape for v, shape in zip(self._computed, shapes, strict=True)}
        self._outputs = Layout(self._floats, computed)
        self.shapes = {name: np.shape(value) for name, value in point.items()} | computed
        self.shapes = {variable.name: self.shapes[variable.name] for variable in self.variables}
        check_indices(self._computed, Values((v, point[v.name]) for v in self.model.value_vars))
        if self._compiled is not None:
            self._compiled.bind()

    def __call__(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """`rows` has a field for each value variable, and is not empty."""
        found = {variable.name: rows[variable.name] for variable in self.model.value_vars}
        with bare_interrupts():
            found |= self._floats_at(found, len(rows)) | self._others_at(found)
        return {variable.name: found[variable.name] for variable in self.variables}

    def _floats_at(self, draws: dict[str, np.ndarray], count: int) -> dict[str, np.ndarray]:
        if self._compiled is None:
            return {}
        parts = self._layout.parts
        columns = [draws[name].reshape(count, math.prod(shape)) for name, _, shape, _ in parts]
        xs = np.ascontiguousarray(np.hstack(columns, dtype=np.float64))
        outs = np.empty((count, self._outputs.size))
        if (pointer := self._compiled.pointer) is not None:
            call_pointer_on_rows(*pointer, xs, outs)
        else:
            for x, out in zip(xs, outs, strict=True):
                self._compiled(x, out)
        return self._outputs.unravel(outs)

    def _others_at(self, draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        if self._find_others is None:
            return {}
        # Copies, since the fields of a record can be too ill-aligned for PyTensor.
        points = (map(np.array, point) for point in zip(*draws.values(), strict=True))
        columns = zip(*(self._find_others(*point) for point in points), strict=True)
        return {v.name: np.array(c, v.dtype) for v, c in zip(self._others, columns, strict=True)}


def _fits_float64(variable: Any, model: Any) -> bool:
    """Whether it and the variables behind it do."""
    behind = set(model.value_vars).intersection(ancestors([variable]))
    return not any(v.dtype.startswith(("complex", "int64", "uint64")) for v in (variable, *behind))


def _folded(outputs: list[Any]) -> Any:
    """With what depends on constants alone computed, before large ones become shared."""
    return rewrite_graph(clone_replace(outputs), [], custom_rewrite=topo_constant_folding)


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
