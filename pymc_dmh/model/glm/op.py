"""The Op that stands for a likelihood. It is the same for every family and all data."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op

from pymc_dmh.kernel.addresses import call_address, call_pointer
from pymc_dmh.model.native import register_numba_code


class GlmLogp(Op):
    """logp and its gradient, from a vector of inputs and the table of a `Sweep`."""

    __props__ = ()

    def make_node(self, inputs: Any, table: Any) -> Apply:  # type: ignore[override]
        return Apply(self, [inputs, table], [pt.dscalar(), inputs.type()])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        x, table = np.array(inputs[0]), inputs[1]
        outputs[1][0] = slopes = np.empty(x.size)
        outputs[0][0] = np.array(call_pointer(table[0], table, x, slopes))

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        # Nothing differentiates the gradient.
        return [[True, False], [False, False]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0] * outputs[1], DisconnectedType()()]


if not hasattr(Op, "pullback"):
    # PyTensor 2's name, which PyTensor 3 warns of.
    GlmLogp.L_op = GlmLogp.pullback  # type: ignore[method-assign, assignment]


def _in_numba(inputs: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    slopes = np.empty(inputs.size)
    logp = call_address(table[0], (np.ascontiguousarray(inputs), table, slopes))
    return np.array(logp), slopes


register_numba_code(GlmLogp, _in_numba)
