"""Tells whether a checkpoint belongs to this call.

A model is known by its data and by values of its logp, not by its graph, which changes with PyMC.
"""

import dataclasses
import hashlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.blocking import PointType
from pymc.step_methods.compound import flat_statname, flatten_steps
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_dmh.adaptation.options import Options
from pymc_dmh.audit.checks import compare
from pymc_dmh.audit.reference import Oracle
from pymc_dmh.base.tolerance import logp_tolerance
from pymc_dmh.model.graphs.data import held_by
from pymc_dmh.sampling.history import History
from pymc_dmh.sampling.setup import Setup
from pymc_dmh.sampling.states import flatten_states
from pymc_dmh.step import samplers_of

# logp is compared at points this far from the first chain's start.
_PROBE_DISTANCES = (0.1, 0.5, 1.0)
# A smaller constant may be PyMC's own.
_LEAST_DATA = 64
# Of each chain, these many draws are compared with their stored `lp`.
_MAX_DRAWS = 9
# A solver passed as repeatable on one pair of calls, and other pairs can differ by more.
_SOLVER_SLACK = 10
# For numbers that another machine computed: starts, options and constants.
_RELATIVE_ERROR = 1e-6
# The keys that together stand for the model.
_OF_THE_MODEL = ("model", "terms", "magnitudes", "constants", "versions")


def identity_of(setup: Setup) -> dict[str, Any]:
    """What a run is known by. A key that is not of the model is also its name for the user."""
    ours, start = samplers_of(setup.step), setup.positions[0].point
    target, reference = ours[0].forms.target(None, start, is_new=False), ours[0].forms.reference
    xs = target.layout.ravel(start) + np.outer(_PROBE_DISTANCES, _pattern(target.layout.size))
    logps, magnitudes = zip(*map(reference.values, _probes(start)), strict=True)
    names = [owner.name for owner in reference.owners]
    return {
        "variables": [[name, value.dtype.name, list(value.shape)] for name, value in start.items()],
        "data": _data_digest(setup.model),
        "`chains`": len(setup.positions),
        "`tune`": setup.tune,
        "steps": [[step.name, [v.name for v in step.vars]] for step in flatten_steps(setup.step)],
        "options of the step": [_options(sampler.options) for sampler in ours],
        "`random_seed`": [_generator(position.state) for position in setup.positions],
        "`initvals`": [list(position.point.values()) for position in setup.positions],
        "model": np.array([target.evaluate(x).logp for x in xs]),
        "terms": dict(zip(names, np.transpose(logps), strict=True)),
        "magnitudes": dict(zip(names, np.transpose(magnitudes), strict=True)),
        "constants": _small_constants(reference.terms),
        "versions": [pm.__version__, pytensor.__version__],
    }


def difference(
    stored: dict[str, Any], current: dict[str, Any], setup: Setup, histories: list[History]
) -> str | None:
    for key in stored:
        if key not in _OF_THE_MODEL and not _agree(stored[key], current[key]):
            return key
    slack = _SOLVER_SLACK if samplers_of(setup.step)[0].target.needs_python else 1
    if _probes_agree(stored, current, slack) and all(
        _gives(*draw, slack) for history in histories for draw in _telling_draws(history, setup)
    ):
        return None
    return "model"


def _pattern(size: int) -> np.ndarray:
    return np.sin(1 + np.arange(size))


def _probes(start: PointType) -> Iterator[PointType]:
    """Points to each side of `start`, and then with each discrete variable changed too."""

    def shifted(distance: float) -> PointType:
        floats = {name: value for name, value in start.items() if value.dtype.kind == "f"}
        return start | {
            k: v + distance * _pattern(v.size).reshape(v.shape) for k, v in floats.items()
        }

    for sign in (1, -1):
        yield from (shifted(sign * distance) for distance in _PROBE_DISTANCES)
        near = shifted(sign * _PROBE_DISTANCES[0])
        yield from (near | {k: v + sign} for k, v in start.items() if v.dtype.kind == "i")


def _probes_agree(stored: dict[str, Any], current: dict[str, Any], slack: float) -> bool:
    def close(old: np.ndarray, new: np.ndarray, magnitude: np.ndarray) -> np.ndarray:
        tolerance = slack * logp_tolerance(np.nan_to_num(magnitude, posinf=0))
        return np.isclose(old, new, 0, tolerance, equal_nan=True)

    if not close(stored["model"], current["model"], np.abs(stored["model"])).all():
        return False
    # Another release may have other constants in its graphs, and fail at other points.
    is_same_release = stored["versions"] == current["versions"]
    if stored["terms"] and set(stored["terms"]) != set(current["terms"]):
        return False
    # Term by term, since a prior is lost in the rounding of a large likelihood.
    for name, old in stored["terms"].items():
        new = current["terms"][name]
        telling = is_same_release | (np.isfinite(old) & np.isfinite(new))
        if not close(old, new, stored["magnitudes"][name])[telling].all():
            return False
    # A bound shows in logp only beyond itself, where there may be no probe.
    pair = stored["constants"], current["constants"]
    return not is_same_release or (_is_among(*pair) and _is_among(*pair[::-1]))


