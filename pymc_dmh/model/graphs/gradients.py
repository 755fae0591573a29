"""Differentiates logp where PyTensor can, and finds the Ops in the way where it cannot."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, NullTypeGradError
from pytensor.graph.basic import Variable
from pytensor.graph.null_type import NullType
from pytensor.graph.traversal import ancestors, applys_between

from pymc_dmh.model.graphs.layout import Layout


class Gradient(NamedTuple):
    # For each variable, with zeros where there is none.
    slopes: list[Variable]
    # Where there is none, and why.
    lacks_gradient: np.ndarray
    gradient_fault: str | None


def differentiate(
    logp: Variable, variables: Sequence[Variable], layout: Layout, option: str
) -> Gradient:
    """The gradient of `logp`, where `option` is the step's `gradient`."""
    numeric = option == "numeric"
    found = [None] * len(variables) if numeric else gradients_or_none(logp, variables)
    lacks_gradient, missing, slopes = np.zeros(layout.size, dtype=bool), [], []
    for variable, slope, part in zip(variables, found, layout.parts, strict=True):
        place = part.place
        if slope is None:
            missing.append(variable)
            lacks_gradient[place] = True
        if slope is None or isinstance(slope.type, DisconnectedType):
            slope = pt.constant(np.zeros(place.stop - place.start))
        slopes.append(slope)
    gradient_fault = None
    if missing and not numeric:
        ops = ", ".join(ops_without_gradient(logp, missing)) or "an Op"
        names = ", ".join(layout.names_at(np.flatnonzero(lacks_gradient)))
        gradient_fault = f"{ops} has no gradient with respect to {names}"
        if option == "autodiff":
            raise ValueError(
                f'gradient="autodiff" cannot be used: {gradient_fault}. '
                'Give the Op a gradient, or use gradient="auto".'
            )
    return Gradient(slopes, lacks_gradient, gradient_fault)


def gradients_or_none(logp: Variable, variables: Sequence[Variable]) -> list[Variable | None]:
    """The gradient for each variable, or None where there is none."""
    try:
        found: Any = pytensor.grad(
            logp,
            list(variables),
            disconnected_inputs="ignore",
            null_gradients="return",
            return_disconnected="disconnected",
        )
    except (NotImplementedError, NullTypeGradError):
        if len(variables) == 1:
            return [None]
        return [gradients_or_none(logp, [variable])[0] for variable in variables]
    return [None if isinstance(gradient.type, NullType) else gradient for gradient in found]


def ops_without_gradient(logp: Variable, variables: Sequence[Variable]) -> list[str]:
    """The names of the Ops between `variables` and `logp` that cannot be differentiated."""
    names = set()
    for node in applys_between([], [logp]):
        varying = [i for i, v in enumerate(node.inputs) if _depends_on(v, variables)]
        if not varying:
            continue
        # Cut the node off from the rest, so that only its own gradient is asked for.
        inputs = [v.type() if i in varying else v for i, v in enumerate(node.inputs)]
        sums = [pt.sum(out) for out in node.clone_with_new_inputs(inputs).outputs if _is_real(out)]
        if sums and None in gradients_or_none(pt.add(0.0, *sums), [inputs[i] for i in varying]):
            names.add(str(node.op))
    return sorted(names)


def _is_real(variable: Variable) -> bool:
    return isinstance(variable.type, pt.TensorType) and variable.type.dtype.startswith("float")


def _depends_on(variable: Variable, variables: Sequence[Variable]) -> bool:
    return _is_real(variable) and not set(variables).isdisjoint(ancestors([variable]))
