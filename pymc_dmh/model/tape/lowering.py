"""Walks a graph, and has the rule for each Op write its instructions.

Whatever depends on data alone is computed on the way, by the Op's own NumPy code.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i

from pymc_dmh.model.graphs.data import held_by
from pymc_dmh.model.graphs.ops import (
    branch_of,
    inferred_shape,
    is_drawn,
    is_foreign,
    is_if_else,
    is_random,
)
from pymc_dmh.model.tape.draft import Draft
from pymc_dmh.model.tape.names import Uncovered
from pymc_dmh.model.tape.rules import (
    control,
    elementwise,
    linear_algebra,
    moves,
    reductions,
    scalars,
)
from pymc_dmh.model.tape.rules.rule import (
    Computed,
    Rule,
    Site,
    Value,
    data_of,
    shape_of,
    value_from,
)

_RULES: dict[str, Rule] = {
    **control.RULES,
    **elementwise.RULES,
    **linear_algebra.RULES,
    **moves.RULES,
    **reductions.RULES,
}
# Even on data alone these have no plain `perform`, or one that differs from the compiled code.
_NEVER_PERFORMED = ("IfElse", "LazyIfElse", "CheckParameterValue", "AllocEmpty", "GlmLogp")
# These add up entries, and only then give the result its type.
_ACCUMULATING = (
    *("Sum", "Prod", "Dot", "Convolve1d"),
    *("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"),
)
_BASES = {"TypeCastingOp", "ViewOp", "CheckAndRaise", "ScalarOp"}
# A node takes some 50 µs to lower, so this many take about a second.
MAX_NODES = 20_000


class Lowering:
    """`given` has the values of the graph's inputs. Any other shared variable is read as data."""

    def __init__(self, draft: Draft, given: Mapping[Variable, Value]) -> None:
        self.draft, self.check_bounds = draft, True
        # Whether what is lowered from now on is a gradient, in which 0 · inf is 0.
        self.in_slopes = False
        # The shared variables whose values the draft holds.
        self.folded: list[SharedVariable] = []
        self.nodes_left = MAX_NODES
        self._values = dict(given)

    def onto(self, draft: Draft) -> "Lowering":
        """A walk of its own, for the body of a loop."""
        return Lowering(draft, {})

    def within(
        self, given: Iterable[tuple[Variable, Value]], outputs: Sequence[Variable]
    ) -> list[Value]:
        """The `outputs` of an inner graph, from its inputs."""
        outer, self._values = self._values, dict(given)
        try:
            return [self.value_of(output) for output in outputs]
        finally:
            self._values = outer

    def value_of(self, wanted: Variable) -> Value:
        values, stack = self._values, [wanted]
        while stack:
            if (variable := stack[-1]) in values:
                stack.pop()
            elif (node := variable.owner) is None:
                values[variable] = self._data(variable)
            elif isinstance(node.op, Shape | Shape_i) and node.inputs[0] not in values:
                values[variable] = self._shape(node)
            elif (taken := self._taken(node)) is not None:
                if missing := [v for v in taken if v not in values]:
                    stack += missing
                else:
                    values.update(zip(node.outputs, map(values.get, taken), strict=True))
            elif missing := [v for v in node.inputs if v not in values]:
                stack += missing[::-1]
            else:
                results = self.lowered(node, [values[v] for v in node.inputs])
                values.update(zip(node.outputs, results, strict=True))
        return values[wanted]

    def _taken(self, node: Apply) -> Sequence[Variable] | None:
        """The inputs that an `ifelse` needs: its condition and, if that is data, the branch."""
        if not is_if_else(node):
            return None
        if (condition := node.inputs[0]) not in self._values:
            return [condition]
        truth = self._values[condition]
        return None if isinstance(truth, Computed) else branch_of(node.inputs, bool(truth))

    def _data(self, variable: Variable) -> Value:
        if isinstance(variable, Constant):
            return variable.data
        if not isinstance(variable, SharedVariable) or isinstance(variable.type, RandomType):
            raise Uncovered("it draws random numbers")
        self.folded.append(variable)
        return held_by(variable)

    def _shape(self, node: Apply) -> Value:
        """A tensor's shape, found without the tensor if possible, which may be large or random."""
        (tensor,), shape = node.inputs, node.inputs[0].type.shape
        if None in shape and is_drawn(tensor):
            if is_random(lengths := inferred_shape(tensor)):
                raise Uncovered("it draws random numbers")
            shape = data_of(self.value_of(lengths))
        elif None in shape:
            shape = shape_of(self.value_of(tensor))
        return np.array(shape[node.op.i] if isinstance(node.op, Shape_i) else shape, np.int64)

    def lowered(self, node: Apply, inputs: list[Value]) -> list[Value]:
        """The values of a node's outputs."""
        self.nodes_left -= 1
        if self.nodes_left < 0:
            raise Uncovered("its graph is too long to run well on the tape")
        op, name = node.op, type(node.op).__name__
        if isinstance(op, OpFromGraph):
            return self.within(zip(op.inner_inputs, inputs, strict=True), op.inner_outputs)
        core = op.core_op if isinstance(op, Blockwise) else op
        if is_foreign(core) or is_foreign(getattr(core, "scalar_op", core)):
            raise _no_rule(op)
        is_data = not any(isinstance(value, Computed) for value in inputs)
        if is_data and name not in _NEVER_PERFORMED and not isinstance(core, HasInnerGraph):
            if found := elementwise.on_data(node, inputs):
                return found
            if not elementwise.is_slow_on_data(node, inputs):
                return _performed(node, inputs)
        rule = _rule_for(core)
        if isinstance(op, Blockwise) and rule not in linear_algebra.BATCHED:
            rule = control.blockwise
        if rule is None:
            raise _no_rule(op)
        for value in inputs:
            # So far it may be a view, of which the rule would make a copy.
            self.draft.allow(value.names.size if isinstance(value, Computed) else 0)
        names = rule(site := Site(self, self.draft, node, core), *inputs)
        results = names if isinstance(names, list) else [names]
        if type(core).__name__ in _ACCUMULATING:
            dtype = np.dtype(node.outputs[0].type.dtype)
            results = [scalars.accumulated(site, results[0], dtype)]
        return list(map(value_from, results, node.outputs))


def _rule_for(op: Op) -> Rule | None:
    """A subclass may compute something else, so only these few take the rule of their base."""
    if (rule := _RULES.get(type(op).__name__)) is None:
        bases = {kind.__name__ for kind in type(op).__mro__} & _BASES
        return _RULES[min(bases)] if bases else None
    return rule


def _no_rule(op: Op) -> Uncovered:
    return Uncovered(f"the tape has no instruction for {op}")


def _performed(node: Apply, inputs: list[Value]) -> list[Value]:
    cells: list[list[Value]] = [[None] for _ in node.outputs]
    node.op.prepare_node(node, None, None, "py")
    node.op.perform(node, inputs, cells)
    return [cell[0] for cell in cells]