def _is_among(numbers: np.ndarray, others: np.ndarray) -> bool:
    return all(np.isclose(number, others, _RELATIVE_ERROR, 0).any() for number in numbers)


def _telling_draws(history: History, setup: Setup) -> Iterator[tuple[Oracle, PointType, float]]:
    """The last draw and the outermost ones, each with the `lp` that one of our steps gave it."""
    steps, rows = flatten_steps(setup.step), history.rows(0, history.length)
    moved = [[variable.name for variable in step.vars] for step in steps]
    names = [name for own in moved for name in own]
    # Then no row holds the point in the middle of a draw.
    if len(rows) < 2 or len(set(names)) < len(names):
        return
    chosen = [len(rows) - 1]
    for values in (rows[name][1:].reshape(len(rows) - 1, -1) for name in names):
        if values.size:
            chosen += [1 + values.max(axis=1).argmax(), 1 + values.min(axis=1).argmin()]
    for draw in list(dict.fromkeys(chosen))[:_MAX_DRAWS]:
        point = {name: np.array(rows[name][draw - 1]) for name in names}
        for index, step in enumerate(steps):
            point = point | {name: np.array(rows[name][draw]) for name in moved[index]}
            for sampler in samplers_of(step):
                oracle = sampler.forms.oracle_of(sampler.forms.main)
                yield oracle, point, float(rows[flat_statname(index, "lp")][draw])


def _gives(oracle: Oracle, point: PointType, logp: float, slack: float) -> bool:
    (target := oracle.target).condition_on(point, thorough=False)
    x = target.layout.ravel(point)
    with np.errstate(all="ignore"):
        if abs(target.evaluate(x).logp - logp) <= slack * logp_tolerance(abs(logp)):
            return True
        # The stored draw may lack digits that the chain had.
        return compare(oracle, x, logp, careful=True).is_close


def _agree(stored: Any, current: Any) -> bool:
    if isinstance(stored, dict):
        # An option of a later release is no difference.
        return all(_agree(stored[key], current.get(key)) for key in stored)
    if isinstance(stored, list | tuple):
        alike = isinstance(current, list | tuple) and len(stored) == len(current)
        return alike and all(map(_agree, stored, current))
    if isinstance(stored, np.ndarray):
        alike = isinstance(current, np.ndarray) and stored.shape == current.shape
        return alike and np.allclose(stored, current, _RELATIVE_ERROR, _RELATIVE_ERROR, True)
    return bool(stored == current)


def _options(options: Options) -> dict[str, Any]:
    return {field.name: getattr(options, field.name) for field in dataclasses.fields(options)}


def _generator(state: Any) -> dict[str, Any]:
    declared = (getattr(part, "declared", part) for part in flatten_states(state))
    return next(part.rng for part in declared if hasattr(part, "rng")).bit_generator_state["state"]


def _arrays_behind(outputs: Sequence[Variable]) -> Iterator[tuple[Variable, np.ndarray]]:
    for variable in ancestors(outputs):
        if isinstance(variable, SharedVariable | Constant):
            value = variable.data if isinstance(variable, Constant) else held_by(variable)
            if isinstance(value, np.ndarray):
                yield variable, value


def _small_constants(terms: Sequence[Variable]) -> np.ndarray:
    """The numbers written in the terms, except those of int64, which are mostly shapes."""
    arrays = (value for _, value in _arrays_behind(terms) if value.size < _LEAST_DATA)
    numbers = np.concatenate([[], *(np.real(v).ravel() for v in arrays if v.dtype != np.int64)])
    return np.unique(numbers[~np.isnan(numbers)])


def _data_digest(model: pm.Model) -> str:
    observed = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    digests = {
        hashlib.sha256(np.ascontiguousarray(value, dtype="<f8").data).hexdigest()
        for variable, value in _arrays_behind([*model.basic_RVs, *model.potentials, *observed])
        if value.size >= _LEAST_DATA or variable in observed or variable in model.data_vars
    }
    return hashlib.sha256("".join(sorted(digests)).encode()).hexdigest()
