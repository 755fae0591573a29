"""Reads PyTensor graphs, and evaluates small ones without compiling them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import FromFunctionOp, ViewOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import Subtensor

from pymc_dmh.kernel.glm.family import Unsupported

# Scalar Ops that are constant over whole regions.
PIECEWISE = (
    *("Switch", "Clip", "Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum"),
    *("Floor", "Ceil", "Trunc", "RoundHalfToEven", "RoundHalfAwayFromZero"),
)


class ModelGraph:
    """The parameters of a model's distributions, as plain tensors of its value variables."""

    def __init__(self, model: Any) -> None:
        self.model = model
        given = {rv: _parameters(rv) for rv in model.basic_RVs}
        wanted = [*(v for parameters in given.values() for v in parameters), *model.free_RVs]
        outputs = [as_tensor(v) for v in (*wanted, *model.potentials)]
        # All of them, and the potentials.
        self.expressions = model.replace_rvs_by_values(outputs)
        if any(hasattr(v.type, "dims") for v in (*model.basic_RVs, *model.potentials)):
            copied = FunctionGraph(outputs=self.expressions, copy_inputs=False)
            rewrite_graph(copied, ["lower_xtensor"], clone=False)
            self.expressions = list(copied.outputs)
        found = iter(self.expressions)
        self.parameters = {rv: [next(found) for _ in own] for rv, own in given.items()}
        # Each free variable, after its transform is undone.
        self.in_values = dict(zip(model.free_RVs, found, strict=False))
        self._sources: dict[Any, frozenset[Any]] = {v: frozenset([v]) for v in model.value_vars}

    def sources(self, variable: Any) -> frozenset[Any]:
        """The value variables that `variable` depends on. Data has none."""
        if variable not in self._sources:
            for node in toposort([variable], self._sources):
                found = frozenset().union(*(self._sources.get(v, ()) for v in node.inputs))
                self._sources.update(dict.fromkeys(node.outputs, found))
        return self._sources.get(variable, frozenset())

    def is_smooth(self, variable: Any) -> bool:
        """Whether no discrete variable, switch or clip lies between it and the free variables."""
        found = ancestors([variable], blockers=self.in_values.values())
        blockers = set(self.in_values.values())
        return not any(
            not _is_real(v) or (v not in blockers and operation(v) in PIECEWISE)
            for v in found
            if self.sources(v) and not _is_shape(v)
        )

    def varies_in_shape(self, variable: Any) -> bool:
        """Whether its shape may depend on the values of variables, as that of b[:k] does."""
        varying: set[Any] = set()
        resized: set[Any] = set()
        for node in toposort([variable]):
            if isinstance(node.op, Shape | Shape_i):
                varying.update(node.outputs if node.inputs[0] in resized else ())
                continue
            moving = [v for v in node.inputs if v in varying or (not v.owner and self.sources(v))]
            varying.update(node.outputs if moving else ())
            if any(v in resized for v in node.inputs) or any(_sets_shape(node, v) for v in moving):
                resized.update(v for v in node.outputs if None in getattr(v.type, "shape", [None]))
        return variable in resized


def _is_real(variable: Any) -> bool:
    return getattr(variable, "dtype", "").startswith("float")


def _is_shape(variable: Any) -> bool:
    return isinstance(variable.owner and variable.owner.op, Shape | Shape_i)


def _sets_shape(node: Any, given: Any) -> bool:
    if isinstance(node.op, Elemwise | DimShuffle):
        return False
    if operation(node.outputs[0]) == "gather":
        is_position = getattr(given, "dtype", "bool") != "bool" and is_dense(given)
        return given is not node.inputs[0] and not is_position
    return not _is_real(given) or type(node.op).__name__ in ("ARange", "Nonzero", "Unique")


def in_float64(variable: Any) -> Any:
    return pt.as_tensor(variable).astype("float64")


def as_tensor(variable: Any) -> Any:
    """Without the names that `pymc.dims` gives to dimensions."""
    return variable.values if hasattr(variable.type, "dims") else variable


def _parameters(rv: Any) -> list[Any]:
    op = rv.owner.op
    # A symbolic Op can tell its parameters from its size only if it has a signature.
    can_tell = hasattr(op, "dist_params") and getattr(op, "extended_signature", True)
    inputs = op.dist_params(rv.owner) if can_tell else rv.owner.inputs
    parameters = [variable for variable in inputs if hasattr(variable.type, "dtype")]
    return [_aligned(parameter, rv) for parameter in parameters]


def _aligned(parameter: Any, rv: Any) -> Any:
    """With its named dimensions where `rv` has them."""
    own, wanted = getattr(parameter.type, "dims", None), getattr(rv.type, "dims", ())
    if own is None or not set(own) <= set(wanted):
        return parameter
    return parameter.values.dimshuffle([own.index(d) if d in own else "x" for d in wanted])


def distribution_of(rv: Any) -> str | None:
    """The name of one of PyMC's or PyTensor's own random Ops. A user's could take any name."""
    op = rv.owner.op
    if hasattr(rv.type, "dims"):
        op = getattr(op, "core_op", None)
        if getattr(op, "ndim_supp", None) != 0:
            return None
    module = type(op).__module__
    is_theirs = module in ("pytensor.tensor.random.basic", "pymc.distributions.multivariate")
    return getattr(op, "name", None) if is_theirs else None


