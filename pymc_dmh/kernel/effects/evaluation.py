"""logp and its gradient in the chain's coordinates: compiled, or interpreted around Python.

After its gradient, an evaluation reports the position with u in place of y and the gradient there,
then the position and the logp as PyMC knows them, and last the logp of the position with u.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_dmh.base.jit import jit, jitable
from pymc_dmh.kernel.addresses import call
from pymc_dmh.kernel.records import Callee, Vector, record_reader
from pymc_dmh.kernel.vectors import all_finite, combine, rescale


class Graphs(NamedTuple):
    """Three functions of the model, each a `Pointer` or a Python function."""

    # Of the position with u: logp, filling in its gradient, and PyMC's position and logp.
    model: Callee
    # Of that position: the precisions.
    precisions: Callee
    # Of that position followed by slopes in the precisions: the slopes in the position.
    pull_back: Callee


class Stages(NamedTuple):
    """The functions of `change.py`, each with its table."""

    prepare: Callee
    forward: Callee
    inverse: Callee
    backward: Callee


class Evaluator(NamedTuple):
    graphs: Graphs
    stages: Stages
    # Room for the argument of `pull_back`, and for its result.
    argument: Vector
    result: Vector


@jitable
def _prepare(evaluator: Evaluator, position: np.ndarray) -> float:
    precisions = evaluator.argument[position.size :]
    call(evaluator.graphs.precisions, position, precisions)
    return call(evaluator.stages.prepare, precisions, precisions)


@jitable
def _chain_rule(evaluator: Evaluator, out: np.ndarray) -> None:
    size, argument = evaluator.result.size, evaluator.argument
    gradient = out[:size]
    rescale(1.0, out[size : 2 * size], argument[:size])
    rescale(1.0, out[2 * size : 3 * size], gradient)
    call(evaluator.stages.backward, gradient, argument[size:])
    call(evaluator.graphs.pull_back, argument, evaluator.result)
    combine(1.0, gradient, 1.0, evaluator.result, gradient)


@jitable
def evaluate(evaluator: Evaluator, y: np.ndarray, out: np.ndarray) -> float:
    position = out[y.size : 2 * y.size]
    rescale(1.0, y, position)
    log_jacobian = _prepare(evaluator, position)
    if not math.isfinite(log_jacobian):
        return -math.inf
    call(evaluator.stages.forward, position, position)
    out[-1] = call(evaluator.graphs.model, position, out[2 * y.size : -1])
    # A prior's mean enters only the position, and PyMC's logp is -inf where that mean is NaN.
    if not all_finite(out[3 * y.size : 4 * y.size]):
        return -math.inf
    _chain_rule(evaluator, out)
    return out[-1] + log_jacobian


@jitable
def express(evaluator: Evaluator, y: np.ndarray, out: np.ndarray) -> float:
    """Fill in y and the gradient, given the rest of `out`. Returns logp."""
    rescale(1.0, out[y.size : 2 * y.size], y)
    log_jacobian = _prepare(evaluator, y)
    call(evaluator.stages.inverse, y, y)
    _chain_rule(evaluator, out)
    return out[-1] + log_jacobian


_evaluator_in = record_reader(Evaluator)


@jit
def compiled_evaluate(y: np.ndarray, table: np.ndarray, out: np.ndarray) -> float:
    return evaluate(_evaluator_in(table), y, out)


@jit
def compiled_express(y: np.ndarray, table: np.ndarray, out: np.ndarray) -> float:
    return express(_evaluator_in(table), y, out)
