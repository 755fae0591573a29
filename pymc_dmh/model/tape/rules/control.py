"""Checks, branches and stacks, and the two Ops that bring data of their own."""

import math

import numpy as np

from pymc_dmh.kernel.tape.checks import FailedCheck
from pymc_dmh.model.tape.names import ONE, ZERO, Names, Uncovered, are_numbers, numbers, values_of
from pymc_dmh.model.tape.operations import CHECK, SWEEP
from pymc_dmh.model.tape.rules import scalars
from pymc_dmh.model.tape.rules.reductions import count_below
from pymc_dmh.model.tape.rules.rule import (
    Computed,
    Rule,
    Site,
    Value,
    check_broadcast,
    names_of,
    shape_of,
    value_from,
)
from pymc_dmh.model.tape.rules.scans import scan


def _holds(site: Site, conditions: tuple[Value, ...]) -> Names:
    holds = ONE
    for condition in map(names_of, conditions):
        holds = condition if holds is ONE else site.select(condition, holds, ZERO)
    return holds


def _asserted(site: Site, x: Value, *conditions: Value) -> Names:
    holds = _holds(site, conditions)
    if are_numbers(holds):
        if not values_of(holds):
            raise site.op.exc_type(site.op.msg)
    elif issubclass(FailedCheck, site.op.exc_type) or hasattr(site.op, "can_be_replaced_by_ninf"):
        site.draft.append(CHECK, [holds.reshape(1)], (1, 1), site.op.msg)
    else:
        raise Uncovered(f"the tape cannot raise the {site.op.exc_type.__name__} of {site.op}")
    return names_of(x)


def _checked_parameter(site: Site, logp: Value, *conditions: Value) -> Names:
    """Lower the check of a parameter as PyMC's own rewrites have it."""
    if not site.walk.check_bounds:
        return names_of(logp)
    if not site.op.can_be_replaced_by_ninf:
        return _asserted(site, logp, *conditions)
    return site.select(_holds(site, conditions), names_of(logp), numbers(-np.inf))


def _if_else(site: Site, condition: Value, *branches: Value) -> list[Names]:
    """Both branches are computed, so neither may be one that the condition keeps from failing."""
    half = len(branches) // 2
    pairs = [*zip(map(names_of, branches[:half]), map(names_of, branches[half:]), strict=True)]
    if site.draft.can_fail or any(a.shape != b.shape for a, b in pairs):
        raise Uncovered(f"the tape cannot skip a branch of {site.op}")
    return [site.select(condition.names, a, b) for a, b in pairs]


def blockwise(site: Site, *inputs: Value) -> list[Names]:
    """The core Op on each member of the stack in turn."""
    op, axes = site.node.op, site.node.op.batch_ndim(site.node)
    check_broadcast(site.node.inputs, batches := [shape_of(value)[:axes] for value in inputs])
    kinds = (variable.type for variable in site.node.inputs)
    core = op.core_op.make_node(*(kind.clone(shape=kind.shape[axes:])() for kind in kinds))
    batch = np.broadcast_shapes(*batches)
    if not 0 < math.prod(batch) < site.walk.nodes_left:
        raise Uncovered(f"the tape would run {op} slowly")
    stacks = [v.names if isinstance(v, Computed) else np.asarray(v) for v in inputs]
    stacks = [np.broadcast_to(stack, batch + stack.shape[axes:]) for stack in stacks]
    found = []
    for index in np.ndindex(batch):
        members = [
            value_from(stack[index], variable) if isinstance(value, Computed) else stack[index]
            for stack, value, variable in zip(stacks, inputs, core.inputs, strict=True)
        ]
        found.append(map(names_of, site.walk.lowered(core, members)))
    return [np.reshape(parts, batch + parts[0].shape) for parts in zip(*found, strict=True)]


def _spline(site: Site, given: Value) -> Names:
    """`pm.Interpolated`'s density, which is zero outside its points."""
    spline, x = site.op.spline, names_of(given)
    if spline.ext != 1:
        raise Uncovered(f"the tape has no instruction for {site.op}")
    knots = spline.get_knots()
    # Each piece as its Taylor series at its left end, from the highest power down.
    powers = range(len(spline.get_coeffs()) - len(knots) + 1, -1, -1)
    coefficients = [spline(knots[:-1], nu=k) / math.factorial(k) for k in powers]
    piece = count_below(site, numbers(knots[1:-1]), x, inclusive=True)
    offset, total = site.subtract(x, site.draft.take(numbers(knots), piece)), None
    for row in coefficients:
        own = site.draft.take(numbers(row), piece)
        total = own if total is None else site.add(site.multiply(total, offset), own)
    outside = site.less(x, numbers(knots[0])), site.less(numbers(knots[-1]), x)
    return site.select(scalars.maximum(site, *outside), ZERO, np.asarray(total))


def _sweep(site: Site, inputs: Value, cell: Value) -> list[Names]:
    """`cell` holds the address and the size of the likelihood's table."""
    names = names_of(inputs)
    (results,) = site.draft.append(SWEEP, [names[None]], (1, names.size + 1), cell)
    return [results[-1], results[:-1]]


RULES: dict[str, Rule] = {
    "CheckAndRaise": _asserted,
    "CheckParameterValue": _checked_parameter,
    "IfElse": _if_else,
    "Scan": scan,
    "SplineWrapper": _spline,
    "GlmLogp": _sweep,
}
