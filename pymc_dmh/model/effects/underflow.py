"""Keeps the gradient finite where a spectral density underflows under its square root."""

from typing import Any

import pytensor.tensor as pt
from pytensor.graph.traversal import toposort

from pymc_dmh.model.graphs import PIECEWISE, is_scalar, operation

# Its root times any coefficient is still nothing.
_UNDERFLOWED = 1e-300


def with_safe_roots(outputs: list[Any]) -> list[Any]:
    """At 0 a root's slope is infinite, and so the chain would never reach long length scales."""
    new: dict[Any, Any] = {}
    # The arrays that come from an exponential, and from nothing that makes zeros on purpose.
    may_underflow: set[Any] = set()
    for node in toposort(outputs):
        kind, inputs = operation(node.outputs[0]), [new.get(v, v) for v in node.inputs]
        is_passed_on = kind not in PIECEWISE and not may_underflow.isdisjoint(node.inputs)
        if is_passed_on or (kind == "Exp" and not is_scalar(node.outputs[0])):
            may_underflow.update(node.outputs)
        if kind == "Sqrt" and is_passed_on and inputs[0].dtype == "float64":
            inputs = [pt.switch(pt.eq(inputs[0], 0), _UNDERFLOWED, inputs[0])]
        if any(a is not b for a, b in zip(inputs, node.inputs, strict=True)):
            new.update(zip(node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True))
    return [new.get(variable, variable) for variable in outputs]
