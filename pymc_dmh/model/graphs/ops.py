"""Questions about single variables and Ops of a PyTensor graph."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import FromFunctionOp, ViewOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.type import RandomType

# Scalar Ops that are constant over whole regions.
PIECEWISE = (
    *("Switch", "Clip", "Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum"),
    *("Floor", "Ceil", "Trunc", "RoundHalfToEven", "RoundHalfAwayFromZero"),
)


def in_float64(variable: Variable | float) -> TensorVariable:
    return pt.as_tensor(variable).astype("float64")


def as_tensor(variable: Variable) -> TensorVariable:
    """The variable without the names that `pymc.dims` gives to dimensions."""
    return variable.values if hasattr(variable.type, "dims") else variable  # type: ignore


def has_dims(outputs: Sequence[Variable]) -> bool:
    return any(hasattr(variable.type, "dims") for variable in ancestors(outputs))


def without_dims(outputs: Sequence[Variable]) -> list[TensorVariable]:
    """A graph of `pymc.dims` as plain tensors, since its own Ops cannot be run."""
    tensors = list(map(as_tensor, outputs))
    if not has_dims(tensors):
        return tensors
    return cast(list[TensorVariable], rewrite_graph(clone_replace(tensors), ["lower_xtensor"]))


def has_foreign_op(outputs: Sequence[Variable]) -> bool:
    """Whether any of the graph's code is a user's, or another library's."""
    for node in toposort(outputs):
        op = getattr(node.op, "core_op", node.op)
        if is_foreign(op) or is_foreign(getattr(op, "scalar_op", op)):
            return True
        if isinstance(op, HasInnerGraph) and has_foreign_op(op.inner_outputs):
            return True
    return False


def is_foreign(op: Op) -> bool:
    # An OpFromGraph is no more than its graph, whoever defines its class.
    is_known = type(op).__module__.startswith(("pytensor.", "pymc.", "pymc_dmh."))
    return isinstance(op, FromFunctionOp) or not (is_known or isinstance(op, OpFromGraph))


def is_drawn(variable: Variable) -> bool:
    """Whether the Op that makes it draws random numbers."""
    inputs = variable.owner.inputs if variable.owner else ()
    return any(isinstance(given.type, RandomType) for given in inputs)


def is_random(variable: Variable) -> bool:
    return any(map(is_drawn, ancestors([variable])))


def inferred_shape(variable: Variable) -> TensorVariable:
    """The variable's shape from those of its inputs, as far as PyTensor can infer it."""
    copied = clone_replace([as_tensor(variable).shape])
    return cast(list[TensorVariable], rewrite_graph(copied, ["ShapeOpt", "canonicalize"]))[0]


def is_dense(variable: Variable) -> bool:
    # The type of a sparse matrix is a subclass.
    return type(variable.type) is pt.TensorType


def is_real(variable: Variable) -> bool:
    return getattr(variable.type, "dtype", "").startswith("float")


def is_scalar(variable: Variable) -> bool:
    return all(variable.type.broadcastable)


def operation(variable: Variable) -> str | None:
    """The name of the entrywise Op that made `variable`, such as "Mul", or "same" for a copy."""
    op = variable.owner and variable.owner.op
    if isinstance(op, Elemwise):
        return "same" if isinstance(op.scalar_op, ps.Identity) else type(op.scalar_op).__name__
    return "same" if isinstance(op, ViewOp) or type(op).__name__ == "TensorFromXTensor" else None


def unwrapped(variable: TensorVariable) -> TensorVariable:
    """The variable without the Ops of a Deterministic, and without leading axes of length 1."""
    while True:
        kind, op = operation(variable), variable.owner and variable.owner.op
        is_wrapper = kind == "same" or (isinstance(op, DimShuffle) and op.is_left_expand_dims)
        if not (is_wrapper and is_dense(variable.owner.inputs[0])):
            return variable
        variable = variable.owner.inputs[0]


def constant_number(variable: TensorVariable) -> float | None:
    bare = unwrapped(variable)
    return float(bare.data.item()) if isinstance(bare, Constant) and is_scalar(bare) else None


def is_if_else(node: Apply) -> bool:
    return type(node.op).__name__ == "IfElse"


def branch_of(inputs: Sequence[Variable], truth: bool) -> Sequence[Variable]:
    """The inputs of an `ifelse` that it returns."""
    middle = 1 + len(inputs) // 2
    return inputs[1:middle] if truth else inputs[middle:]


def rebuilt(
    outputs: Sequence[Variable],
    replace: Callable[[Apply, list[Variable]], Sequence[Variable] | None],
) -> list[Any]:
    """The graph with what `replace` makes of each node and its new inputs, where not None."""
    new: dict[Variable, Variable] = {}
    for node in toposort(outputs):
        inputs = [new.get(variable, variable) for variable in node.inputs]
        found = replace(node, inputs)
        if found is None and any(a is not b for a, b in zip(inputs, node.inputs, strict=True)):
            found = node.clone_with_new_inputs(inputs, strict=False).outputs
        if found is not None:
            new.update(zip(node.outputs, found, strict=True))
    return [new.get(variable, variable) for variable in outputs]


def name_pullback_for_pytensor_2(kind: Any) -> None:
    """Give an Op's `pullback` its old name, which PyTensor 3 warns of."""
    if not hasattr(Op, "pullback"):
        kind.L_op = kind.pullback


def op_name(node: Apply) -> str:
    """The class of its Op, or of the one that it repeats over a batch."""
    return type(getattr(node.op, "core_op", node.op)).__name__
