"""A monotone map that takes the skew out of the logarithm of a scale.

Such a marginal has a long left tail and a steep right one, and no one step size suits both. With
t = (y − knot)/width, the map is a hyperbola whose slope goes from 1 − κ to 1 + κ:

    θ = knot + width · (t + κ(√(1 + t²) − 1)),    |κ| < 1.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_dmh.base.jit import jit, jitable


class Warps(NamedTuple):
    # In the flat vector.
    places: np.ndarray
    knots: np.ndarray
    widths: np.ndarray
    skews: np.ndarray


NO_WARPS = Warps(np.empty(0, dtype=np.int64), *np.empty((3, 0)))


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
def _at(warps: Warps, k: int, y: float) -> tuple[Any, Any, Any]:
    return hyperbola((y - warps.knots[k]) / warps.widths[k], warps.skews[k])


@jit
def forward(warps: Warps, vector: np.ndarray) -> float:
    """Replace y by θ in a flat vector. Returns log|J|."""
    log_jacobian = 0.0
    for k, place in enumerate(warps.places):
        shift, slope, _ = _at(warps, k, vector[place])
        vector[place] += warps.widths[k] * shift
        log_jacobian += math.log(slope)
    return log_jacobian


@jit
def inverse(warps: Warps, vector: np.ndarray) -> float:
    """Replace θ by y in a flat vector. Returns log|J|."""
    log_jacobian = 0.0
    for k, place in enumerate(warps.places):
        t = inverse_hyperbola((vector[place] - warps.knots[k]) / warps.widths[k], warps.skews[k])
        vector[place] = warps.knots[k] + warps.widths[k] * t
        log_jacobian += math.log(hyperbola(t, warps.skews[k])[1])
    return log_jacobian


@jit
def backward(warps: Warps, y: np.ndarray, gradient: np.ndarray) -> None:
    """Replace the gradient of logp in θ by that of logp + log|J| in y."""
    for k, place in enumerate(warps.places):
        _, slope, of_jacobian = _at(warps, k, y[place])
        gradient[place] = gradient[place] * slope + of_jacobian / warps.widths[k]
