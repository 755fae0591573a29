"""Keeps the gradient finite where a spectral density underflows under its square root."""

from collections.abc import Sequence

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor import TensorVariable

from pymc_dmh.model.graphs.ops import PIECEWISE, is_scalar, operation, rebuilt

# Its root times any coefficient is still nothing.
_UNDERFLOWED = 1e-300


def with_safe_roots(outputs: Sequence[Variable]) -> list[TensorVariable]:
    """The graph with no root of an underflowed 0, whose infinite slope would stop the chain."""
    # The arrays that come from an exponential, and from nothing that makes zeros on purpose.
    may_underflow: set[Variable] = set()

    def safe_root(node: Apply, inputs: list) -> list[Variable] | None:
        kind = operation(node.outputs[0])
        is_passed_on = kind not in PIECEWISE and not may_underflow.isdisjoint(node.inputs)
        if is_passed_on or (kind == "Exp" and not is_scalar(node.outputs[0])):
            may_underflow.update(node.outputs)
        if kind == "Sqrt" and is_passed_on and inputs[0].dtype == "float64":
            return [pt.sqrt(pt.switch(pt.eq(inputs[0], 0), _UNDERFLOWED, inputs[0]))]
        return None

    return rebuilt(outputs, safe_root)
