"""Looks far out for tails that fall more slowly than an exponential, which no chain would reach."""

import math

import numpy as np

from pymc_dmh.kernel.walker import Point, Walker
from pymc_dmh.layers.marginal import Marginal
from pymc_dmh.layers.score import single_scores

# So many standard deviations out, an exponential has fallen by as much. A Student-t with under
# six degrees of freedom has not fallen by the second.
_FAR, _LEAST_FALL = 30.0, 19.0
# Only coordinates with this score are looked along, and at most so many. A normal has 0.
_SUSPECT, _MAX_PROBED = 0.02, 64


def heavy_places(walker: Walker, points: Point) -> np.ndarray:
    """The coordinates along which logp is still high, far to one side of the `points`."""
    scores = single_scores(points.x.T, points.gradient.T)
    suspects = np.argsort(-scores)[: min(_MAX_PROBED, np.count_nonzero(scores > _SUSPECT))]
    middle = points.rows(np.argsort(points.logp)[len(points.x) // 2])
    centres, widths = np.median(points.x[:, suspects], axis=0), points.x[:, suspects].std(axis=0)
    failure, found = walker.failure, []
    for place, centre, width in zip(suspects.tolist(), centres, widths, strict=True):
        for side in (1, -1):
            (far := middle.x.copy())[place] = centre + side * _FAR * width
            if width > 0 and _logp_at(walker, far) > middle.logp - _LEAST_FALL:
                found.append(place)
                break
    walker.failure = failure
    return np.array(found, dtype=np.int64)


def _logp_at(walker: Walker, x: np.ndarray) -> float:
    try:
        return walker.evaluate(x).logp
    except Exception:
        # No chain would have come here, so the model's own checks are no cause to stop.
        return -math.inf


def shortening(points: Point, places: np.ndarray) -> Marginal:
    """A sinh that leaves the bulk of the `points` much as it is."""
    x, zeros = points.x[:, places], np.zeros(places.size)
    return Marginal(places, np.median(x, axis=0), 1.5 * x.std(axis=0), zeros, zeros + 1)
