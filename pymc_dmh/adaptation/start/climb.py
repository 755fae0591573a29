"""Brings a far-off start to the bulk of the posterior, by L-BFGS.

SciPy's L-BFGS gives up at a logp of -inf or a gradient near overflow, both usual at a bad start,
and would run on to the mode, which in a centred hierarchy is the neck of a funnel.
"""

from collections import deque

import numpy as np

from pymc_dmh.kernel.metric import Metric, colour, whiten_gradients
from pymc_dmh.kernel.proposal import direction_of
from pymc_dmh.kernel.walker import Point, Walker

_MAX_ITERATIONS = 300
_MAX_TRIALS = 40
_MEMORY = 30
# The climb ends once this many iterations together gain less than the slack: by default one unit
# of logp a parameter. A dive into a funnel gains less than that, and a walk covers what is left.
_PATIENCE = 3

# The steps by which `local_variance` feels its way out.
_PROBES = 4.0 ** np.arange(-13, 1)

Pair = tuple[np.ndarray, np.ndarray]


def climb(
    walker: Walker, metric: Metric, slack: float | None = None, iterations: int = _MAX_ITERATIONS
) -> float:
    """Move `walker` uphill. Returns the last estimate of the variance, in units of `metric`."""
    path = deque([walker.point], maxlen=_PATIENCE + 1)
    pairs: deque[Pair] = deque(maxlen=_MEMORY)
    slack = slack or 1 + walker.size
    variance = 1.0
    for _ in range(iterations):
        point = path[-1]
        slope = whiten_gradients(metric, point.gradient)
        direction = (
            _quasi_newton(slope, pairs, variance) if pairs else direction_of(slope.copy()).unit
        )
        length, better = _line_search(walker, point, colour(metric, direction))
        if better is None:
            if not pairs:
                break
            pairs.clear()
            continue
        path.append(better)
        jump, change = length * direction, slope - whiten_gradients(metric, better.gradient)
        estimate = (jump @ change) / (change @ change)
        if 0 < estimate < np.inf:
            pairs.append((jump, change))
            variance = float(estimate)
        else:
            pairs.clear()
        if len(path) > _PATIENCE and better.logp - path[0].logp < slack:
            break
    # Typical draws lie below the top, so go no higher than needed.
    walker.place(next(point for point in path if point.logp >= path[-1].logp - slack))
    return variance


def local_variance(walker: Walker, free: np.ndarray) -> float:
    """The variance, at most 1, of a step in the `free` coordinates along which logp is straight."""
    here, direction = walker.point, free * walker.rng.choice([-1.0, 1.0], walker.size)
    for length in _PROBES:
        there = walker.evaluate(here.x + length * direction)
        if (
            not there.is_finite
            or length * np.abs(free * (there.gradient - here.gradient)).max() > 1
        ):
            return float(length / 4) ** 2
    return 1.0


def _quasi_newton(slope: np.ndarray, pairs: deque[Pair], variance: float) -> np.ndarray:
    """The two-loop recursion: the inverse curvature that `pairs` imply, times `slope`."""
    direction, weights = slope, []
    for jump, change in reversed(pairs):
        weights.append((jump @ direction) / (jump @ change))
        direction = direction - weights[-1] * change
    direction = variance * direction
    for jump, change in pairs:
        direction = direction + (weights.pop() - (change @ direction) / (jump @ change)) * jump
    return direction


def _line_search(walker: Walker, start: Point, step: np.ndarray) -> tuple[float, Point | None]:
    def better_than(best: Point, length: float) -> Point | None:
        point = walker.evaluate(start.x + length * step)
        return point if point.is_finite and point.logp > best.logp else None

    rise = start.gradient @ step
    length = 1.0
    for _ in range(_MAX_TRIALS):
        if not length * rise > 1e-3:
            return length, None
        if (best := better_than(start, length)) is not None:
            break
        length /= 5
    else:
        return length, None
    # Still steep: an exponential wall or a straight tail, where Newton steps are far too short.
    if length == 1 and best.gradient @ step > 0.3 * rise:
        for _ in range(_MAX_TRIALS):
            further = better_than(best, 2 * length)
            if further is None or further.logp < best.logp + 0.1:
                break
            length, best = 2 * length, further
    return length, best
