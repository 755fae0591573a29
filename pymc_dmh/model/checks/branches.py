"""Settles each `ifelse` whose condition is data, since the other branch may not be computable."""

import contextlib
from collections.abc import Iterator, Sequence

from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort

from pymc_dmh.base.unsupported import Unsupported
from pymc_dmh.model.graphs.ops import branch_of, is_if_else, rebuilt
from pymc_dmh.model.tape.values import Values


def settled_conditions(outputs: Sequence[Variable]) -> dict[Variable, bool]:
    """The conditions that today's data decide, each with its truth."""
    values, found = Values({}), {}
    for node in filter(is_if_else, toposort(outputs)):
        with contextlib.suppress(Unsupported):
            found[node.inputs[0]] = bool(values[node.inputs[0]])
    return found


def without_dead_branches(outputs: Sequence[Variable]) -> list[Variable]:
    """The graph under today's data. Its gradient would otherwise go through both branches."""
    if not (truths := settled_conditions(outputs)):
        return list(outputs)

    def settled(node: Apply, inputs: list[Variable]) -> Sequence[Variable] | None:
        if not (is_if_else(node) and node.inputs[0] in truths):
            return None
        return branch_of(inputs, truths[node.inputs[0]])

    return rebuilt(outputs, settled)


def nodes_reached(outputs: Sequence[Variable], values: Values) -> Iterator[Apply]:
    """The nodes that a run at the point of `values` would come to, in order."""
    needed, reached = set(outputs), []
    for node in reversed(list(toposort(outputs))):
        if not needed.isdisjoint(node.outputs):
            inputs = node.inputs
            with contextlib.suppress(Unsupported):
                if is_if_else(node):
                    inputs = [inputs[0], *branch_of(inputs, bool(values[inputs[0]]))]
            needed.update(inputs)
            reached.append(node)
    return reversed(reached)
