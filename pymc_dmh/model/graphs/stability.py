"""The rewrites by which PyTensor keeps a graph's values right far into the tails."""

import sys
from collections.abc import Sequence
from typing import Any

import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import optdb
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.tensor.basic import Alloc
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.rewriting.shape import ShapeFeature

from pymc_dmh.model.graphs.ops import name_pullback_for_pytensor_2, op_name, operation, without_dims

# PyTensor makes these only late in compiling, which the tape never comes to. Without them, the logp
# of a Beta is NaN where its value rounds to 1. The first few restore the forms that the rest match.
_LATE = (
    *("local_mul_specialize", "local_add_neg_to_sub", "local_pow_specialize", "local_mul_to_sqr"),
    *("local_alloc_unary", "local_elemwise_alloc", "topo_constant_folding", "local_useless_switch"),
    *("log1p_neg_sigmoid", "local_1msigmoid", "local_sigmoid_logit", "local_logit_sigmoid"),
    *("local_exp_log", "local_exp_log_nan_switch", "local_expm1", "local_log1p", "local_log_div"),
    *("local_mul_exp_to_exp_add", "local_log_sqrt_sqr", "local_log_sqrt"),
    *("local_one_minus_erf", "local_one_minus_erfc", "local_one_plus_erf", "local_log_erfc"),
    *("local_log_add_exp", "local_logsoftmax", "local_log_prod_to_sum_log"),
)
# PyTensor 2 would take the shape of a rewritten `Alloc` from the old one, and never finish.
_NEEDS_SHAPES = pytensor.__version__.startswith("2.")


_ONE = pt.constant(1.0, dtype="float32")
# PyTensor 2 and 3 keep it in different modules.
_SLogDet: Any = vars(sys.modules[pt.linalg.slogdet.__module__])["SLogDet"]


class LogDeterminant(_SLogDet):
    """PyTensor's Op, with the gradient that it lacks. By way of `det`, that would overflow."""

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False, True]]

    def pullback(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list[Variable]:
        return [cotangents[1] * pt.transpose(pt.linalg.inv(inputs[0]))]


name_pullback_for_pytensor_2(LogDeterminant)


def _log_of_factor(factor: Variable) -> tuple[Any, Any] | None:
    """The log of the magnitude of a determinant or a sum of exponentials, and its sign."""
    if (node := factor.owner) is None:
        return None
    kind = operation(factor) or op_name(node)
    if kind in ("Abs", "DimShuffle") and (found := _log_of_factor(node.inputs[0])):
        if kind == "Abs":
            return found[0], _ONE
        return node.op(found[0]), found[1] if found[1] is _ONE else node.op(found[1])
    if kind == "Det":
        sign, size = Blockwise(LogDeterminant()).make_node(node.inputs[0]).outputs
        return size, disconnected_grad(sign)
    if kind == "Sum" and operation(node.inputs[0]) == "Exp":
        return _log_sum_exp(node.inputs[0].owner.inputs[0], node.op.axis), _ONE
    return None


def _log_sum_exp(terms: Any, axis: tuple[int, ...] | None) -> Variable:
    """PyTensor 2's own is the plain form, which only an earlier rewrite makes stable."""
    largest = disconnected_grad(terms.max(axis, keepdims=True))
    shift = pt.switch(pt.isinf(largest), 0, largest)
    return pt.log(pt.exp(terms - shift).sum(axis)) + shift.sum(axis)


@node_rewriter([pt.log])
def _log_of_product(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """PyTensor finds these only late, when the gradient has been taken through the plain form."""
    (inner,), (old,) = node.inputs, node.outputs
    kind = operation(inner)
    factors = inner.owner.inputs if kind in ("Mul", "TrueDiv") else [inner]
    # A determinant keeps its sign among the other factors, where another may cancel it.
    logs = [_log_of_factor(factor) for factor in factors]
    if all(found is None for found in logs):
        return None
    combine = {"Mul": pt.mul, "TrueDiv": pt.true_div}.get(kind or "", pt.identity)
    pairs = (found or (0.0, factor) for found, factor in zip(logs, factors, strict=True))
    sizes, rest = zip(*pairs, strict=True)
    new = (pt.sub if kind == "TrueDiv" else pt.add)(*sizes) + pt.log(combine(*rest))
    return [old.type.filter_variable(new.astype(old.type.dtype))]


_LOGARITHMS = in2out(_log_of_product, ignore_newtrees=True)


def stabilised(outputs: Sequence[Variable]) -> list[Variable]:
    """A rewritten copy, which is ready to be differentiated or lowered."""
    copied = clone_replace(without_dims(list(outputs)))
    graph = FunctionGraph(outputs=rewrite_pregrad(copied), clone=False)
    _LOGARITHMS.rewrite(graph)
    if _NEEDS_SHAPES and any(isinstance(node.op, Alloc) for node in graph.apply_nodes):
        graph.attach_feature(ShapeFeature())
    optdb["specialize"].query(RewriteDatabaseQuery(include=_LATE)).rewrite(graph)
    return list(graph.outputs)
