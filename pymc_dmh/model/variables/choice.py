"""Finds the model and the variables to sample, and explains a point that the model rules out."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_dmh.base.lock import compile_lock
from pymc_dmh.model.variables.starts import Start


def is_bambi(model: object) -> bool:
    return (
        not hasattr(model, "value_vars") and hasattr(model, "build") and hasattr(model, "backend")
    )


def pymc_model(model: Any) -> pm.Model:
    """The PyMC model in the context, the one given, or the one behind a Bambi model."""
    if model is None:
        try:
            return pm.modelcontext(None)
        except TypeError:
            raise TypeError(
                "No model on the context stack. Make this call inside `with model:`, "
                "or pass `model=`."
            ) from None
    if is_bambi(model):
        if not model.built:
            model.build()
        model = model.backend.model
    if not hasattr(model, "value_vars"):
        raise TypeError(f"`model` must be a PyMC or Bambi model; got {type(model).__name__}.")
    return model


def continuous_variables(
    model: pm.Model, chosen: Variable | Sequence[Variable] | None, blocked: bool | None
) -> list[Variable]:
    """The value variables for `chosen`, in its order."""
    if chosen is None:
        variables = [v for v in model.value_vars if v.dtype.startswith("float")]
    else:
        listed = [chosen] if isinstance(chosen, Variable | str) else list(chosen)
        variables = [_value_variable(model, variable) for variable in listed]
    if len(set(variables)) < len(variables):
        raise ValueError(f"`vars` lists a variable twice: {users_names(model, variables)}.")
    if blocked is not None and not blocked:
        # An empty variable cannot have a step to itself. PyMC assigns it one.
        variables = [v for v in variables if 0 not in v.type.shape]
    if not variables:
        raise ValueError(
            "`vars` holds no continuous free variable, so there is nothing for "
            "DirectionalMetropolis to sample. Let PyMC assign the steps of a discrete model."
        )
    return variables


def users_names(model: pm.Model, variables: Sequence[Variable]) -> list[str]:
    """The names that the user gave to the random variables behind these value variables."""
    return [model.values_to_rvs[variable].name for variable in variables]


def _value_variable(model: pm.Model, variable: object) -> Variable:
    value = model.rvs_to_values.get(variable, variable) if isinstance(variable, Variable) else None
    if value is None or value not in model.value_vars:
        raise ValueError(
            f"{variable!r} in `vars` is not a free variable of the model. "
            "Pass the variables themselves, from this model, and none that is observed or computed."
        )
    if not value.dtype.startswith("float"):
        raise ValueError(
            f"{model.values_to_rvs[value].name} in `vars` is discrete, and DirectionalMetropolis "
            "moves only continuous variables. Leave it out, and PyMC assigns it another step."
        )
    return value


def start_of(
    model: pm.Model, variables: Sequence[Variable], point: Mapping[str, np.ndarray] | None
) -> dict[str, np.ndarray]:
    """A value for each of the model's variables. A `point` must have those of `variables`."""
    if point is not None and (missing := [v.name for v in variables if v.name not in point]):
        raise ValueError(
            f"`initial_point` lacks {missing}. It takes every value variable, as "
            "`model.initial_point()` returns them; to choose a start, pass `initvals` to pm.sample."
        )
    found = dict(point or {})
    if any(variable.name not in found for variable in model.value_vars):
        found = _initial_point(model) | found
    return {v.name: np.array(found[v.name], dtype=v.dtype) for v in model.value_vars}


def _initial_point(model: pm.Model) -> dict[str, np.ndarray]:
    try:
        # What PyMC has to say of it, pm.sample says again.
        with compile_lock, warnings.catch_warnings(action="ignore"):
            return Start(model)(0)
    except Exception:
        # A variable with no default start can still be sampled from `initvals`.
        if any(None in variable.type.shape for variable in model.value_vars):
            raise
        return {variable.name: np.zeros(variable.type.shape) for variable in model.value_vars}


def has_initvals(model: pm.Model, variables: Sequence[Variable], initvals: Mapping | None) -> bool:
    """Whether the model or one chain's `initvals` give a start for any of `variables`."""
    names = {*users_names(model, variables), *(variable.name for variable in variables)}
    given = model.rvs_to_initial_values | dict(initvals or {})
    # A string names a way to find a start.
    numbers = (key for key, value in given.items() if not isinstance(value, str | None))
    return any(getattr(key, "name", key) in names for key in numbers)


def explain_bad_point(
    model: pm.Model, point: Mapping[str, np.ndarray], failure: Exception | None
) -> str:
    values = {v.name: np.asarray(point[v.name], dtype=v.dtype) for v in model.value_vars}
    faults = [
        f"{model.values_to_rvs[v].name} starts outside its support"
        for v in model.value_vars
        if not np.isfinite(values[v.name]).all()
    ]
    if failure is not None:
        faults.append(f"the model raised {failure!r}")
    if not faults:
        with compile_lock, np.errstate(all="ignore"):
            terms = model.point_logps(values, mode="FAST_COMPILE")
        faults = [
            f"the logp of {k} is {logp}" for k, logp in terms.items() if not np.isfinite(logp)
        ]
    return (
        "DirectionalMetropolis cannot start at a point whose logp is not finite: "
        f"{'; '.join(faults) or 'the sum of its terms overflows'}. Pass other `initvals` to "
        "pm.sample, or check the data; `model.debug()` shows more."
    )
