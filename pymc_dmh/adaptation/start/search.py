"""From one start to a typical point with a usable metric.

The search uses its own kernel, whatever values the user has fixed.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_dmh.adaptation.effects.start import approach_mode
from pymc_dmh.adaptation.metric.fit import Sample, fit_metric
from pymc_dmh.adaptation.problem import Problem
from pymc_dmh.adaptation.start.climb import climb, local_variance
from pymc_dmh.adaptation.step_size import MIN_STEP, matched_scale
from pymc_dmh.kernel.loop import LOG_RATIO, MOVED, PROBABILITY
from pymc_dmh.kernel.metric import Metric, diagonal_metric, log_volume, whiten_gradients
from pymc_dmh.kernel.proposal import Kernel
from pymc_dmh.kernel.walker import Point, Walker

_MAX_ROUNDS = 25
# Up to this many parameters, a round is long enough to fit a dense metric.
MAX_DENSE_SIZE = 60
# The metric starts in ignorance, so a round may widen it this much.
_MAX_GROWTH = 100.0
_LONG_WALKS, _LONG_ROWS = 4, 300


class SearchResult(NamedTuple):
    metric: Metric
    step: float
    # The last walk, which ends where the walker is.
    points: Point

    @property
    def log_mass(self) -> float:
        """The log of the region's height times its volume, up to a constant."""
        return float(np.mean(self.points.logp[len(self.points.x) // 2 :])) + log_volume(self.metric)


def search(walker: Walker, problem: Problem, stays_near: bool = False) -> SearchResult:
    """Alternate short walks and refits until the metric settles. Climb when far from the bulk.

    With `stays_near`, the first steps are too short to leap to another mode.
    """
    size, box = walker.size, problem.black_box
    kind, length = ("dense", 8 + 3 * size // 2) if size <= MAX_DENSE_SIZE else ("diag", 30)
    if box is not None and box.uses_surrogate:
        box.uses_surrogate = False
        walker.place(walker.evaluate(walker.x))
    approach_mode(walker, problem.density, problem.posterior.work, stays_near)
    variance = local_variance(walker, np.ones(size)) if stays_near else 1.0
    variance *= min(climb(walker, diagonal_metric(np.full(size, variance))), 1.0)
    metric = diagonal_metric(np.full(size, variance))
    for _ in range(_MAX_ROUNDS):
        step, points = _walk(walker, metric, length)
        previous = metric
        metric = fit_metric(Sample.of(points), kind, metric, _MAX_GROWTH, validate=False)
        if box is not None:
            box.fit_steps(metric)
        logp = walker.logp
        slope = whiten_gradients(metric, walker.point.gradient)
        if not np.linalg.norm(slope) <= 2 * math.sqrt(size) + 3:
            climb(walker, metric)
        if walker.logp == logp and _agree(previous, metric, points):
            break
    return SearchResult(metric, step, points)


def long_log_mass(walker: Walker, found: SearchResult) -> float:
    """The log mass of the walker's region, from a long walk, whose gradients tell the volume."""
    metric, step, stride = found.metric, found.step / 2, walker.size // 10 + 1
    for _ in range(_LONG_WALKS):
        kernel = Kernel(matched_scale(step), step, 1.0, math.sqrt(walker.size) + 2, persistence=0.9)
        made = walker.move(kernel, metric, _LONG_ROWS * stride, samples=(stride, stride))
        metric = fit_metric(Sample.of(made.samples), "diag", metric, _MAX_GROWTH, validate=False)
        step = min(step * math.exp(4 * (made.log[:, PROBABILITY].mean() - 0.85)), 1.0)
    return float(made.samples.logp.mean() - np.log(made.samples.gradient.std(axis=0)).sum())


def _walk(walker: Walker, metric: Metric, length: int) -> tuple[float, Point]:
    """Move until `length` proposals are accepted, changing the step fast."""
    points = [walker.point]
    step = 0.5
    for _ in range(3 * length + 30):
        kernel = Kernel(matched_scale(step), step, 1.0, max_norm=math.sqrt(walker.size) + 2)
        row = walker.move(kernel, metric, 1).log[0].tolist()
        # The worse the miss, the larger the cut.
        cut = min(math.log1p(max(0.0, -row[LOG_RATIO] / 10)) / 2, 2.0)
        step = min(1.0, max(MIN_STEP**4, step * math.exp(row[PROBABILITY] - 0.65 - cut)))
        if row[MOVED]:
            points.append(walker.point)
            if len(points) > length:
                break
    return step, Point(*map(np.array, zip(*points, strict=True)))


def _agree(previous: Metric, metric: Metric, points: Point) -> bool:
    """Whether the two metrics have much the same scales, and the same size along the gradients."""
    before, after = (np.sum(whiten_gradients(m, points.gradient) ** 2) for m in (previous, metric))
    same_scales = np.abs(np.log(metric.scales / previous.scales)).max() < math.log(2)
    return bool(same_scales and before <= 4 * after and after <= 4 * before)
