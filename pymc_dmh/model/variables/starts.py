"""The starts that `pm.sample` would give its chains, with nothing compiled unless one is random."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pymc.blocking import PointType
from pymc.initial_point import (
    convert_str_to_rv_dict,
    make_initial_point_expression,
    make_initial_point_fn,
)
from pytensor.compile.mode import FAST_COMPILE
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace

from pymc_dmh.base.lock import compile_lock
from pymc_dmh.base.unsupported import Unsupported
from pymc_dmh.model.graphs.ops import inferred_shape, is_random, operation, rebuilt, without_dims
from pymc_dmh.model.tape.values import Values


class Start:
    """A function from a seed to a start, under the model's data as they are at the call."""

    def __init__(self, model: Model, initvals: Mapping[Any, Any] | None = None) -> None:
        self._model, self._initvals = model, dict(initvals or {})
        strategies = model.rvs_to_initial_values | convert_str_to_rv_dict(model, self._initvals)
        with compile_lock:
            values = make_initial_point_expression(
                free_rvs=model.free_RVs,
                rvs_to_transforms=model.rvs_to_transforms,
                initval_strategies=strategies,
                return_transformed=True,
            )
            # With PyMC's rewrites of it, so that the two agree to the last bit.
            graph = FunctionGraph(outputs=clone_replace(without_dims(values)), clone=False)
            FAST_COMPILE.optimizer.rewrite(graph)
        self._values = rebuilt(graph.outputs, _without_draws)
        self._compiled: Callable[[int], PointType] | None = None

    def __call__(self, seed: int) -> PointType:
        model = self._model
        variables = [model.rvs_to_values[rv] for rv in model.free_RVs]
        with compile_lock:
            found = self._folded() or self._drawn(seed)
        return {v.name: np.array(x, dtype=v.dtype) for v, x in zip(variables, found, strict=True)}

    def _folded(self) -> list[np.ndarray] | None:
        with contextlib.suppress(Unsupported):
            values = Values({})
            return [values[variable] for variable in self._values]
        return None

    def _drawn(self, seed: int) -> list[np.ndarray]:
        if self._compiled is None:
            self._compiled = make_initial_point_fn(model=self._model, overrides=self._initvals)
        return list(self._compiled(seed).values())


def _without_draws(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """`zeros_like` of a random variable, as many support points are, needs only its shape."""
    output = node.outputs[0]
    if operation(output) != "Second" or not is_random(inputs[0]):
        return None
    lengths = inferred_shape(output)
    filled = pt.alloc(inputs[1], *(lengths[axis] for axis in range(output.type.ndim)))
    return [pt.cast(filled, output.type.dtype)]


def starts_for(model: Model, initvals: Any, chains: int) -> list[Start]:
    """One for each chain, from `pm.sample`'s argument."""
    if isinstance(initvals, Mapping | None):
        return [Start(model, initvals)] * chains
    if len(initvals) != chains:
        raise ValueError(
            f"`initvals` has {len(initvals)} entries for {chains} chains. Give one for each chain, "
            "or one dict for all."
        )
    return [Start(model, own) for own in initvals]
