"""The Op that stands for a likelihood. It is the same for every family and all data."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op, Variable

from pymc_dmh.kernel.addresses import call_address, call_pointer
from pymc_dmh.model.graphs.ops import name_pullback_for_pytensor_2
from pymc_dmh.model.running.native import DIGEST
from pymc_dmh.private import register_numba_code


class GlmLogp(Op):
    """logp and its gradient, from a vector of inputs and the table of a `Sweep`."""

    __props__ = ()

    def make_node(self, inputs: Variable, table: Variable) -> Apply:  # type: ignore[override]
        return Apply(self, [inputs, table], [pt.dscalar(), inputs.type()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list]) -> None:
        x, table = np.array(inputs[0]), inputs[1]
        outputs[1][0] = slopes = np.empty(x.size)
        outputs[0][0] = np.array(call_pointer(table[0], table, x, slopes))

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        # Nothing differentiates the gradient.
        return [[True, False], [False, False]]

    def pullback(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list[Variable]:
        return [cotangents[0] * outputs[1], DisconnectedType()()]


name_pullback_for_pytensor_2(GlmLogp)


def _in_numba(inputs: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    slopes = np.empty(inputs.size)
    logp = call_address(table[0], (np.ascontiguousarray(inputs), table, slopes))
    return np.array(logp), slopes


register_numba_code(GlmLogp, _in_numba, f"GlmLogp-{DIGEST}")
