"""Finds what PyTensor's backends compute differently, and only PyMC's own choice can settle.

Numba counts a sum of truths and widens small integers, where C keeps the declared type. And the
sign of an eigenvector turns on the last bit of its matrix.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors, toposort

from pymc_dmh.base.unsupported import Unsupported
from pymc_dmh.model.graphs.ops import is_real, op_name, operation, without_dims
from pymc_dmh.model.tape.values import Given, Values, trial_points

_ARITHMETIC: dict[str | None, Callable[..., np.ndarray]] = {
    "Add": lambda *terms: np.asarray(sum(terms)),
    "Mul": lambda *factors: np.asarray(math.prod(factors)),
    "Sub": np.subtract,
    "Neg": np.negative,
    "Sqr": np.square,
    "Abs": np.abs,
    "Pow": np.power,
}
# Each entry of the result is one of an input's.
_CHOOSING = ("Switch", "Second", "Maximum", "Minimum", "Clip", "same")
_MOVING = ("DimShuffle", "Reshape", "Alloc", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
# The least and the greatest that a variable can hold, or None if nothing suggests an overflow.
Range = tuple[float, float] | None


def ambiguity_in(outputs: Sequence[Variable], point: Given) -> str | None:
    """What makes `outputs` depend on the backend under today's data, to follow "since"."""
    tensors = without_dims(outputs)
    if _Integers(point).overflow_in(tensors):
        return "it adds truths or overflows small integers, on which PyTensor's backends disagree"
    if _depends_on_signs(tensors, point):
        return "it depends on the signs of eigenvectors, which only PyMC's own code gives alike"
    return None


def _limits(variable: Variable) -> Range:
    """The range of the variable's type, if that is narrower than the backends' widest."""
    dtype = np.dtype(getattr(variable.type, "dtype", float))
    if dtype.kind == "b":
        return 0, 1
    is_narrow = dtype.kind in "iu" and dtype != np.int64
    return (np.iinfo(dtype).min, np.iinfo(dtype).max) if is_narrow else None


class _Integers:
    """Follows truths and small integers: exactly where they are data, and otherwise by range."""

    def __init__(self, point: Given, inner_inputs: Sequence[Variable] = ()) -> None:
        self._values, self._varying = Values(point), {*point, *inner_inputs}
        self._ranges: dict[Variable, Range] = {
            v: (0, 1) if _limits(v) == (0, 1) else None for v in inner_inputs
        }

    def overflow_in(self, outputs: Sequence[Variable]) -> bool:
        for node in toposort(outputs):
            op, output = getattr(node.op, "core_op", node.op), node.outputs[0]
            has_body = isinstance(op, HasInnerGraph)
            if has_body and _Integers({}, op.inner_inputs).overflow_in(op.inner_outputs):
                return True
            if not self._varying.isdisjoint(node.inputs):
                self._varying.update(node.outputs)
            if (limits := _limits(output)) is None:
                continue
            # Numba refuses to add floats here, and the others round each term. C counts truths.
            if "IncSubtensor" in op_name(node) and (is_real(node.inputs[1]) or limits == (0, 1)):
                if not node.op.set_instead_of_inc:  # type: ignore[attr-defined]
                    return True
            elif operation(output) in _ARITHMETIC or op_name(node) == "CumOp":
                self._ranges[output] = found = self._unwrapped_range(node)
                if found and not limits[0] <= found[0] <= found[1] <= limits[1]:
                    return True
        return False

    def _data(self, variable: Variable) -> np.ndarray | None:
        try:
            return None if variable in self._varying else np.asarray(self._values[variable], float)
        except Unsupported:
            return None

    def _range(self, variable: Variable) -> Range:
        if variable in self._ranges:
            return self._ranges[variable]
        if (data := self._data(variable)) is not None:
            return data.min(initial=0), data.max(initial=0)
        node, kind = variable.owner, operation(variable)
        if node and (kind in _CHOOSING or op_name(node) in _MOVING):
            sources = node.inputs[kind in ("Switch", "Second") :] if kind else node.inputs[:1]
            ends = [end for source in sources for end in self._range(source) or ()]
            found = (min(ends), max(ends)) if ends else None
        elif kind == "Cast" and _limits(node.inputs[0]):
            found = self._range(node.inputs[0])
        else:
            # No variable of a model comes near the limits of 32 bits.
            found = _limits(variable) if np.dtype(variable.type.dtype).itemsize < 4 else None
        return self._ranges.setdefault(variable, found)

    def _unwrapped_range(self, node: Apply) -> Range:
        data = list(map(self._data, node.inputs))
        function = _ARITHMETIC.get(operation(node.outputs[0]))
        with np.errstate(all="ignore"):
            if all(one is not None for one in data):
                running = np.cumsum if getattr(node.op, "mode", "") == "add" else np.cumprod
                found = function(*data) if function else running(*data, node.op.axis)  # type: ignore
            elif None in (ranges := list(map(self._range, node.inputs))):
                return None
            elif function is None:
                return -math.inf, math.inf
            else:
                found = function(*np.array(list(itertools.product(*ranges)), float).T)  # type: ignore
        return found.min(initial=0), found.max(initial=0)


def _eigenvectors(outputs: Sequence[Variable]) -> list[Variable]:
    found = (v for v in ancestors(outputs) if v.owner and v.index == 1)
    return [variable for variable in found if op_name(variable.owner) == "Eigh"]


def _depends_on_signs(outputs: Sequence[Variable], start: Given) -> bool:
    inner = (node.op for node in toposort(outputs) if isinstance(node.op, HasInnerGraph))
    if any(_eigenvectors(op.inner_outputs) for op in inner):
        return True
    if not (vectors := _eigenvectors(outputs)):
        return False
    values = Values(point := next(trial_points(start)))
    behind = [output for output in outputs if _eigenvectors([output])]
    try:
        # Unlike turning all, turning every other one is no symmetry of a model by chance.
        turned = {v: values[v] * (-1.0) ** np.arange(1, 1 + values[v].shape[-1]) for v in vectors}
        eigenvalues = (v.owner.outputs[0] for v in vectors)
        others = Values({**point, **turned, **{w: values[w] for w in eigenvalues}})
        return not all(np.allclose(values[v], others[v], 1e-9, 0) for v in behind)
    except Unsupported:
        return True
