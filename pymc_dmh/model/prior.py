"""Draws from the prior, as starts for a chain that has seen several modes."""

import contextlib
from typing import Any

import numpy as np
from pymc.initial_point import make_initial_point_fn

from pymc_dmh.model.compiled import compile_lock
from pymc_dmh.model.layout import Layout


class PriorDraws:
    """Few chains ask, so nothing is compiled until one does."""

    def __init__(self, model: Any, layout: Layout) -> None:
        self._model, self._layout = model, layout
        self._function: Any = None

    def __reduce__(self) -> Any:
        return PriorDraws, (self._model, self._layout)

    def __call__(self, seed: int) -> np.ndarray:
        """NaN where the prior cannot be drawn from."""
        model = self._model
        flat = [rv for rv in model.free_RVs if "flat" in str(getattr(rv.owner.op, "name", ""))]
        # A user's own distribution may lack a generator, or fail at a parent's far draw.
        with compile_lock, contextlib.suppress(Exception):
            if self._function is None:
                proper = {rv: "prior" for rv in model.free_RVs if rv not in flat}
                self._function = make_initial_point_fn(model=model, overrides=proper)
            unknown = {model.rvs_to_values[rv].name: np.nan for rv in flat}
            return self._layout.ravel(self._function(seed) | unknown)
        return np.full(self._layout.size, np.nan)
