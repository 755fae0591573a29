"""The rewrites by which PyTensor keeps a graph's values right far into the tails."""

from collections.abc import Sequence

import pytensor
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import optdb
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.tensor.basic import Alloc
from pytensor.tensor.rewriting.shape import ShapeFeature

from pymc_dmh.model.graphs.ops import without_dims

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


def stabilised(outputs: Sequence[Variable]) -> list[Variable]:
    """A rewritten copy, which is ready to be differentiated or lowered."""
    copied = clone_replace(without_dims(list(outputs)))
    graph = FunctionGraph(outputs=rewrite_pregrad(copied), clone=False)
    if _NEEDS_SHAPES and any(isinstance(node.op, Alloc) for node in graph.apply_nodes):
        graph.attach_feature(ShapeFeature())
    optdb["specialize"].query(RewriteDatabaseQuery(include=_LATE)).rewrite(graph)
    return list(graph.outputs)
