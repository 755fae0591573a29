"""Keeps the gradient finite where a spectral density underflows under its square root."""

from collections.abc import Sequence

import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable

from pymc_dmh.model.graphs.ops import PIECEWISE, is_scalar, operation

# Its root times any coefficient is still nothing.
_UNDERFLOWED = 1e-300


def with_safe_roots(outputs: Sequence[Variable]) -> list[TensorVariable]:
    """The graph with no root of an underflowed 0, whose infinite slope would stop the chain."""
    new: dict = {}
    # The arrays that come from an exponential, and from nothing that makes zeros on purpose.
    may_underflow: set[Variable] = set()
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
