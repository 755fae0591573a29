"""Refuses a logp that draws random numbers, which no Metropolis step samples rightly."""

from typing import Any

from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

_REMEDIES = {
    "Simulator": "It comes from pm.Simulator, which needs pm.sample_smc.",
    "Minibatch": "It comes from pm.Minibatch: pass all of the data, or use pm.fit.",
}
_OTHERWISE = (
    "Its graph holds a random variable that the model does not know, such as the result of "
    "`.dist()`. Give that a name in the model, or replace it by fixed draws."
)


def refuse_if_random(logp: Any) -> None:
    # A variable that only lends its shape is never drawn.
    if not _draws(logp) or not (
        drawn := _draws(rewrite_graph(logp, include=("ShapeOpt", "canonicalize"), clone=True))
    ):
        return
    kinds = " ".join(kind.__name__ for op in drawn for kind in type(op).__mro__)
    remedy = next((text for name, text in _REMEDIES.items() if name in kinds), _OTHERWISE)
    raise ValueError(
        f"The model's logp is random, so DirectionalMetropolis would give wrong draws. {remedy}"
    )


def _draws(logp: Any) -> list[Any]:
    nodes = (variable.owner for variable in ancestors([logp]) if variable.owner)
    return [node.op for node in nodes if any(isinstance(v.type, RandomType) for v in node.inputs)]
