"""A monotone map that takes the skew out of the logarithm of a scale.

Such a marginal has a long left tail and a steep right one, and no one step size suits both. With
t = (y − knot)/width, the map is a hyperbola whose slope goes from 1 − κ to 1 + κ:

    θ = knot + width · (t + κ(√(1 + t²) − 1)),    |κ| < 1.
"""

import math
from typing import NamedTuple, TypeVar

import numpy as np

from pymc_dmh.base.jit import jit, jitable
from pymc_dmh.kernel.records import Indices, Vector, record_reader
from pymc_dmh.kernel.warps.actions import CHAIN_RULE, FORWARD, INVERSE

# One number, or an array of them.
Real = TypeVar("Real", float, np.ndarray)


class Hyperbolas(NamedTuple):
    # In the flat vector.
    places: Indices
    knots: Vector
    widths: Vector
    skews: Vector


NO_HYPERBOLAS = Hyperbolas(np.empty(0, dtype=np.int64), *np.empty((3, 0)))


@jitable
def hyperbola(t: Real, skew: Real) -> tuple[Real, Real, Real]:
    """(θ − y)/width, dθ/dy, and the derivative of log(dθ/dy) in t."""
    root = np.sqrt(1 + t * t)
    slope = 1 + skew * t / root
    return skew * (root - 1), slope, skew / (slope * root * root * root)


@jitable
def inverse_hyperbola(standard: Real, skew: Real) -> Real:
    """The t at which (θ − knot)/width is `standard`."""
    w, room = standard + skew, 1 - skew * skew
    return (w - skew * np.sqrt(w * w + room)) / room


_hyperbolas_in = record_reader(Hyperbolas)


@jit
def act(action: int, table: np.ndarray, vector: np.ndarray, gradient: np.ndarray) -> float:
    own, log_jacobian = _hyperbolas_in(table), 0.0
    for k in range(own.places.size):
        place, width = own.places[k], own.widths[k]
        t = (vector[place] - own.knots[k]) / width
        if action == INVERSE:
            t = inverse_hyperbola(t, own.skews[k])
            vector[place] = own.knots[k] + width * t
        shift, slope, of_jacobian = hyperbola(t, own.skews[k])
        if action in (FORWARD, INVERSE):
            vector[place] += width * shift if action == FORWARD else 0.0
            log_jacobian += math.log(slope)
        elif action == CHAIN_RULE:
            gradient[place] = gradient[place] * slope + of_jacobian / width
        else:
            gradient[place] = (gradient[place] - of_jacobian / width) / slope
    return log_jacobian
