"""The first tuning draw: from PyMC's start to a typical point with a usable metric.

The search uses its own kernel, whatever values the user holds.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_dmh.adaptation.climb import climb
from pymc_dmh.adaptation.metric_fit import Sample, fit_metric
from pymc_dmh.adaptation.step_size import matched_scale
from pymc_dmh.kernel.blackbox import BlackBoxDensity
from pymc_dmh.kernel.loop import LOG_RATIO, MOVED, PROBABILITY
from pymc_dmh.kernel.metric import Metric, diagonal_metric, whiten_gradient, whiten_gradients
from pymc_dmh.kernel.proposal import Kernel, heading_of
from pymc_dmh.kernel.walker import Walker, is_finite

_JITTER_TRIALS = 30
_MAX_ROUNDS = 25
# Up to this many parameters, a round is long enough to fit a dense metric.
_MAX_DENSE_SIZE = 60
_MAX_GROWTH = 100.0


class Found(NamedTuple):
    metric: Metric
    step: float
    sample: Sample


def spread_and_search(walker: Walker, black_box: BlackBoxDensity | None) -> Found:
    """Search from a start jittered as PyMC does for NUTS, unless that ends in a far lower mode."""
    given = walker.x, walker.logp, walker.gradient
    _jitter(walker, 1.0)
    found = search(walker, black_box)
    reached = walker.x, walker.logp, walker.gradient
    # Well above the d/2 by which a mode exceeds its typical points, so real modes stay apart.
    far_higher = walker.logp + 2 * walker.x.size + 20
    walker.place(*given)
    if black_box is not None:
        # Solvers and simulators are full of minor modes, so see where the given start leads.
        _jitter(walker, 0.1)
        climb(walker, found.metric)
    if walker.logp > far_higher:
        return search(walker, black_box)
    walker.place(*reached)
    return found


def _jitter(walker: Walker, widest: float) -> None:
    """By up to `widest` in each coordinate, or by less where that is not finite."""
    for trial in range(_JITTER_TRIALS):
        width = widest * 0.5 ** max(0, trial - 4)
        x = walker.x + walker.rng.uniform(-width, width, walker.x.size)
        logp, gradient = walker.evaluate(x)
        if is_finite(logp, gradient):
            walker.place(x, logp, gradient)
            return


def search(walker: Walker, black_box: BlackBoxDensity | None) -> Found:
    """Alternate short walks and refits until the metric settles. Climb when far from the bulk."""
    size = walker.x.size
    kind, length = ("dense", 8 + 3 * size // 2) if size <= _MAX_DENSE_SIZE else ("diag", 30)
    metric = diagonal_metric(np.ones(size))
    metric = diagonal_metric(np.full(size, min(climb(walker, metric), 1.0)))
    for _ in range(_MAX_ROUNDS):
        step, sample = _walk(walker, metric, length)
        previous, metric = metric, fit_metric(sample, kind, metric, _MAX_GROWTH, validate=False)
        if black_box is not None:
            black_box.fit_steps(metric)
        logp = walker.logp
        if heading_of(whiten_gradient(metric, walker.gradient)).norm > 2 * math.sqrt(size) + 3:
            climb(walker, metric)
        if walker.logp == logp and _agree(previous, metric, sample):
            break
    return Found(metric, step, sample)


def _walk(walker: Walker, metric: Metric, length: int) -> tuple[float, Sample]:
    """Move until `length` proposals are accepted, changing the step fast."""
    positions, gradients = [walker.x], [walker.gradient]
    step = 0.5
    for _ in range(3 * length + 30):
        kernel = Kernel(matched_scale(step), step, 1.0, max_norm=math.sqrt(walker.x.size) + 2)
        (row,) = walker.move(kernel, metric, 1)
        # The worse the miss, the larger the cut.
        cut = min(math.log1p(max(0.0, -row[LOG_RATIO] / 10)) / 2, 2.0)
        step = min(1.0, step * math.exp(row[PROBABILITY] - 0.65 - cut))
        if row[MOVED]:
            positions.append(walker.x)
            gradients.append(walker.gradient)
            if len(positions) > length:
                break
    return step, Sample(np.array(positions), np.array(gradients))


def _agree(previous: Metric, metric: Metric, sample: Sample) -> bool:
    """Whether the two metrics have much the same scales, and the same size along the gradients."""
    before, after = (np.sum(whiten_gradients(m, sample.gradients) ** 2) for m in (previous, metric))
    same_scales = np.abs(np.log(metric.scales / previous.scales)).max() < math.log(2)
    return bool(same_scales and before <= 4 * after and after <= 4 * before)
