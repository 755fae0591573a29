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
def hyperbola(t: Any, skew: Any) -> tuple[Any, Any, Any]:
    """(θ − y)/width, dθ/dy, and the derivative of log(dθ/dy) in t."""
    root = np.sqrt(1 + t * t)
    slope = 1 + skew * t / root
    return skew * (root - 1), slope, skew / (slope * root * root * root)


@jitable
def inverse_hyperbola(standard: Any, skew: Any) -> Any:
    """t, for (θ − knot)/width."""
    w, room = standard + skew, 1 - skew * skew
    return (w - skew * np.sqrt(w * w + room)) / room


@jitable
def _at(bends: Bends, k: int, y: float) -> tuple[Any, Any, Any]:
    return hyperbola((y - bends.knots[k]) / bends.widths[k], bends.skews[k])


@jit
def forward(bends: Bends, vector: np.ndarray) -> float:
    """Replace y by θ in a flat vector. Returns log|J|."""
    log_jacobian = 0.0
    for k, place in enumerate(bends.places):
        shift, slope, _ = _at(bends, k, vector[place])
        vector[place] += bends.widths[k] * shift
        log_jacobian += math.log(slope)
    return log_jacobian


@jit
def inverse(bends: Bends, vector: np.ndarray) -> float:
    """Replace θ by y in a flat vector. Returns log|J|."""
    log_jacobian = 0.0
    for k, place in enumerate(bends.places):
        t = inverse_hyperbola((vector[place] - bends.knots[k]) / bends.widths[k], bends.skews[k])
        vector[place] = bends.knots[k] + bends.widths[k] * t
        log_jacobian += math.log(hyperbola(t, bends.skews[k])[1])
    return log_jacobian


@jit
def backward(bends: Bends, y: np.ndarray, gradient: np.ndarray) -> None:
    """Replace the gradient of logp in θ by that of logp + log|J| in y."""
    for k, place in enumerate(bends.places):
        _, slope, of_jacobian = _at(bends, k, y[place])
        gradient[place] = gradient[place] * slope + of_jacobian / bends.widths[k]
