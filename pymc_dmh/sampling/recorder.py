"""Computes what a trace holds from many draws of the value variables at once."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pymc import Model
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_dmh.audit.messages import dropped_shortcut
from pymc_dmh.audit.reference import disagreements
from pymc_dmh.base.lock import compile_lock
from pymc_dmh.base.log import log
from pymc_dmh.kernel.addresses import call_pointer_on_rows
from pymc_dmh.kernel.failures import bare_interrupts
from pymc_dmh.model.graphs.flat import FlatInputs
from pymc_dmh.model.graphs.ops import as_tensor, without_dims
from pymc_dmh.model.graphs.refusals import check_indices
from pymc_dmh.model.graphs.stability import stabilised
from pymc_dmh.model.running.runnable import Backend, Runnable
from pymc_dmh.model.tape.values import Values
from pymc_dmh.model.variables.layout import Layout

# The tape is audited this far from the start, which is itself often at a kink.
_AUDITED_DISTANCE = 0.3


class Recorder:
    """For value variables of the shapes in `point`."""

    def __init__(
        self, model: Model, var_names: list[str] | None, point: Mapping[str, Any], uses_tape: bool
    ) -> None:
        self.model, self.variables = model, _traced_variables(model, var_names)
        self._layout = Layout(model.value_vars, {k: np.shape(v) for k, v in point.items()})
        self._computed = [v for v in self.variables if v not in model.value_vars]
        # Most go through one vector of float64, in compiled code. The rest would not survive that.
        self._floats = [v for v in self._computed if _fits_float64(v, model)]
        self._others = [v for v in self._computed if v not in self._floats]
        self._find_floats = self._find_others = self._find_shapes = None
        self._check_indices(point)
        with compile_lock:
            if self._floats:
                parts: Sequence[Variable] = without_dims(self._floats)
                if set(_names_of(model.deterministics)) & set(_names_of(self._floats)):
                    # As PyTensor would for PyMC's own trace. Transforms are stable as they are.
                    parts = stabilised(parts)
                inputs = FlatInputs(model, model.value_vars, self._layout, point)
                self._graph = inputs.graph(parts=parts)
                self._find_floats = Runnable(self._graph, Backend("auto" if uses_tape else False))
            if self._others:
                self._find_others = self._function_of([as_tensor(v) for v in self._others])
        self._audited: object = None
        self._take_up(point)

    def _function_of(self, outputs: list[Any], mode: str | None = None) -> Any:
        with compile_lock, self.model as model:
            return compile_graph(model.value_vars, outputs, mode=mode, on_unused_input="ignore")

    def _check_indices(self, point: Mapping[str, Any]) -> None:
        check_indices(self._computed, Values({v: point[v.name] for v in self.model.value_vars}))

    def follow(self, point: Mapping[str, Any]) -> None:
        """Take up the current data, on which the shapes of Deterministics can depend."""
        self._check_indices(point)
        if self._find_floats is not None:
            self._find_floats.bind(data_changed=True)
        self._take_up(point)

    def _take_up(self, point: Mapping[str, Any]) -> None:
        tape = self._find_floats and self._find_floats.tape
        computed = {variable.name: variable.type.shape for variable in self._computed}
        computed |= zip(_names_of(self._floats), tape.shapes, strict=True) if tape else ()
        if any(None in shape for shape in computed.values()):
            computed = dict(zip(computed, self._shapes_at(point), strict=True))
        self._outputs = Layout(self._floats, computed)
        self.shapes = {name: np.shape(value) for name, value in point.items()} | computed
        self.shapes = {variable.name: self.shapes[variable.name] for variable in self.variables}
        if tape and tape is not self._audited and (wrong := self._audit(point)):
            log.warning(dropped_shortcut(f"gave another {wrong[0]} than the model's own"))
            self._find_floats = Runnable(self._graph, Backend(tape=False))
            self._take_up(point)
        self._audited = tape

    def _shapes_at(self, point: Mapping[str, Any]) -> list[tuple[int, ...]]:
        if self._find_shapes is None:
            shapes = [as_tensor(variable).shape for variable in self._computed]
            self._find_shapes = self._function_of(shapes, mode="FAST_COMPILE")
        with np.errstate(all="ignore"):
            found = self._find_shapes(*(point[v.name] for v in self.model.value_vars))
        return [tuple(map(int, shape)) for shape in found]

    def _audit(self, point: Mapping[str, Any]) -> list[str]:
        """The names of the variables that the tape gets wrong near `point`."""
        rng, draws = np.random.default_rng(0), {}
        for name, _, shape, dtype in self._layout.parts:
            shift = _AUDITED_DISTANCE * rng.uniform(-1, 1, shape) * dtype.startswith("float")
            draws[name] = np.array([point[name] + shift], dtype)
        try:
            with np.errstate(all="ignore"):
                ours = [values[0] for values in self._floats_at(draws, 1).values()]
        except (AssertionError, IndexError):
            # The model's own checks may rule the point out.
            return []
        given = {v: draws[v.name][0] for v in self.model.value_vars}
        return [self._floats[k].name for k in disagreements(given, self._graph.parts, ours)]

    def __call__(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """`rows` has a field for each value variable, and is not empty."""
        found = {variable.name: rows[variable.name] for variable in self.model.value_vars}
        with bare_interrupts():
            found |= self._floats_at(found, len(rows)) | self._others_at(found)
        return {variable.name: found[variable.name] for variable in self.variables}

    def _floats_at(self, draws: dict[str, np.ndarray], count: int) -> dict[str, np.ndarray]:
        if self._find_floats is None:
            return {}
        parts = self._layout.parts
        columns = [draws[name].reshape(count, math.prod(shape)) for name, _, shape, _ in parts]
        xs = np.ascontiguousarray(np.hstack(columns, dtype=np.float64))
        outs = np.empty((count, self._outputs.size))
        if (pointer := self._find_floats.pointer) is not None:
            call_pointer_on_rows(*pointer, xs, outs)
        else:
            for x, out in zip(xs, outs, strict=True):
                self._find_floats(x, out)
        return self._outputs.unravel(outs)

    def _others_at(self, draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        if self._find_others is None:
            return {}
        # Copies, since the fields of a record can be too ill-aligned for PyTensor.
        points = (map(np.array, point) for point in zip(*draws.values(), strict=True))
        columns = zip(*(self._find_others(*point) for point in points), strict=True)
        return {v.name: np.array(c, v.dtype) for v, c in zip(self._others, columns, strict=True)}


def _fits_float64(variable: Variable, model: Model) -> bool:
    """Whether it and the variables behind it do."""
    behind = set(model.value_vars).intersection(ancestors([variable]))
    return not any(
        v.type.dtype.startswith(("complex", "int64", "uint64")) for v in (variable, *behind)
    )


def _names_of(variables: list[Any]) -> list[str]:
    return [variable.name for variable in variables]


def _traced_variables(model: Model, var_names: list[str] | None) -> list[Any]:
    if var_names is None:
        return model.unobserved_value_vars
    found = [variable for variable in model.unobserved_RVs if variable.name in var_names]
    if not found or (set(var_names) - {variable.name for variable in found}):
        raise ValueError(
            f"`var_names` is {var_names}, but must name some of "
            f"{[variable.name for variable in model.unobserved_RVs]}."
        )
    return model.replace_rvs_by_values(found)
