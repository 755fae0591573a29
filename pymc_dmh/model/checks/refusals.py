"""Refuses a graph that draws random numbers, or whose indices or shapes do not fit."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise

from pymc_dmh.base.unsupported import Unsupported
from pymc_dmh.model.checks.branches import nodes_reached
from pymc_dmh.model.graphs.ops import as_tensor, is_drawn, without_dims
from pymc_dmh.model.tape.values import Given, Values

# What NumPy and PyTensor raise for shapes. Their subclasses are for values.
_MISFITS = (ValueError, AssertionError)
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
    for node in nodes_reached(outputs, values):
        name = type(node.op).__name__
        is_indexing = name.startswith(("AdvancedSubtensor", "AdvancedIncSubtensor"))
        if is_indexing and isinstance(error := _error_at(node, values), IndexError):
            raise IndexError(
                f"In the model, {error}. Indices count from 0, and new data must "
                "have no more groups than the variable that it indexes."
            )


def check_shapes(outputs: Sequence[Variable], point: Given) -> None:
    """Raises ValueError for arrays that do not fit together, with the data that they come from."""
    for output in without_dims(outputs):
        # Apart, since `Values` keeps all that it finds.
        values = Values(point)
        if type(_error_at(output.owner, values)) not in _MISFITS:
            continue
        node = next(n for n in nodes_reached([output], values) if _error_at(n, values))
        if isinstance(node.op, CheckAndRaise) and "shape" not in node.op.msg:
            continue
        shapes = [str(shape) for v in node.inputs if (shape := np.shape(values[v]))]
        named = {v.name: np.shape(values[v]) for v in ancestors(node.inputs) if _is_data(v)}
        sources = ", ".join(f"{name} {shape}" for name, shape in named.items() if shape)
        raise ValueError(
            f"In the model, arrays of the shapes {' and '.join(shapes)} do not fit or broadcast in "
            f"{node.op}. They come from {sources or 'constants'}. Give `pm.set_data` all data "
            "that share a dimension, and give an observed variable the `shape` of its data."
        )


def _is_data(variable: Variable) -> bool:
    return variable.owner is None and variable.name is not None and hasattr(variable.type, "shape")


def _error_at(node: Apply | None, values: Values) -> BaseException | None:
    try:
        _ = node and values[node.outputs[0]]
    except Unsupported as error:
        return error.__cause__
    return None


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
    return [variable.owner.op for variable in ancestors([logp]) if is_drawn(variable)]
