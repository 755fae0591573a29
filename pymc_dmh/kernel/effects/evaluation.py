"""logp and its gradient in the chain's coordinates: compiled, or interpreted around Python.

After its gradient, an evaluation reports the position with u in place of y and the gradient there,
then the position and the logp as PyMC knows them, and last the logp of the position with u.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_dmh.base.jit import jit, jitable
from pymc_dmh.kernel.addresses import array_at, call
from pymc_dmh.kernel.effects import warp
from pymc_dmh.kernel.effects.change import Change, Work, backward, forward, inverse, prepare
from pymc_dmh.kernel.effects.cholesky import Pattern
from pymc_dmh.kernel.effects.rotation import Rotation, rotate
from pymc_dmh.kernel.effects.warp import Warps
from pymc_dmh.kernel.vectors import combine, rescale


class Graphs(NamedTuple):
    """Three functions of the model, each a `Pointer` or a Python function."""

    # Of the position with u: logp, filling in its gradient, and PyMC's position and logp.
    model: Any
    # Of that position: the precisions.
    precisions: Any
    # Of that position followed by slopes in the precisions: the slopes in the position.
    pull_back: Any


class Evaluator(NamedTuple):
    graphs: Graphs
    change: Change
    work: Work
    warps: Warps
    rotation: Rotation
    # Room for the argument of `pull_back`, and for its result.
    argument: np.ndarray
    result: np.ndarray


@jitable
def _prepare(evaluator: Evaluator, position: np.ndarray) -> float:
    precisions = evaluator.argument[position.size :]
    call(evaluator.graphs.precisions, position, precisions)
    return prepare(evaluator.change, precisions, evaluator.work)


@jitable
def _chain_rule(evaluator: Evaluator, y: np.ndarray, out: np.ndarray) -> None:
    size, argument = evaluator.result.size, evaluator.argument
    gradient = out[:size]
    rescale(1.0, out[size : 2 * size], argument[:size])
    rescale(1.0, out[2 * size : 3 * size], gradient)
    rotate(evaluator.rotation, gradient, True)
    backward(evaluator.change, evaluator.work, gradient, argument[size:])
    call(evaluator.graphs.pull_back, argument, evaluator.result)
    combine(1.0, gradient, 1.0, evaluator.result, gradient)
    warp.backward(evaluator.warps, y, gradient)


@jitable
def evaluate(evaluator: Evaluator, y: np.ndarray, out: np.ndarray) -> float:
    position = out[y.size : 2 * y.size]
    rescale(1.0, y, position)
    log_jacobian = warp.forward(evaluator.warps, position)
    log_jacobian += _prepare(evaluator, position)
    if not math.isfinite(log_jacobian):
        return -math.inf
    forward(evaluator.change, evaluator.work, position)
    rotate(evaluator.rotation, position, False)
    out[-1] = call(evaluator.graphs.model, position, out[2 * y.size : -1])
    _chain_rule(evaluator, y, out)
    return out[-1] + log_jacobian


@jitable
def express(evaluator: Evaluator, y: np.ndarray, out: np.ndarray) -> float:
    """Fill in y and the gradient, given the rest of `out`. Returns logp."""
    rescale(1.0, out[y.size : 2 * y.size], y)
    log_jacobian = _prepare(evaluator, y)
    rotate(evaluator.rotation, y, True)
    inverse(evaluator.change, evaluator.work, y)
    log_jacobian += warp.inverse(evaluator.warps, y)
    _chain_rule(evaluator, y, out)
    return out[-1] + log_jacobian


def arrays_of(evaluator: Evaluator) -> list[np.ndarray]:
    """For a table that starts with the addresses of the three graphs."""
    graphs, (pattern, *change), work, warps, rotation, *rest = evaluator
    return [*(pointer[1] for pointer in graphs), *pattern, *change, *work, *warps, *rotation, *rest]


@jitable
def _indices(table: np.ndarray, k: int) -> np.ndarray:
    return array_at(table, 3 + 2 * k, np.uint32)


@jitable
def _floats(table: np.ndarray, k: int) -> np.ndarray:
    return array_at(table, 3 + 2 * k, np.float64)


@jitable
def _pointer(table: np.ndarray, k: int) -> Any:
    return table[k], array_at(table, 3 + 2 * k, np.int64)


@jit
def _evaluator_in(t: np.ndarray) -> Evaluator:
    """Undoes `arrays_of`."""
    return Evaluator(
        Graphs(_pointer(t, 0), _pointer(t, 1), _pointer(t, 2)),
        Change(
            Pattern(_indices(t, 3), _indices(t, 4), _indices(t, 5), _indices(t, 6), _indices(t, 7)),
            _indices(t, 8),
            _floats(t, 9),
            _floats(t, 10),
            _floats(t, 11),
            _floats(t, 12),
            _floats(t, 13),
            _indices(t, 14),
            _indices(t, 15),
            _indices(t, 16),
            _indices(t, 17),
            _indices(t, 18),
            _indices(t, 19),
        ),
        Work(
            _floats(t, 20),
            _floats(t, 21),
            _floats(t, 22),
            _floats(t, 23),
            _floats(t, 24),
            _floats(t, 25),
        ),
        Warps(_indices(t, 26), _floats(t, 27), _floats(t, 28), _floats(t, 29)),
        Rotation(_indices(t, 30), _floats(t, 31)),
        _floats(t, 32),
        _floats(t, 33),
    )


@jit
def compiled_evaluate(y: np.ndarray, table: np.ndarray, out: np.ndarray) -> float:
    return evaluate(_evaluator_in(table), y, out)


@jit
def compiled_express(y: np.ndarray, table: np.ndarray, out: np.ndarray) -> float:
    return express(_evaluator_in(table), y, out)
