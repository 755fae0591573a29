"""Computes what a trace holds from many draws of the value variables at once."""

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pymc import Model
from pymc.blocking import PointType
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_dmh.audit.judge import disagreements
from pymc_dmh.audit.messages import another, dropped_shortcut
from pymc_dmh.base.lock import compile_lock
from pymc_dmh.base.log import log
from pymc_dmh.kernel.addresses import call_pointer_on_rows
from pymc_dmh.kernel.failures import bare_interrupts
from pymc_dmh.model.checks.ambiguity import ambiguity_in
from pymc_dmh.model.checks.refusals import check_indices, check_shapes
from pymc_dmh.model.graphs.flat import FlatInputs
from pymc_dmh.model.graphs.layout import Layout
from pymc_dmh.model.graphs.ops import as_tensor, without_dims
from pymc_dmh.model.graphs.stability import stabilised
from pymc_dmh.model.running.runnable import Backend, Runnable
from pymc_dmh.model.tape.values import Values

# The tape is audited this far from the start, which is itself often at a kink.
_AUDITED_DISTANCE = 0.3

# By variable, with a row for each draw.
Recorded = dict[str, np.ndarray]


class Recorder:
    """Computes named `variables` from draws of value variables with the shapes of `point`."""

    def __init__(
        self, model: Model, variables: list[Any], point: PointType, uses_tape: bool
    ) -> None:
        self.model, self.variables = model, variables
        self._layout = Layout(model.value_vars, {k: np.shape(v) for k, v in point.items()})
        self._computed = [v for v in self.variables if v not in model.value_vars]
        self._uses_tape = uses_tape
        self._ambiguity: str | None = None
        self._build(point, self._checked(point))
        self._take_up(point)

    def _build(self, point: PointType, ambiguity: str | None) -> None:
        model, self._ambiguity = self.model, ambiguity
        # Most go through one vector of float64, in compiled code. The rest would not survive that.
        self._floats = [v for v in self._computed if not ambiguity and _fits_float64(v, model)]
        self._others = [v for v in self._computed if v not in self._floats]
        self._find_floats = self._find_others = self._find_shapes = None
        self._audited: object = None
        with compile_lock:
            if self._floats:
                self._written: Sequence[Variable] = without_dims(self._floats)
                parts: Sequence[Variable] = self._written
                if set(_names_of(self._floats)) - set(_names_of(model.free_RVs)):
                    # As PyTensor would for PyMC's own trace. Transforms are stable as they are.
                    parts = stabilised(parts)
                inputs = FlatInputs(model, model.value_vars, self._layout, point)
                self._graph = inputs.graph(parts=parts)
                backend = Backend("auto" if self._uses_tape else False)
                check = functools.partial(check_shapes, self._floats, self._given(point))
                self._find_floats = Runnable(self._graph, backend, check=check)
            if self._others:
                self._find_others = self._function_of([as_tensor(v) for v in self._others])

    def _function_of(self, outputs: list[Any], mode: str | None = None) -> Any:
        with compile_lock, self.model as model:
            return compile_graph(model.value_vars, outputs, mode=mode, on_unused_input="ignore")

    def _given(self, point: PointType) -> dict[Variable, np.ndarray]:
        return {v: np.array(point[v.name]) for v in self.model.value_vars}

    def _checked(self, point: PointType) -> str | None:
        """Refuse indices out of bounds, and say if only PyMC's own backend gives its values."""
        with compile_lock:
            check_indices(self._computed, Values(given := self._given(point)))
            return ambiguity_in(self._computed, given)

    def follow(self, point: PointType) -> None:
        """Take up the current data, on which the shapes of Deterministics can depend."""
        if (ambiguity := self._checked(point)) != self._ambiguity:
            self._build(point, ambiguity)
        elif self._find_floats is not None:
            self._find_floats.bind(data_changed=True)
        self._take_up(point)

    def _take_up(self, point: PointType) -> None:
        tape = self._find_floats and self._find_floats.tape
        self.dtypes = {variable.name: np.dtype(variable.dtype) for variable in self.variables}
        computed = {variable.name: variable.type.shape for variable in self._computed}
        computed |= zip(_names_of(self._floats), tape.shapes, strict=True) if tape else ()
        if self._ambiguity:
            # A backend may return another type than it declares, and PyMC stores that.
            found = self._others_at({name: np.array([value]) for name, value in point.items()})
            self.dtypes |= {name: values.dtype for name, values in found.items()}
            computed = {name: values.shape[1:] for name, values in found.items()}
        elif any(None in shape for shape in computed.values()):
            computed = dict(zip(computed, self._shapes_at(point), strict=True))
        self._outputs = Layout(self._floats, computed)
        self.shapes = {name: np.shape(value) for name, value in point.items()} | computed
        self.shapes = {variable.name: self.shapes[variable.name] for variable in self.variables}
        if tape and tape is not self._audited:
            self._audit_near(point)
        self._audited = tape
        # The variables that were audited at a draw for not being finite.
        self._not_finite: set[str] = set()

    def _shapes_at(self, point: PointType) -> list[tuple[int, ...]]:
        if self._find_shapes is None:
            shapes = [as_tensor(variable).shape for variable in self._computed]
            self._find_shapes = self._function_of(shapes, mode="FAST_COMPILE")
        with np.errstate(all="ignore"):
            found = self._find_shapes(*(point[v.name] for v in self.model.value_vars))
        return [tuple(map(int, shape)) for shape in found]

    def _audit_near(self, point: PointType) -> None:
        rng, draws = np.random.default_rng(0), {}
        for name, _, shape, dtype in self._layout.parts:
            shift = _AUDITED_DISTANCE * rng.uniform(-1, 1, shape) * dtype.startswith("float")
            draws[name] = np.array([point[name] + shift], dtype)
        # The model's own checks may rule the point out.
        with contextlib.suppress(AssertionError, IndexError), np.errstate(all="ignore"):
            self._passes(draws, self._floats_at(draws, 1), 0)

    def _passes(self, draws: Recorded, floats: Recorded, row: int) -> bool:
        """Audit the tape's `floats` at one draw, and drop the tape if they fail."""
        given = {v: np.array(draws[v.name][row]) for v in self.model.value_vars}
        ours = [values[row] for values in floats.values()]
        if wrong := disagreements(given, self._written, ours):
            log.warning(dropped_shortcut(another(self._floats[wrong[0]].name)))
            graph = self._graph._replace(parts=self._written)
            self._find_floats = Runnable(graph, Backend(tape=False))
        return not wrong

    def __call__(self, rows: np.ndarray) -> Recorded:
        """`rows` has a field for each value variable, and is not empty."""
        found = {variable.name: rows[variable.name] for variable in self.model.value_vars}
        with bare_interrupts():
            found |= self._audited_floats_at(found, len(rows)) | self._others_at(found)
        return {variable.name: found[variable.name] for variable in self.variables}

    def _audited_floats_at(self, draws: Recorded, count: int) -> Recorded:
        """PyTensor may know a form that stays finite where the tape's does not."""
        floats = self._floats_at(draws, count)
        for name, values in floats.items() if self._find_floats and self._find_floats.tape else ():
            if name not in self._not_finite and not (is_finite := np.isfinite(values)).all():
                self._not_finite.add(name)
                row = int(is_finite.reshape(count, -1).all(axis=1).argmin())
                if not self._passes(draws, floats, row):
                    return self._floats_at(draws, count)
        return floats

    def _floats_at(self, draws: Recorded, count: int) -> Recorded:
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

    def _others_at(self, draws: Recorded) -> Recorded:
        if self._find_others is None:
            return {}
        # Copies, since the fields of a record can be too ill-aligned for PyTensor.
        points = (map(np.array, point) for point in zip(*draws.values(), strict=True))
        columns = zip(*(self._find_others(*point) for point in points), strict=True)
        return {v.name: np.array(c) for v, c in zip(self._others, columns, strict=True)}


def _fits_float64(variable: Variable, model: Model) -> bool:
    """Whether it and the variables behind it do."""
    behind = set(model.value_vars).intersection(ancestors([variable]))
    return not any(
        v.type.dtype.startswith(("complex", "int64", "uint64")) for v in (variable, *behind)
    )


def _names_of(variables: list[Any]) -> list[str]:
    return [variable.name for variable in variables]


def traced_variables(model: Model, var_names: list[str] | None) -> list[Any]:
    if var_names is None:
        return model.unobserved_value_vars
    found = [variable for variable in model.unobserved_RVs if variable.name in var_names]
    if not found or (set(var_names) - {variable.name for variable in found}):
        raise ValueError(
            f"`var_names` is {var_names}, but must name some of "
            f"{[variable.name for variable in model.unobserved_RVs]}."
        )
    return model.replace_rvs_by_values(found)
