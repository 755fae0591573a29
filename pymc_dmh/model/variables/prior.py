"""Draws from the prior, as starts for a chain that has seen several modes."""

import contextlib
from collections.abc import Callable

import numpy as np
from pymc import Model
from pymc.initial_point import make_initial_point_fn

from pymc_dmh.base.lock import compile_lock
from pymc_dmh.model.graphs.layout import Layout


class PriorDraws:
    """A function from a seed to a position. It compiles nothing until a chain calls it."""

    def __init__(self, model: Model, layout: Layout) -> None:
        self._model, self._layout = model, layout
        self._function: Callable[[int], dict] | None = None

    def __reduce__(self) -> tuple:
        return PriorDraws, (self._model, self._layout)

    def __call__(self, seed: int) -> np.ndarray:
        """A position, with NaN where the prior cannot be drawn from."""
        model = self._model
        flat = [rv for rv in model.free_RVs if "flat" in str(getattr(rv.owner.op, "name", ""))]
        # A user's own distribution may lack a generator, or fail at a parent's far draw.
        with compile_lock, contextlib.suppress(Exception):
            if self._function is None:
                proper = {rv: "prior" for rv in model.free_RVs if rv not in flat}
                self._function = make_initial_point_fn(model=model, overrides=proper)
            unknown = {model.rvs_to_values[rv].name: np.array(np.nan) for rv in flat}
            return self._layout.ravel(self._function(seed) | unknown)
        return np.full(self._layout.size, np.nan)
