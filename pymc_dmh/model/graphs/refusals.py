"""Refuses a graph that draws random numbers, or has an index out of bounds."""

from collections.abc import Sequence
from typing import cast

import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.type import RandomType

from pymc_dmh.kernel.glm.family import Unsupported
from pymc_dmh.model.graphs.ops import as_tensor
from pymc_dmh.model.tape.values import Values

_REMEDIES = {
    "Simulator": "It comes from pm.Simulator, which needs pm.sample_smc.",
    "Minibatch": "It comes from pm.Minibatch: pass all of the data, or use pm.fit.",
}
_OTHERWISE = (
    "Its graph holds a random variable that the model does not know, such as the result of "
    "`.dist()`. Give that a name in the model, or replace it by fixed draws."
)


def check_indices(outputs: Sequence[Variable], values: Values) -> None:
    """Raises IndexError for an index out of bounds, which PyTensor 3's Numba code would read."""
    for node in toposort(outputs):
        if type(node.op).__name__.startswith(("AdvancedSubtensor", "AdvancedIncSubtensor")):
            try:
                values[node.outputs[0]]
            except Unsupported as error:
                if isinstance(error.__cause__, IndexError):
                    raise IndexError(
                        f"In the model, {error.__cause__}. Indices count from 0, and new data must "
                        "have no more groups than the variable that it indexes."
                    ) from None


def refuse_if_random(terms: Sequence[Variable]) -> None:
    """Raises ValueError for a random logp, which no Metropolis step samples rightly."""
    logp = pt.add(*(as_tensor(term).sum() for term in terms))
    # A variable that only lends its shape is never drawn.
    if not _draws(logp):
        return
    rewritten = rewrite_graph(logp, include=("ShapeOpt", "canonicalize"), clone=True)
    if not (drawn := _draws(cast(Variable, rewritten))):
        return
    kinds = " ".join(kind.__name__ for op in drawn for kind in type(op).__mro__)
    remedy = next((text for name, text in _REMEDIES.items() if name in kinds), _OTHERWISE)
    raise ValueError(
        f"The model's logp is random, so DirectionalMetropolis would give wrong draws. {remedy}"
    )


def _draws(logp: Variable) -> list[Op]:
    nodes = (variable.owner for variable in ancestors([logp]) if variable.owner)
    return [node.op for node in nodes if any(isinstance(v.type, RandomType) for v in node.inputs)]
