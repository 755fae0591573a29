"""A full Gaussian process: an `MvNormal`, or a Cholesky factor times standard normals."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Shape, Shape_i, SpecifyShape

from pymc_dmh.kernel.effects.records import Batch, PriorTerms
from pymc_dmh.model.effects.block import Block, Precision, safe_multiplier
from pymc_dmh.model.graphs.ops import as_tensor, is_if_else, is_scalar, operation, unwrapped
from pymc_dmh.model.graphs.parameters import ModelGraph

# A move multiplies matrices of this side. Past it, they take more memory than the model does.
MAX_POINTS = 1200
_ONE: TensorVariable = pt.constant(1.0, dtype="float64")


@dataclass
class Process(Block):
    """u is the value less `mean` if it is centred, and otherwise `factor` times the value.

    Its prior is no part of the graph in u, and nor is the value if it is not centred.
    """

    factor: TensorVariable
    # None if it is not centred.
    mean: TensorVariable | None = None
    # The scalar in `factor` by which the model multiplies only after taking the product.
    multiplier: TensorVariable = _ONE

    @property
    def form(self) -> str:
        return f"{'non-' * (self.mean is None)}centred Gaussian process"

    @property
    def spread(self) -> list[TensorVariable]:
        return [self.factor]

    def deviation(self) -> TensorVariable:
        value = as_tensor(self.value)
        return pt.dot(self.factor, value) if self.mean is None else value - self.mean

    def value_from(self, deviation: TensorVariable) -> TensorVariable:
        if self.mean is None:
            return pt.linalg.solve_triangular(self.factor, deviation, lower=True)
        return self.mean + deviation

    def log_prior(self, deviation: TensorVariable) -> TensorVariable:
        return pt.constant(0.0)

    def precision(self) -> Precision:
        none = np.empty(0, np.int64)
        return Precision(self.factor.ravel(), self.shape[0] ** 2, PriorTerms(none, none, none))

    def pulled_back(self) -> TensorVariable:
        """What the chain gives slopes in, in place of the factor: half of the covariance."""
        return pt.tril(_covariance_of(self.factor)).ravel()

    def batches(self) -> list[Batch]:
        return [Batch(self.places, "series")]

    def products_in(
        self, outputs: Sequence[Variable], deviation: TensorVariable
    ) -> dict[Variable, Variable]:
        """The model's products of its factor and the value, each with what it equals in u."""
        found: dict[Variable, Variable] = {}
        for product, _ in _products(outputs, self.value) if self.mean is None else ():
            own = (deviation / self.multiplier).astype(product.dtype)
            order = ["x" if is_one else 0 for is_one in product.type.broadcastable]
            found[product] = product.type.filter_variable(own.dimshuffle(order))
        return found


def non_centred(
    graph: ModelGraph, rv: TensorVariable, value: Variable, shape: tuple[int, ...]
) -> Process | None:
    """The block of standard normals whose one use is a product with a Cholesky factor."""
    products = list(_products(graph.expressions, value))
    if len(products) != 1 or (root := _cholesky_in(matrix := products[0][1])) is None:
        return None
    clients = _clients(graph.expressions)
    if len(_uses(value, clients)) != 1 or not graph.sources(root):
        return None
    # Where the factor fails there is no map, and the model may do without it just there.
    if _may_go_unused(graph, value):
        return None
    uses, multiplier = _uses(products[0][0], clients), _ONE
    if len(uses) == 1 and operation(uses[0]) == "Mul":
        others = [v for v in uses[0].owner.inputs if value not in graph.sources(v)]
        if others and all(map(is_scalar, others)):
            multiplier = safe_multiplier(pt.mul(1.0, *others).squeeze())
    return Process(rv, value, shape, multiplier * matrix, multiplier=multiplier)


def _covariance_of(factor: TensorVariable) -> TensorVariable:
    """The factor times its transpose, where it can be without a way through the factorisation."""
    node, kind = factor.owner, operation(factor)
    op = node and getattr(node.op, "core_op", node.op)
    if type(op).__name__ == "Cholesky" and op.lower:
        return node.inputs[0]
    if kind == "same" or isinstance(op, SpecifyShape):
        return _covariance_of(node.inputs[0])
    # Each other operand scales the rows.
    if kind == "Mul" and len(wide := [v for v in node.inputs if v.type.shape[1] != 1]) == 1:
        scales = pt.mul(1.0, *(v for v in node.inputs if v is not wide[0]))
        return _covariance_of(wide[0]) * (scales * scales.T)
    return pt.dot(factor, factor.T)


def _may_go_unused(graph: ModelGraph, value: Variable) -> bool:
    """Whether other variables decide if a branch with `value` in it is taken."""
    choices = (
        node for node in toposort(graph.expressions) if value in graph.sources(node.outputs[0])
    )
    deciding = (
        graph.sources(node.inputs[0])
        for node in choices
        if operation(node.outputs[0]) == "Switch" or is_if_else(node)
    )
    return any(sources and value not in sources for sources in deciding)


def _is_view(variable: Variable) -> bool:
    op = variable.owner and variable.owner.op
    return isinstance(op, DimShuffle | SpecifyShape) or operation(variable) == "same"


def _clients(outputs: Sequence[Variable]) -> dict[Variable, list[Variable]]:
    found = defaultdict(list)
    for node in toposort(outputs):
        for variable in node.inputs if not isinstance(node.op, Shape | Shape_i) else ():
            found[variable].append(node.outputs[0])
    return found


def _uses(variable: Variable, clients: dict[Variable, list[Variable]]) -> list[Variable]:
    """What is computed from the variable, or from its views."""
    own = clients[variable]
    return [use for one in own for use in (_uses(one, clients) if _is_view(one) else [one])]


def _products(
    outputs: Sequence[Variable], vector: Variable
) -> Iterator[tuple[TensorVariable, TensorVariable]]:
    """Each product of a matrix with `vector`, and that matrix as it would stand on the left."""
    views = {vector}
    for node in toposort(outputs):
        if _is_view(node.outputs[0]) and node.inputs[0] in views:
            views.add(node.outputs[0])
        elif isinstance(getattr(node.op, "core_op", node.op), Dot):
            (left, right), product = node.inputs, as_tensor(node.outputs[0])
            if (left in views) != (right in views) and product.type.broadcastable.count(False) == 1:
                matrix = unwrapped(as_tensor(right if left in views else left))
                if matrix.ndim == 2:
                    yield product, matrix.T if left in views else matrix


def _cholesky_in(matrix: Variable, is_transposed: bool = False) -> Variable | None:
    """The Cholesky factor that makes `matrix` lower triangular whatever its inputs are."""
    if matrix.owner is None or matrix.type.ndim != 2:
        return None
    op, inputs = matrix.owner.op, matrix.owner.inputs
    if _is_view(matrix):
        return _cholesky_in(inputs[0], is_transposed != (getattr(op, "new_order", ()) == (1, 0)))
    if operation(matrix) == "Mul":
        found = (_cholesky_in(factor, is_transposed) for factor in inputs)
        return next((one for one in found if one is not None), None)
    core = getattr(op, "core_op", op)
    is_cholesky = type(core).__name__ == "Cholesky" and type(core).__module__.startswith("pytensor")
    return matrix if is_cholesky and core.lower != is_transposed else None
