"""A quadratic spline that goes on in a straight line beyond its knots, as a sum of features.

The first feature is the argument less the middle knot. Each other one bends between two knots,
where its slope rises from 0 to 1.
"""

import numpy as np

from pymc_dmh.base.jit import callee, jitable


@jitable
def _ramp(t: float, start: float, end: float) -> tuple[float, float]:
    slope = min(max((t - start) / (end - start), 0.0), 1.0)
    return slope * slope * (end - start) / 2 + max(t - end, 0.0), slope


@callee
def fill_features(t: float, knots: np.ndarray, out: np.ndarray) -> None:
    """A feature for each knot, and then their slopes."""
    count, middle = knots.size, knots.size // 2
    out[0], out[count] = t - knots[middle], 1.0
    for k in range(1, count):
        # Each is 0 at the middle knot, and bends away from it.
        side = 1.0 if k > middle else -1.0
        start, end = (knots[k - 1], knots[k]) if k > middle else (knots[k], knots[k - 1])
        out[k], slope = _ramp(side * t, side * start, side * end)
        out[count + k] = side * slope


def features(t: np.ndarray, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A row of features for each of `t`, and one of their slopes."""
    out = np.empty((t.size, 2 * knots.size))
    _fill_rows(np.ascontiguousarray(t), knots, out)
    return out[:, : knots.size], out[:, knots.size :]


@callee
def _fill_rows(t: np.ndarray, knots: np.ndarray, out: np.ndarray) -> None:
    for row in range(t.size):
        fill_features(t[row], knots, out[row])


def are_knots(knots: np.ndarray) -> bool:
    return knots.ndim == 1 and knots.size > 0 and bool((knots[1:] > knots[:-1]).all())
