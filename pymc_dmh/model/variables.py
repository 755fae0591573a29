"""Finds the model and the variables to sample, and explains a point that the model rules out."""

import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

_BAMBI_MODELS: weakref.WeakKeyDictionary[Any, weakref.ref[Any]] = weakref.WeakKeyDictionary()


def bambi_model_of(model: Any) -> Any:
    """The Bambi model that a PyMC model was taken from, or None."""
    return _BAMBI_MODELS[model]() if model in _BAMBI_MODELS else None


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
        _BAMBI_MODELS[model.backend.model] = weakref.ref(model)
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
    """Of all value variables. A `point` must have those of `variables`."""
    if point is not None and (missing := [v.name for v in variables if v.name not in point]):
        raise ValueError(
            f"`initial_point` lacks {missing}. It takes every value variable, as "
            "`model.initial_point()` returns them; to choose a start, pass `initvals` to pm.sample."
        )
    given = {name: np.shape(value) for name, value in (point or {}).items()}
    shapes = {v.name: given.get(v.name, v.type.shape) for v in model.value_vars}
    # The initial point takes a compilation, which static shapes make needless.
    if any(None in shape for shape in shapes.values()):
        return {k: np.shape(v) for k, v in model.initial_point(random_seed=0).items()} | given
    return shapes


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
