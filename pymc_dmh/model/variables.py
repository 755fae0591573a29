"""Finds the model and the variables to sample, and explains a point that the model rules out."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable


def is_bambi(model: Any) -> bool:
    return (
        not hasattr(model, "value_vars") and hasattr(model, "build") and hasattr(model, "backend")
    )


def pymc_model(model: Any) -> Any:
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


def continuous_variables(model: Any, chosen: Any, blocked: bool | None) -> list[Any]:
    """The value variables for `chosen`, in its order."""
    if chosen is None:
        variables = [v for v in model.value_vars if v.dtype.startswith("float")]
    else:
        listed = [chosen] if isinstance(chosen, Variable | str) else list(chosen)
        variables = [_value_variable(model, variable) for variable in listed]
    if len(set(variables)) < len(variables):
        raise ValueError(f"`vars` lists a variable twice: {variables}.")
    if blocked is not None and not blocked:
        # An empty variable cannot have a step to itself. PyMC assigns it one.
        variables = [v for v in variables if 0 not in v.type.shape]
    if not variables:
        raise ValueError(
            "`vars` holds no continuous free variable, so there is nothing for "
            "DirectionalMetropolis to sample. Let PyMC assign the steps of a discrete model."
        )
    return variables


def _value_variable(model: Any, variable: Any) -> Any:
    value = model.rvs_to_values.get(variable, variable) if isinstance(variable, Variable) else None
    if value is None or value not in model.value_vars:
        raise ValueError(
            f"{variable!r} in `vars` is not a free variable of the model. "
            "Pass the variables themselves, from this model, and none that is observed or computed."
        )
    if not value.dtype.startswith("float"):
        raise ValueError(
            f"{value.name} in `vars` is discrete, and DirectionalMetropolis moves only continuous "
            "variables. Leave it out, and PyMC assigns it another step."
        )
    return value


def variable_shapes(
    model: Any, variables: Sequence[Any], point: Mapping[str, np.ndarray] | None
) -> dict[str, tuple[int, ...]]:
    if point is None:
        # The initial point takes a compilation, which static shapes make needless.
        if all(None not in variable.type.shape for variable in variables):
            return {variable.name: variable.type.shape for variable in variables}
        point = model.initial_point(random_seed=0)
    if missing := [variable.name for variable in variables if variable.name not in point]:
        raise ValueError(
            f"`initial_point` lacks {missing}. It takes every value variable, as "
            "`model.initial_point()` returns them; to choose a start, pass `initvals` to pm.sample."
        )
    return {variable.name: np.shape(point[variable.name]) for variable in variables}


def explain_bad_point(
    model: Any, point: Mapping[str, np.ndarray], failure: Exception | None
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
        with np.errstate(all="ignore"):
            terms = model.point_logps(values, mode="FAST_COMPILE")
        faults = [
            f"the logp of {k} is {logp}" for k, logp in terms.items() if not np.isfinite(logp)
        ]
    return (
        "DirectionalMetropolis cannot start at a point whose logp is not finite: "
        f"{'; '.join(faults) or 'the sum of its terms overflows'}. Pass other `initvals` to "
        "pm.sample, or check the data; `model.debug()` shows more."
    )
