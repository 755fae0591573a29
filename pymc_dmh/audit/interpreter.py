"""Runs a PyTensor graph as it stands, node by node in NumPy.

The audit's reference runs on this, so it shares no code with the shortcuts, and compiles nothing.
"""

import functools
from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import Elemwise

Computation = Callable[..., Sequence[Any]]

# For these, an Op's own `perform` would call Python for each entry.
_ELEMENTWISE: dict[str, Any] = {
    "Add": lambda *terms: functools.reduce(np.add, terms),
    "Mul": lambda *factors: functools.reduce(np.multiply, factors),
    "Cast": lambda x: x,
    "Identity": lambda x: x,
    "Second": lambda like, x: np.broadcast_arrays(like, x)[1],
    "Clip": lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    "Softplus": lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    "Log1mexp": lambda x: np.where(x < -0.7, np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
}
# A value of the data alone is kept from call to call if it has at most this many bytes.
_MAX_KEPT_BYTES = 2**20


class Interpreter:
    """A function of `inputs`, which reads any shared variables at each call."""

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self._inputs, self._outputs = list(inputs), list(outputs)
        roots: list[Any] = [
            v for v in ancestors(outputs, inputs) if v.owner is None and v not in inputs
        ]
        self._known: dict[Variable, Any] = {v: v.data for v in roots if isinstance(v, Constant)}
        self._shared = [v for v in roots if v not in self._known]
        nodes = list(toposort(outputs, inputs))
        last_uses = {v: node for node in nodes for v in node.inputs if v not in self._outputs}
        self._program = [
            (node, _operation(node), {v for v in node.inputs if last_uses.get(v) is node})
            for node in nodes
        ]
        self._has_run = False

    def __call__(self, *arguments: Any) -> list[Any]:
        found = self.outcomes(*arguments)
        for error in (one for one in found if isinstance(one, Exception)):
            raise error
        return found

    def outcomes(self, *arguments: Any) -> list[Any]:
        """Each output, or the error that stands in its way. An `ifelse` may pass an error by."""
        values = self._known | dict(zip(self._inputs, arguments, strict=True))
        values |= {
            variable: _unmasked(variable.get_value(borrow=True)) for variable in self._shared
        }
        has_failed = False
        for node, operation, used_up in self._program:
            inputs = [values[variable] for variable in node.inputs]
            try:
                for value in inputs[: 1 if operation is _branch else None] if has_failed else ():
                    if isinstance(value, Exception):
                        raise value
                results = operation(*inputs)
            except Exception as error:
                results, has_failed = [error.with_traceback(None)] * len(node.outputs), True
            values.update(zip(node.outputs, results, strict=True))
            if not (self._has_run or has_failed) and all(v in self._known for v in node.inputs):
                small = all(getattr(r, "nbytes", 0) <= _MAX_KEPT_BYTES for r in results)
                self._known.update(zip(node.outputs, results, strict=True) if small else ())
            for variable in used_up:
                del values[variable]
        if not self._has_run:
            self._program = [
                step for step in self._program if step[0].outputs[0] not in self._known
            ]
            self._has_run = True
        return [values[variable] for variable in self._outputs]


def _branch(condition: Any, *branches: Any) -> Sequence[Any]:
    return branches[: len(branches) // 2] if condition else branches[len(branches) // 2 :]


def _unmasked(value: Any) -> Any:
    return value.data if np.ma.isMaskedArray(value) else value


def _operation(node: Apply) -> Computation:
    op = node.op
    if isinstance(op, OpFromGraph):
        return Interpreter(op.inner_inputs, op.inner_outputs)
    if isinstance(op, Scan):
        return _Loop(op)
    if type(op).__name__ == "IfElse":
        return _branch
    if isinstance(op, Elemwise) and type(op.scalar_op).__module__.startswith("pytensor."):
        function, dtype = _ELEMENTWISE.get(type(op.scalar_op).__name__), node.outputs[0].type.dtype
        if function is not None:
            return lambda *inputs: [np.asarray(function(*[np.asarray(x, dtype) for x in inputs]))]
        name, arity, results = getattr(op.scalar_op, "nfunc_spec", None) or ("", 0, 0)
        is_real = all(v.type.dtype in ("float64", "bool") for v in (*node.inputs, *node.outputs))
        if is_real and (arity, results) == (len(node.inputs), 1) and "." not in name:
            # The Op's own `perform` calls the same function, with checks that take far longer.
            ufunc = getattr(np, name)
            return lambda *inputs: [np.asarray(ufunc(*inputs), dtype)]
    op.prepare_node(node, None, None, "py")
    return functools.partial(_perform, node)


def _perform(node: Apply, *inputs: Any) -> list[Any]:
    """The outputs of a node, by its Op's own Python code."""
    cells: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, inputs, cells)
    return [cell[0] for cell in cells]


class _Loop:
    """Runs a `scan`, which has no plain `perform`."""

    def __init__(self, op: Scan) -> None:
        self._info, self._body = op.info, Interpreter(op.inner_inputs, op.inner_outputs)

    def __call__(self, steps: int, *inputs: Any) -> list[Any]:
        info, rest = self._info, iter(inputs)
        sequences = list(islice(rest, info.n_seqs))
        histories = [np.array(history) for history in islice(rest, len(info.tap_array))]
        carried = list(islice(rest, info.n_untraced_sit_sot))
        traces: list[list[Any]] = [[] for _ in islice(rest, info.n_nit_sot)]
        out_lags = [*info.mit_mot_out_slices, *[[0]] * (len(histories) - info.n_mit_mot)]
        read, written = (
            [
                (history, tap - min(first))
                for history, first, taps in zip(histories, info.tap_array, own, strict=True)
                for tap in taps
            ]
            for own in (info.tap_array, out_lags)
        )
        constants = list(rest)
        for now in range(steps):
            given = [sequence[now, ...] for sequence in sequences]
            given += [history[now + lag, ...].copy() for history, lag in read]
            found = iter(self._body(*given, *carried, *constants))
            for history, lag in written:
                history[now + lag] = next(found)
            for trace in traces:
                trace.append(next(found))
            carried = list(islice(found, len(carried)))
            if next(found, False):
                # Its `until` ends it, and cuts what it returns.
                histories = [history[: now + 1 - steps or None] for history in histories]
                break
        return [*histories, *map(np.array, traces), *carried]
