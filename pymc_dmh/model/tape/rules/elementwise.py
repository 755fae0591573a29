"""Elemwise and the scalar Ops, the loops inside PyTensor's gradients of special functions too."""

import functools

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.scalar import Composite
from pytensor.scalar.loop import ScalarLoop
from pytensor.tensor.elemwise import Elemwise

from pymc_dmh.model.tape.draft import Draft
from pymc_dmh.model.tape.instructions import USUAL_PASSES, Loop
from pymc_dmh.model.tape.merging import equal_rows
from pymc_dmh.model.tape.names import ONE, ZERO, Names, Uncovered, broadcast, compact
from pymc_dmh.model.tape.operations import REPEAT
from pymc_dmh.model.tape.rules import scalars
from pymc_dmh.model.tape.rules.reductions import summed
from pymc_dmh.model.tape.rules.rule import Computed, Rule, Site, Value, check_broadcast, names_of

# On data, an Elemwise's own `perform` would call Python for each entry of these.
_ON_DATA: dict[str, Value] = {
    "Add": lambda *terms: functools.reduce(np.add, terms),
    "Mul": lambda *factors: functools.reduce(np.multiply, factors),
    "Cast": lambda x: x,
    "Identity": lambda x: x,
    "Second": lambda like, x: np.broadcast_arrays(like, x)[1],
}
_MANY_ENTRIES = 100


def on_data(node: Apply, inputs: list[Value]) -> list[Value] | None:
    """The output of a common Elemwise of data, or None to leave it to the Op's own code."""
    if not isinstance(node.op, Elemwise):
        return None
    if (function := _ON_DATA.get(type(node.op.scalar_op).__name__)) is None:
        return None
    check_broadcast(node.inputs, [np.shape(x) for x in inputs])
    return [np.asarray(function(*(np.asarray(x, node.outputs[0].type.dtype) for x in inputs)))]


def is_slow_on_data(node: Apply, inputs: list[Value]) -> bool:
    """Whether the Op's own code would call Python for many entries, and its rule can stand in."""
    op = getattr(node.op, "scalar_op", None)
    is_known = type(op).__name__ in scalars.SCALARS and node.outputs[0].type.dtype == "float64"
    is_slow = isinstance(node.op, Elemwise) and not getattr(op, "nfunc_spec", None)
    return is_known and is_slow and max(map(np.size, inputs)) > _MANY_ENTRIES


def _elementwise(site: Site, *inputs: Value) -> list[Names]:
    operands = list(map(names_of, inputs))
    shapes = [operand.shape for operand in operands]
    if isinstance(site.op, Elemwise):
        check_broadcast(site.node.inputs, shapes)
        site = site._replace(op=site.op.scalar_op)
    shape = shapes[0] if len(set(shapes)) == 1 else np.broadcast_shapes(*shapes)
    if isinstance(site.op, ScalarLoop):
        results = _scalar_loop(site, operands)
    elif isinstance(site.op, Composite):
        given = zip(site.op.inputs, map(Computed, operands), strict=True)
        results = list(map(names_of, site.walk.within(given, site.op.outputs)))
    else:
        results = [_scalar(site, operands)]
    return [names if names.shape == shape else np.broadcast_to(names, shape) for names in results]


def _scalar(site: Site, operands: list[Names]) -> Names:
    name, dtype = type(site.op).__name__, np.dtype(site.node.outputs[0].type.dtype)
    if name == "Cast":
        return scalars.cast(site, operands[0], np.dtype(site.node.inputs[0].type.dtype), dtype)
    if dtype.kind == "b":
        name = {"Add": "OR", "Mul": "AND"}.get(name, name)
    function = scalars.SCALARS.get(name, scalars.LOGICAL.get(name) if dtype.kind == "b" else None)
    if function is None or (name == "Pow" and dtype.kind != "f" and not _is_whole_power(operands)):
        raise Uncovered(f"the tape has no instruction for {name} in {dtype}")
    # A graph in which a small integer could overflow does not come here: see `ambiguity.py`.
    return function(site, *operands)


def _is_whole_power(operands: list[Names]) -> bool:
    """A negative power of an integer is rounded, and not alike by every backend."""
    return bool((operands[1].view(np.float64) >= 0).all())


def _scalar_loop(site: Site, operands: list[Names]) -> list[Names]:
    """The rows take their passes together, and each stands still once it has ended."""
    op, operands = site.op, broadcast(*map(compact, operands))
    shape, (passes, *given) = operands[0].shape, (operand.ravel() for operand in operands)
    count = len(op.outputs) - op.is_while
    if not passes.size:
        return [operands[0]] * len(op.outputs)
    columns = [*given[:count], np.broadcast_to(ZERO, passes.shape), passes, *given[count:]]

    def one_pass(draft: Draft, rows: int) -> tuple[Names, Names]:
        inner = site._replace(walk=site.walk.onto(draft), draft=draft)
        state = draft.x.reshape(-1, rows)
        has_ended, left = state[count : count + 2]
        arguments = map(Computed, (*state[:count], *state[count + 2 :]))
        found = inner.walk.within(zip(op.inputs, arguments, strict=True), op.outputs)
        new = [*map(names_of, found), ZERO][: count + 1]
        goes_on = inner.less(ZERO, left)
        new.append(inner.select(new[-1], ZERO, inner.subtract(left, ONE)))
        olds = (*state[:count], has_ended, left)
        kept = [inner.select(goes_on, *pair) for pair in zip(new, olds, strict=True)]
        return summed(inner, inner.less(ZERO, kept[-1]), None), np.concatenate(kept)

    one_pass(trial := Draft(len(columns)), 1)
    # Scalar code with branches, which PyTensor cannot vectorise.
    site.draft.spend(passes.size, 2 * USUAL_PASSES * trial.compiled_work)
    merged, state = equal_rows(columns, 0.9), np.column_stack(columns)
    state = state[merged.leaders] if merged else state
    results = site.draft.append(REPEAT, [state], (len(state), len(columns)), Loop(one_pass))
    results = results[merged.cells] if merged else results
    return [column.reshape(shape) for column in results.T[: len(op.outputs)]]


RULES: dict[str, Rule] = {"Elemwise": _elementwise, "ScalarOp": _elementwise}
