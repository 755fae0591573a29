"""Cuts logp at its linear predictors: the last variables that are linear in the effects."""

from collections.abc import Iterable, Sequence

from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.shape import Shape, Shape_i

from pymc_dmh.model.graphs.ops import is_real, operation
from pymc_dmh.model.tape.reading import CONSTANT, LINEAR, Reading


def _passes_values(node: Apply) -> bool:
    return not isinstance(node.op, Shape | Shape_i)


def depended_on(outputs: Iterable[Variable], blockers: Sequence[Variable]) -> set[Variable]:
    """All variables whose values `outputs` depend on, other than through `blockers`."""
    found = set(outputs) - set(blockers)
    for node in filter(_passes_values, reversed(list(toposort(found, blockers)))):
        found.update(() if found.isdisjoint(node.outputs) else set(node.inputs) - set(blockers))
    return found


def frontier_of(
    reading: Reading,
    terms: Sequence[Variable],
    anchors: Sequence[Variable],
    latents: Sequence[Variable],
) -> list[Variable]:
    """The last variables that are linear in `anchors`, before any scaling of their single entries.

    So the mean of a normal is one, and its standardised residual is not.
    """
    # Each linear variable, and the earliest of which it is an entrywise function.
    roots, found = {variable: variable for variable in anchors}, []
    degrees, used = reading.degrees(set(anchors)), depended_on(terms, [])
    varying = {*anchors, *latents}

    def degree_of(variable: Variable) -> int:
        return max((degrees[k] for k in reading.owners(variable)), default=CONSTANT)

    for node in filter(_passes_values, toposort(terms)):
        if varying.isdisjoint(node.inputs) or used.isdisjoint(node.outputs):
            continue
        varying.update(node.outputs)
        own = [roots[variable] for variable in node.inputs if variable in roots]
        for output in node.outputs if own else ():
            if (degree := degree_of(output)) == LINEAR and is_real(output):
                first, *more = {roots.get(v, v) for v in node.inputs if v in varying}
                is_alike = first.type.broadcastable == output.type.broadcastable
                roots[output] = first if operation(output) and is_alike and not more else output
            elif degree != CONSTANT:
                found += own
    return list(dict.fromkeys([*found, *(roots[term] for term in terms if term in roots)]))
