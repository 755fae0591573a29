"""Finds the likelihoods that our Op can stand for, and keeps the data out of the other terms."""

import contextlib
import math
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.blockwise import Blockwise

from pymc_dmh.kernel.glm.family import Unsupported
from pymc_dmh.model.glm.likelihood import Likelihood
from pymc_dmh.model.graphs import ModelGraph, Values

# A number that people type has at most this many digits.
_TYPED_DIGITS = 3
# The logarithms of so many scales add about a microsecond to a move.
_MAX_LIFTED_SIZE = 200


def find_likelihoods(graph: ModelGraph, values: Values) -> list[Likelihood]:
    found = []
    for rv in graph.model.observed_RVs:
        with contextlib.suppress(Unsupported, RecursionError):
            found.append(Likelihood(rv, graph, values))
    return found


def with_priors_as_data(graph: ModelGraph, logp: Any) -> Any:
    """Bambi scales its priors to the data. As constants, they would compile for each data set."""
    free = graph.model.free_RVs
    parameters = [v for rv in free for v in rv.owner.inputs]
    computed = {v.data.tobytes() for v in _floats(parameters, free) if not _is_typed(v.data)}
    # What PyTensor would compute once from constants, it must compute at each move from data.
    costly = [v for v in ancestors([logp]) if _is_costly(v) and not graph.sources(v)]
    kept = set(_floats(costly, []))
    lifted = {
        v: pytensor.shared(v.data, shape=v.data.shape)
        for v in _floats([logp], [])
        if v not in kept and v.data.tobytes() in computed
    }
    return clone_replace(logp, lifted) if lifted else logp


def _is_costly(variable: Any) -> bool:
    shape = getattr(variable.type, "shape", ())
    if None in shape or math.prod(shape) > _MAX_LIFTED_SIZE:
        return True
    op = variable.owner and variable.owner.op
    return isinstance(op, Blockwise | HasInnerGraph) or "linalg" in type(op).__module__


def _floats(outputs: list[Any], blockers: list[Any]) -> list[Any]:
    constants = (v for v in ancestors(outputs, blockers) if isinstance(v, pt.TensorConstant))
    arrays = (v for v in constants if isinstance(v.data, np.ndarray) and v.dtype == "float64")
    return [v for v in arrays if v.data.size <= _MAX_LIFTED_SIZE]


def _is_typed(data: np.ndarray) -> bool:
    return all(float(f"{number:.{_TYPED_DIGITS}g}") == number for number in data.flat)
