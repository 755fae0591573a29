"""Finds the coordinates in which logp has steps that the gradient cannot see, as at a `switch`."""

import numpy as np

from pymc_dmh.adaptation.learner import Learner
from pymc_dmh.adaptation.mixing import slowest_of
from pymc_dmh.kernel.slice import Steps
from pymc_dmh.kernel.walker import Point, Walker

_DRAWS = (10, 20, 40, 80, 160)
# A chain that forgets its place in fewer moves has no steps that matter.
_SLOW = 6.0
# A step is at least this high, and still so once its interval has been halved so many times.
_LEAST_STEP, _HALVINGS = 0.1, 14
_MAX_EVALUATIONS = 60
# Further below the chain than this, a steep wall would look like a step.
_FAR_BELOW = 40.0
# In a larger model, only the slowest coordinates are tried.
_MAX_TRIED = 200
# The step size and the mixing time that tuning goes on from, once it has found more steps.
_NEW_STEP, _MOVES_AFTER = 0.2, 10.0
# In standard deviations: how far to look for a step, and the width of a slice's interval. That is
# ample, and at least 1, since a staircase has many summits and the chain may have seen only one.
_REACH, _WIDTH = 4.0, 20.0


class Staircase(Learner):
    def close_window(self, walker: Walker, draws: int) -> None:
        tuning, (places, _) = self.tuning, self.tuning.steps
        looks = draws in _DRAWS and tuning.mixing_time > _SLOW and not tuning.problem.black_box
        if not (looks or places.size):
            return
        x = tuning.points.x
        spreads, failure = x.std(axis=0), walker.failure
        # A way through the bulk, in the coordinates that are not known to have steps.
        way = x[0] - walker.x
        way[places] = 0.0
        if looks and _has_step(walker, way):
            tried = np.arange(walker.size) if walker.size <= _MAX_TRIED else slowest_of(x)
            for place in np.setdiff1d(tried, places):
                way = _REACH * spreads[place] * np.eye(1, walker.size, place)[0]
                if _has_step(walker, way) or _has_step(walker, -way):
                    places = np.append(places, place)
        walker.failure = failure
        if places.size > tuning.steps.places.size:
            # The step size had shrunk to fit between the steps.
            tuning.step_size.restart(_NEW_STEP)
            tuning.mixing_time = min(tuning.mixing_time, _MOVES_AFTER)
        if (widths := _WIDTH * spreads[places]).size:
            tuning.steps = Steps(places, np.maximum(widths, max(np.median(widths), 1.0)))


def _has_step(walker: Walker, way: np.ndarray) -> bool:
    """Halves each interval over which logp changes by more than its slopes explain."""

    def unexplained(start: Point, end: Point) -> float:
        rise = (start.gradient + end.gradient) @ (end.x - start.x) / 2
        is_near = max(start.logp, end.logp) > walker.logp - _FAR_BELOW
        return abs(end.logp - start.logp - rise) if is_near and end.is_finite else 0.0

    intervals = [(walker.point, walker.evaluate(walker.x + way), 0)]
    for _ in range(_MAX_EVALUATIONS):
        intervals = [one for one in intervals if _LEAST_STEP < unexplained(*one[:2]) < np.inf]
        if not intervals:
            break
        start, end, halvings = intervals.pop()
        if halvings == _HALVINGS:
            return True
        middle = walker.evaluate((start.x + end.x) / 2)
        halves = [(start, middle, halvings + 1), (middle, end, halvings + 1)]
        intervals += sorted(halves, key=lambda one: unexplained(*one[:2]))
    return False
