"""Checks the indices in a graph, which PyTensor 3's Numba code does not."""

from typing import Any

from pytensor.graph.traversal import toposort

from pymc_dmh.kernel.glm.family import Unsupported
from pymc_dmh.model.graphs import Values


def check_indices(outputs: list[Any], values: Values) -> None:
    for node in toposort(outputs):
        if type(node.op).__name__.startswith(("AdvancedSubtensor", "AdvancedIncSubtensor")):
            try:
                values[node.outputs[0]]
            except Unsupported as error:
                if isinstance(error.__cause__, IndexError):
                    raise IndexError(
                        f"In the model, {error.__cause__}. Indices count from 0, and new data must "
                        "have no more groups than the variable that it indexes."
                    ) from None
