"""The boundary: a PyMC model as logp and gradient of a flat vector."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_dmh.model.backend import compile_function, compile_lock, make_caller
from pymc_dmh.model.gradients import gradients_or_none, ops_without_gradient
from pymc_dmh.model.layout import Layout

Point = Mapping[str, np.ndarray]


class Target:
    """The density of `layout`'s variables, given the model's other variables and its data."""

    def __init__(
        self,
        model: Any,
        variables: Sequence[Any],
        layout: Layout,
        gradient: str,
        compile_kwargs: dict[str, Any],
    ) -> None:
        self.layout = layout
        # The variables that other steps move, by name.
        self.others = {
            variable.name: _shared_like(variable)
            for variable in model.value_vars
            if variable not in variables
        }
        with compile_lock, model:
            logp = rewrite_pregrad(model.logp())
            slopes = self._differentiate(logp, variables, gradient)
            x = pt.tensor("x", dtype="float64", shape=(layout.size,))
            replacements = {v: self.others[v.name] for v in model.value_vars if v not in variables}
            for variable, (_, place, shape, dtype) in zip(variables, layout.parts, strict=True):
                part = x[place.start] if shape == () else x[place].reshape(shape)
                replacements[variable] = part.astype(dtype)
            replacements = {v: v.type.filter_variable(new) for v, new in replacements.items()}
            outputs: list[Any] = [
                pt.cast(logp, "float64"),
                pt.cast(pt.concatenate(slopes), "float64"),
            ]
            outputs = clone_replace(
                outputs, replacements | _large_matrices(outputs), rebuild_strict=False
            )
            self._function = compile_function(x, outputs, compile_kwargs)
        self._link()

    def _differentiate(self, logp: Any, variables: Sequence[Any], gradient: str) -> list[Any]:
        """Flat gradients, with zeros where there are none. Notes which those are, and why."""
        numeric = gradient == "numeric"
        found = [None] * len(variables) if numeric else gradients_or_none(logp, variables)
        self.opaque = np.zeros(self.layout.size, dtype=bool)
        missing, slopes = [], []
        for variable, slope, (_, place, _, _) in zip(
            variables, found, self.layout.parts, strict=True
        ):
            if slope is None:
                missing.append(variable)
                self.opaque[place] = True
                slope = pt.zeros(place.stop - place.start)
            slopes.append(pt.as_tensor(slope, allow_xtensor_conversion=True).ravel())
        self.obstacle = None
        if missing and not numeric:
            ops = ", ".join(ops_without_gradient(logp, missing)) or "an Op"
            names = ", ".join(variable.name for variable in missing)
            self.obstacle = f"{ops} has no gradient with respect to {names}"
            if gradient == "autodiff":
                raise ValueError(
                    f'gradient="autodiff" cannot be used: {self.obstacle}. '
                    'Give the Op a gradient, or use gradient="auto".'
                )
        return slopes

    def _link(self) -> None:
        with compile_lock:
            self._caller = make_caller(self._function)
        self._storage = [container.storage for container in self._function.input_storage[1:]]
        self._bind()

    def _bind(self) -> None:
        self._bound = [storage[0] for storage in self._storage]
        self._caller.bind(self._bound)

    def __getstate__(self) -> dict[str, Any]:
        # Addresses mean nothing in another process.
        return {k: v for k, v in vars(self).items() if k not in ("_caller", "_storage", "_bound")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._link()

    @property
    def pointer(self) -> tuple[int, np.ndarray] | None:
        return self._caller.pointer

    def __call__(self, x: np.ndarray, gradient: np.ndarray) -> float:
        return self._caller(x, gradient)

    def condition_on(self, point: Point, force: bool) -> bool:
        """Take up the other variables' values and the current data. Says whether any changed."""
        for name, shared in self.others.items():
            if not np.array_equal(point[name], shared.container.storage[0]):
                # A copy, because PyMC's worker processes overwrite the point in place.
                shared.set_value(np.array(point[name], dtype=shared.dtype), borrow=True)
        pairs = zip(self._storage, self._bound, strict=True)
        changed = force or any(storage[0] is not value for storage, value in pairs)
        if changed:
            self._bind()
        return changed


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
