"""Chooses the warp under which each scale looks most normal.

The gradient of a normal is a straight line. That shows a skew from the bulk alone, where the draws
would have to visit the long tail.
"""

import numpy as np

from pymc_dmh.kernel.effects.warp import Warps, hyperbola, inverse_hyperbola
from pymc_dmh.kernel.walker import Point

# More scales than this are local ones, as in a horseshoe, and each matters little.
_MAX_SCALES = 32
# The candidates. A knot is in standard deviations from the median, and the width is one of them.
_SKEWS = np.array([-0.8, -0.7, -0.6, -0.45, -0.3, 0.3, 0.45, 0.6, 0.7, 0.8])
_KNOTS = np.array([-1.0, -0.5, 0.0, 0.5, 1.0])
# The gain in correlation between the position and its gradient that is worth having.
_LEAST_GAIN = 0.005
_MAX_ROWS = 200
# Warping one of two scales that are more correlated than this would curve their ridge.
_MAX_CORRELATION = 0.7


def fit_warps(points: Point, old: Warps, places: np.ndarray) -> Warps:
    """From points in the coordinates that `old` gives."""
    found = []
    rows = slice(None, None, -(-len(points.x) // _MAX_ROWS))
    for place in _uncorrelated(points.x, places) if 0 < places.size <= _MAX_SCALES else ():
        draws, slopes = _unwarped(points.x[rows, place], points.gradient[rows, place], old, place)
        middle, width, skews = np.median(draws), draws.std(), _SKEWS[:, None, None]
        t = inverse_hyperbola((draws - middle) / width - _KNOTS[:, None], skews)
        _, steepness, of_jacobian = hyperbola(t, skews)
        warped_slopes = slopes * steepness + of_jacobian / width
        gains = _straightness(t, warped_slopes) - _straightness(draws, slopes)
        skew, knot = np.unravel_index(np.argmax(gains), gains.shape)
        if gains[skew, knot] > _LEAST_GAIN:
            found.append((place, middle + width * _KNOTS[knot], width, _SKEWS[skew]))
    chosen, *rest = np.array(found).reshape(-1, 4).T.copy()
    return Warps(chosen.astype(np.int64), *rest)


def _uncorrelated(positions: np.ndarray, places: np.ndarray) -> np.ndarray:
    correlations = np.corrcoef(positions[:, places].T) - np.eye(places.size)
    return places[np.abs(correlations).max(axis=0) <= _MAX_CORRELATION]


def _unwarped(
    y: np.ndarray, slopes: np.ndarray, warps: Warps, place: int
) -> tuple[np.ndarray, np.ndarray]:
    """θ, and the slopes of logp in it."""
    if place not in warps.places:
        return y, slopes
    _, knot, width, skew = (part[warps.places == place] for part in warps)
    shift, steepness, of_jacobian = hyperbola((y - knot) / width, skew)
    return y + width * shift, (slopes - of_jacobian / width) / steepness


def _straightness(x: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Minus their correlation along the last axis: 1 for a normal, wherever the draws lie."""
    centred = x - x.mean(axis=-1, keepdims=True)
    return -np.mean(centred * slopes, axis=-1) / (x.std(axis=-1) * slopes.std(axis=-1))
