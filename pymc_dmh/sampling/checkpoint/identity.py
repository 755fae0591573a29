"""Tells whether a checkpoint belongs to this call.

A model is known by its data and by values of its logp, not by its graph, which changes with PyMC.
"""

import dataclasses
import hashlib
import math
from typing import Any

import numpy as np
from pymc.step_methods.compound import flat_statname, flatten_steps
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from pymc_dmh.sampling.history import History
from pymc_dmh.sampling.runner import our_steps
from pymc_dmh.sampling.setup import Setup

# logp is compared at points this far from the first chain's start.
_PROBE_DISTANCES = (0.1, 0.5, 1.0)
# A smaller constant may be PyMC's own. A change of one shows in logp.
_LEAST_DATA = 64


def identity_of(setup: Setup) -> dict[str, Any]:
    """Each key names, for the user, what differs if its value does."""
    ours, start = our_steps(setup.step), setup.positions[0].point
    target = ours[0]._target
    shifts = np.outer(_PROBE_DISTANCES, np.sin(1 + np.arange(target.layout.size)))
    target.condition_on(start, thorough=False)
    return {
        "variables": [[name, value.dtype.name, list(value.shape)] for name, value in start.items()],
        "data": _data_digest(setup.model),
        "`chains`": len(setup.positions),
        "`tune`": setup.tune,
        "steps": [[step.name, [v.name for v in step.vars]] for step in flatten_steps(setup.step)],
        "options of the step": [_options(step._options) for step in ours],
        "`random_seed`": [_generator(position.state) for position in setup.positions],
        "`initvals`": [list(position.point.values()) for position in setup.positions],
        "model": np.array([target.logp_at(x) for x in target.layout.ravel(start) + shifts]),
    }


def difference(
    stored: dict[str, Any], current: dict[str, Any], setup: Setup, histories: list[History]
) -> str | None:
    target = our_steps(setup.step)[0]._target
    tolerance = target.repeatability
    if key := next((k for k in stored if not _agree(stored[k], current[k], tolerance)), None):
        return key
    # Far from the bulk, logp can be so large that it hides a change. Beside other steps, `lp` is
    # from the middle of a draw.
    for history in histories if len(flatten_steps(setup.step)) == 1 else ():
        done, point, _ = history.position
        for stored_logp in history.rows(done - 1, done)[flat_statname(0, "lp")]:
            logp = target.logp_at(target.layout.ravel(point))
            if not math.isclose(logp, stored_logp, rel_tol=tolerance, abs_tol=10 * tolerance):
                return "model"
    return None


def _agree(stored: Any, current: Any, tolerance: float) -> bool:
    if isinstance(stored, dict):
        # An option of a later release is no difference.
        return all(_agree(stored[key], current.get(key), tolerance) for key in stored)
    if isinstance(stored, list | tuple):
        alike = isinstance(current, list | tuple) and len(stored) == len(current)
        return alike and all(_agree(*pair, tolerance) for pair in zip(stored, current, strict=True))
    if isinstance(stored, np.ndarray):
        alike = isinstance(current, np.ndarray) and stored.shape == current.shape
        return alike and np.allclose(stored, current, tolerance, 10 * tolerance, equal_nan=True)
    return bool(stored == current)


def _options(options: Any) -> dict[str, Any]:
    return {field.name: getattr(options, field.name) for field in dataclasses.fields(options)}


def _generator(state: Any) -> dict[str, Any]:
    while hasattr(state, "methods"):
        state = state.methods[0]
    return state.rng.bit_generator_state["state"]


def _data_digest(model: Any) -> str:
    observed = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    digests = set()
    for variable in ancestors([*model.basic_RVs, *model.potentials, *observed]):
        if isinstance(variable, SharedVariable):
            value = variable.get_value(borrow=True)
        elif isinstance(variable, Constant):
            value = variable.data
        else:
            continue
        is_data = variable in observed or variable in model.data_vars
        if isinstance(value, np.ndarray) and (value.size >= _LEAST_DATA or is_data):
            digests.add(hashlib.sha256(np.ascontiguousarray(value, dtype="<f8").data).hexdigest())
    return hashlib.sha256("".join(sorted(digests)).encode()).hexdigest()
