"""A monotone map that takes the skew out of the logarithm of a scale.

Such a marginal has a long left tail and a steep right one, and no one step size suits both. With
t = (y − knot)/width, the map is a hyperbola whose slope goes from 1 − κ to 1 + κ:

    θ = knot + width · (t + κ(√(1 + t²) − 1)),    |κ| < 1.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_dmh.base.jit import jit, jitable


class Bends(NamedTuple):
    # In the flat vector.
    places: np.ndarray
    knots: np.ndarray
    widths: np.ndarray
    skews: np.ndarray


NO_BENDS = Bends(np.empty(0, dtype=np.int64), *np.empty((3, 0)))


@jitable
def straightened(standard: Any, skew: Any) -> tuple[Any, Any]:
    """t and dθ/dy, for (θ − knot)/width."""
    w, room = standard + skew, 1 - skew * skew
    t = (w - skew * np.sqrt(w * w + room)) / room
    return t, 1 + skew * t / np.sqrt(1 + t * t)


@jit
def forward(bends: Bends, vector: np.ndarray) -> float:
    """Replace y by θ in a flat vector. Returns log|J|."""
    log_jacobian = 0.0
    for k, place in enumerate(bends.places):
        t = (vector[place] - bends.knots[k]) / bends.widths[k]
        root = math.sqrt(1 + t * t)
        vector[place] += bends.widths[k] * bends.skews[k] * (root - 1)
        log_jacobian += math.log(1 + bends.skews[k] * t / root)
    return log_jacobian


@jit
def inverse(bends: Bends, vector: np.ndarray) -> float:
    """Replace θ by y in a flat vector. Returns log|J|."""
    log_jacobian = 0.0
    for k, place in enumerate(bends.places):
        t, slope = straightened((vector[place] - bends.knots[k]) / bends.widths[k], bends.skews[k])
        vector[place] = bends.knots[k] + bends.widths[k] * t
        log_jacobian += math.log(slope)
    return log_jacobian


@jit
def backward(bends: Bends, y: np.ndarray, gradient: np.ndarray) -> None:
    """Replace the slopes of logp in θ by those of logp + log|J| in y."""
    for k, place in enumerate(bends.places):
        t = (y[place] - bends.knots[k]) / bends.widths[k]
        root = math.sqrt(1 + t * t)
        slope = 1 + bends.skews[k] * t / root
        curve = bends.skews[k] / (bends.widths[k] * root * root * root)
        gradient[place] = gradient[place] * slope + curve / slope
