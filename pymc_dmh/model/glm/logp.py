"""A model's logp, with our Op in place of each likelihood that it can stand for."""

import contextlib
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_dmh.kernel.glm.family import Unsupported
from pymc_dmh.model.glm.likelihood import Likelihood
from pymc_dmh.model.graphs import ModelGraph, Values

# A number that people type has at most this many digits.
_TYPED_DIGITS = 3


def find_likelihoods(graph: ModelGraph, values: Values) -> list[Likelihood]:
    found = []
    for rv in graph.model.observed_RVs:
        with contextlib.suppress(Unsupported, RecursionError):
            found.append(Likelihood(rv, graph, values))
    return found


def logp_with(model: Any, likelihoods: list[Likelihood]) -> Any:
    if not likelihoods:
        return model.logp()
    replaced = {likelihood.rv for likelihood in likelihoods}
    rest = model.logp([v for v in (*model.basic_RVs, *model.potentials) if v not in replaced])
    return pt.add(_with_priors_as_data(model, rest), *(one.logp for one in likelihoods))


def _with_priors_as_data(model: Any, logp: Any) -> Any:
    """Bambi scales its priors to the data. As constants, they would compile for each data set."""
    parameters = [v for rv in model.free_RVs for v in rv.owner.inputs]
    computed = {
        v.data.tobytes() for v in _floats(parameters, model.free_RVs) if not _is_typed(v.data)
    }
    lifted = {
        v: pytensor.shared(v.data, shape=v.data.shape)
        for v in _floats([logp], [])
        if v.data.tobytes() in computed
    }
    return clone_replace(logp, lifted) if lifted else logp


def _floats(outputs: list[Any], blockers: list[Any]) -> list[Any]:
    constants = (v for v in ancestors(outputs, blockers) if isinstance(v, pt.TensorConstant))
    return [v for v in constants if isinstance(v.data, np.ndarray) and v.dtype == "float64"]


def _is_typed(data: np.ndarray) -> bool:
    return all(float(f"{number:.{_TYPED_DIGITS}g}") == number for number in data.flat)
