"""Tries cheaper ways to move a black box than finite differences, and keeps the cheapest.

The costs are calls of the model between nearly independent draws, each measured over a window:
first of differences, then of a fitted gradient, and then if need be of a random walk.
"""

import contextlib
import math

import numpy as np

from pymc_dmh.adaptation.learner import Learner, Tuning
from pymc_dmh.adaptation.metric.fit import MAX_GROWTH, Sample, fit_metric
from pymc_dmh.adaptation.start.search import SearchResult
from pymc_dmh.adaptation.step_size import step_for
from pymc_dmh.base.stored import keys
from pymc_dmh.kernel.blackbox import BlackBoxDensity
from pymc_dmh.kernel.metric import dense_metric
from pymc_dmh.kernel.walker import Walker

# By then the windows hold enough points to tell the weight of the tails.
_FIRST_DRAW = 80
# The fewest draws from which to take a covariance.
_ROWS_A_PARAMETER = 10
# A random walk costs half this much for each parameter on a Gaussian, and never much less.
_BEST_WALK = 5.0
# A poor gradient sticks in the tails, which a window seldom shows. A random walk does not.
_WALK_ALLOWANCE = 1.5
# To tune again from, after a change of kernel. A random walk's best variance is the second over d.
_FIRST_STEP, _WALK_VARIANCE = 0.3, 2.38**2


class Surrogate(Learner):
    stored = keys("cost_of_differences", "cost_of_surrogate")

    def __init__(self, tuning: Tuning) -> None:
        super().__init__(tuning)
        # Each is 0 until the next way has been tried.
        self.cost_of_differences = self.cost_of_surrogate = 0.0

    def start(self, found: SearchResult) -> None:
        self.cost_of_differences = self.cost_of_surrogate = 0.0
        self.tuning.step_size.is_random_walk = False

    def close_window(self, walker: Walker, draws: int) -> None:
        tuning, box = self.tuning, self.tuning.problem.black_box
        if box is None or tuning.options.gradient == "numeric" or draws < _FIRST_DRAW:
            return
        used_surrogate, cost = box.uses_surrogate, max(tuning.mixing_time, 1.0)
        if tuning.step_size.is_curved:
            # Layers rest on the true gradient, and neither cheaper way would reach a heavy tail.
            if used_surrogate:
                self._stop_walking(box)
                self._take_the_better(box, math.inf)
        elif not self.cost_of_differences:
            self.cost_of_differences = (1 + len(box.indices)) * cost
            sample = Sample.of(tuning.points)
            box.fit_surrogate(fit_metric(sample, "auto", tuning.metric, MAX_GROWTH), *sample)
        elif tuning.step_size.is_random_walk:
            if cost > _WALK_ALLOWANCE * min(self.cost_of_differences, self.cost_of_surrogate):
                self._stop_walking(box)
                self._take_the_better(box, self.cost_of_surrogate)
        elif used_surrogate and self._may_walk(cost):
            self.cost_of_surrogate = cost
            tuning.step_size.is_random_walk = True
        elif used_surrogate:
            self._take_the_better(box, cost)
        if tuning.step_size.is_random_walk:
            self._fit_to_draws()
        if box.uses_surrogate != used_surrogate:
            walker.place(walker.evaluate(walker.x))

    def _may_walk(self, cost_of_surrogate: float) -> bool:
        options, best = self.tuning.options, min(cost_of_surrogate, self.cost_of_differences)
        is_free = options.drift is None and options.scale is None and not self.cost_of_surrogate
        return is_free and best > _BEST_WALK * self.tuning.problem.size

    def _stop_walking(self, box: BlackBoxDensity) -> None:
        tuning = self.tuning
        tuning.step_size.is_random_walk = False
        tuning.step_size.restart(_FIRST_STEP)
        # The surrogate's shape is the metric that gradients last gave.
        tuning.metric = box.shape if tuning.options.learned_metric else tuning.metric

    def _fit_to_draws(self) -> None:
        """A random walk needs their covariance, which on a curved ridge exceeds the metric."""
        tuning, size = self.tuning, self.tuning.problem.size
        positions, kind = tuning.points.x, tuning.options.learned_metric
        if kind in ("auto", "dense") and len(positions) > _ROWS_A_PARAMETER * size:
            with contextlib.suppress(np.linalg.LinAlgError):
                tuning.metric = dense_metric(np.atleast_2d(np.cov(positions.T)))
        tuning.step_size.restart(step_for(_WALK_VARIANCE / size))

    def _take_the_better(self, box: BlackBoxDensity, cost_of_surrogate: float) -> None:
        tuning = self.tuning
        tuning.mixing_time = cost_of_surrogate
        if cost_of_surrogate > self.cost_of_differences:
            box.uses_surrogate = False
            tuning.mixing_time = self.cost_of_differences / (1 + len(box.indices))
            # Their gradients are the surrogate's, and no metric must be fitted to them.
            tuning.window.points = tuning.window.points.rows(slice(0))
