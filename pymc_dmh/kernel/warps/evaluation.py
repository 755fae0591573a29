"""All of a chain's warps in turn, from its y to the coordinates of the density inside them."""

import math
from typing import NamedTuple

import numpy as np

from pymc_dmh.base.jit import callee, jit
from pymc_dmh.kernel.addresses import call, call_address
from pymc_dmh.kernel.records import Function, Vector, record_reader
from pymc_dmh.kernel.warps.actions import CHAIN_RULE, FORWARD, INVERSE, UNDO_CHAIN_RULE
from pymc_dmh.kernel.warps.hyperbola import NO_HYPERBOLAS, Hyperbolas
from pymc_dmh.kernel.warps.knee import NO_KNEES, Knees
from pymc_dmh.kernel.warps.shear import NO_SHEAR, Shear


class Warps(NamedTuple):
    """The shear acts on what the hyperbolas give. The knees have places of their own."""

    hyperbolas: Hyperbolas = NO_HYPERBOLAS
    shear: Shear = NO_SHEAR
    knees: Knees = NO_KNEES

    @property
    def size(self) -> int:
        return self.hyperbolas.places.size + self.shear.members.size + self.knees.knots.size


NO_WARPS = Warps()


class Evaluator(NamedTuple):
    inner: Function
    # The address is 0 for a kind that the chain has none of.
    hyperbolas: Function
    shear: Function
    knees: Function
    # Room for the position inside the warps.
    position: Vector


_evaluator_in = record_reader(Evaluator)


@callee
def _act(evaluator: Evaluator, action: int, vector: np.ndarray, gradient: np.ndarray) -> float:
    stages, total = (evaluator.hyperbolas, evaluator.shear, evaluator.knees), 0.0
    for k in range(3):
        address, table = stages[k if action in (FORWARD, UNDO_CHAIN_RULE) else 2 - k]
        if address:
            total += call_address(address, (action, table, vector, gradient))
    return total


@callee
def _forward(evaluator: Evaluator, y: np.ndarray) -> float:
    for k in range(y.size):
        evaluator.position[k] = y[k]
    return _act(evaluator, np.int64(FORWARD), evaluator.position, y)


@jit
def evaluate(y: np.ndarray, table: np.ndarray, out: np.ndarray) -> float:
    evaluator = _evaluator_in(table)
    log_jacobian = _forward(evaluator, y)
    if not math.isfinite(log_jacobian):
        return -math.inf
    logp = call(evaluator.inner, evaluator.position, out)
    _act(evaluator, np.int64(CHAIN_RULE), y, out)
    return logp + log_jacobian


@jit
def act(action: int, table: np.ndarray, vector: np.ndarray, gradient: np.ndarray) -> float:
    """All warps as one, around a density that Python must call."""
    return _act(_evaluator_in(table), action, vector, gradient)


@jit
def convert(
    table: np.ndarray, logps: np.ndarray, xs: np.ndarray, gradients: np.ndarray, inward: bool
) -> None:
    """Turn rows of points in y into those of the density inside, or the other way."""
    evaluator = _evaluator_in(table)
    for row in range(len(xs)):
        x, gradient = xs[row], gradients[row]
        if inward:
            logps[row] -= _forward(evaluator, x)
            _act(evaluator, np.int64(UNDO_CHAIN_RULE), x, gradient)
            for k in range(x.size):
                x[k] = evaluator.position[k]
        else:
            logps[row] += _act(evaluator, np.int64(INVERSE), x, gradient)
            _act(evaluator, np.int64(CHAIN_RULE), x, gradient)
