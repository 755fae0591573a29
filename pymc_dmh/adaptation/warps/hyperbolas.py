"""Chooses the hyperbola under which each scale looks most normal.

The gradient of a normal is a straight line. That shows a skew from the bulk alone, where the draws
would have to visit the long tail.
"""

import numpy as np

from pymc_dmh.kernel.walker import Point
from pymc_dmh.kernel.warps.hyperbola import Hyperbolas, hyperbola, inverse_hyperbola

# The candidates. A knot is in standard deviations from the median, and the width is one of them.
_SKEWS = np.array([-0.8, -0.7, -0.6, -0.45, -0.3, 0.3, 0.45, 0.6, 0.7, 0.8])
_KNOTS = np.array([-1.0, -0.5, 0.0, 0.5, 1.0])
# The gain in correlation between the position and its gradient that is worth having.
_LEAST_GAIN = 0.005
# Warping one of two scales that are more correlated than this would curve their ridge.
_MAX_CORRELATION = 0.7


def fit_hyperbolas(points: Point, places: np.ndarray) -> Hyperbolas:
    found = []
    for place in _uncorrelated(points.x, places):
        draws, slopes = points.x[:, place], points.gradient[:, place]
        middle, width, skews = np.median(draws), draws.std(), _SKEWS[:, None, None]
        t = inverse_hyperbola((draws - middle) / width - _KNOTS[:, None], skews)
        _, steepness, of_jacobian = hyperbola(t, skews)
        warped_slopes = slopes * steepness + of_jacobian / width
        gains = _straightness(t, warped_slopes) - _straightness(draws, slopes)
        skew, knot = np.unravel_index(np.argmax(gains), gains.shape)
        if gains[skew, knot] > _LEAST_GAIN:
            found.append((place, middle + width * _KNOTS[knot], width, _SKEWS[skew]))
    chosen, *rest = np.array(found).reshape(-1, 4).T.copy()
    return Hyperbolas(chosen.astype(np.int64), *rest)


def _uncorrelated(positions: np.ndarray, places: np.ndarray) -> np.ndarray:
    correlations = np.corrcoef(positions[:, places].T) - np.eye(places.size)
    return places[np.abs(correlations).max(axis=0) <= _MAX_CORRELATION]


def _straightness(x: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Minus their correlation along the last axis: 1 for a normal, wherever the draws lie."""
    centred = x - x.mean(axis=-1, keepdims=True)
    return -np.mean(centred * slopes, axis=-1) / (x.std(axis=-1) * slopes.std(axis=-1))