def has_foreign_op(outputs: list[Any]) -> bool:
    """Whether any of the graph's code is a user's, or another library's."""
    for node in toposort(outputs):
        op = getattr(node.op, "core_op", node.op)
        if _is_foreign(op) or _is_foreign(getattr(op, "scalar_op", op)):
            return True
        if isinstance(op, HasInnerGraph) and has_foreign_op(list(op.inner_outputs)):
            return True
    return False


def _is_foreign(op: Any) -> bool:
    # An OpFromGraph is no more than its graph, whoever defines its class.
    is_known = type(op).__module__.startswith(("pytensor.", "pymc.", "pymc_dmh."))
    return isinstance(op, FromFunctionOp) or not (is_known or isinstance(op, OpFromGraph))


def is_dense(variable: Any) -> bool:
    # The type of a sparse matrix is a subclass.
    return type(variable.type) is pt.TensorType


def is_scalar(variable: Any) -> bool:
    return all(variable.type.broadcastable)


def operation(variable: Any) -> str | None:
    """What made `variable`: a scalar Op's name, such as "Mul", or one of a few kinds of Op."""
    op = variable.owner and variable.owner.op
    if isinstance(op, Elemwise):
        if isinstance(op.scalar_op, ps.Identity):
            return "same"
        return type(op.scalar_op).__name__
    if isinstance(op, ViewOp) or type(op).__name__ == "TensorFromXTensor":
        return "same"
    if isinstance(op, DimShuffle | Subtensor | Reshape | SpecifyShape):
        return "rearrange"
    if type(op).__name__ in ("AdvancedSubtensor", "AdvancedSubtensor1"):
        return "gather"
    if isinstance(op.core_op if isinstance(op, Blockwise) else op, Dot):
        return "dot" if all(is_dense(v) and v.ndim == 2 for v in variable.owner.inputs) else None
    if "IncSubtensor" in type(op).__name__:
        return "set" if getattr(op, "set_instead_of_inc", False) else "increment"
    if type(op).__name__ == "CumOp":
        return "cumsum" if getattr(op, "mode", None) == "add" else None
    return {"Sum": "sum", "Join": "join", "MakeVector": "join", "Alloc": "repeat"}.get(
        type(op).__name__
    )


def moved_inputs(node: Any) -> list[Any]:
    """The inputs whose entries an Op only moves. Any others say where to."""
    if (kind := operation(node.outputs[0])) == "join":
        # PyTensor 2's Join takes its axis first.
        takes_axis = type(node.op).__name__ == "Join" and node.inputs[0].ndim == 0
        return node.inputs[takes_axis:]
    return node.inputs[: 2 if kind in ("set", "increment") else 1]


def unwrapped(variable: Any) -> Any:
    """Without the Ops of a Deterministic, and without leading axes of length 1."""
    while True:
        kind, op = operation(variable), variable.owner and variable.owner.op
        is_wrapper = kind == "same" or (isinstance(op, DimShuffle) and op.is_left_expand_dims)
        if not (is_wrapper and is_dense(variable.owner.inputs[0])):
            return variable
        variable = variable.owner.inputs[0]


def constant_number(variable: Any) -> float | None:
    variable = unwrapped(variable)
    return (
        float(variable.data.item())
        if isinstance(variable, Constant) and is_scalar(variable)
        else None
    )


class Values:
    """Evaluates graphs with NumPy, given the value variables, and remembers what it finds."""

    def __init__(self, given: Iterable[tuple[Any, Any]]) -> None:
        self._known = dict(given)

    def __getitem__(self, variable: Any) -> Any:
        if variable not in self._known and variable.owner:
            for node in toposort([variable], self._known):
                results = _run(node, [self[v] for v in node.inputs])
                self._known.update(zip(node.outputs, results, strict=True))
        if variable in self._known:
            return self._known[variable]
        if isinstance(variable, SharedVariable):
            return variable.container.storage[0]
        if isinstance(variable, Constant):
            return variable.data
        raise Unsupported

    def applied(self, node: Any, array: np.ndarray) -> np.ndarray:
        """The result of a node that only moves entries, with `array` for its first input."""
        return _run(node, [array, *(self[v] for v in node.inputs[1:])])[0]

    def with_inputs(self, node: Any, arrays: dict[Any, np.ndarray]) -> np.ndarray:
        """The same, with `arrays` for some of its inputs."""
        return _run(node, [arrays[v] if v in arrays else self[v] for v in node.inputs])[0]


def _run(node: Any, inputs: list[Any]) -> list[Any]:
    op = node.op
    if any(isinstance(variable.type, RandomType) for variable in node.inputs):
        raise Unsupported
    if isinstance(op, OpFromGraph):
        inner = Values(zip(op.inner_inputs, inputs, strict=True))
        return [inner[output] for output in op.inner_outputs]
    # A user's function may be costly or count its calls, and a loop would have to be compiled.
    if isinstance(op, HasInnerGraph) or _is_foreign(getattr(op, "core_op", op)):
        raise Unsupported
    if type(op).__name__ in ("TensorFromXTensor", "XTensorFromTensor"):
        return inputs
    if operation(node.outputs[0]) == "Cast":
        # Its own `perform` calls Python for each entry.
        return [np.asarray(inputs[0]).astype(node.outputs[0].dtype)]
    cells: list[list[Any]] = [[None] for _ in node.outputs]
    try:
        with np.errstate(all="ignore"):
            op.perform(node, inputs, cells)
    except Exception as error:
        # If the fault is the model's, its own graph will say so.
        raise Unsupported from error
    return [cell[0] for cell in cells]
