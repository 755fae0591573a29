"""Refits the metric after each window, as finely as the work of that window pays for."""

import bisect

from pymc_dmh.adaptation.learner import Learner, Tuning
from pymc_dmh.adaptation.metric.fit import (
    MAX_AUTO_DENSE_SIZE,
    MAX_GROWTH,
    Sample,
    fit_metric,
    fit_variance,
)
from pymc_dmh.adaptation.start.search import SearchResult
from pymc_dmh.base import prices
from pymc_dmh.base.stored import keys
from pymc_dmh.kernel.metric import whiten_gradients
from pymc_dmh.kernel.walker import Walker

# Nanoseconds that any fit may take: enough for a dense one of some 60 parameters.
_FREE_WORK = 5e6
# Fits may take this share of the work of the moves.
_SHARE_OF_WORK = 0.5
_ROWS = 200


class MetricChoice(Learner):
    stored = keys(budget="fit_credit")

    def __init__(self, tuning: Tuning) -> None:
        super().__init__(tuning)
        # Nanoseconds that the moves have earned and no fit has spent.
        self.budget = 0.0

    def start(self, found: SearchResult) -> None:
        kind, sample = self.tuning.options.learned_metric, Sample.of(found.points)
        if kind:
            self.tuning.metric = found.metric
        if kind not in ("auto", "dense"):
            self._fit(sample)
        self._learn_gradients(sample)

    def rows_wanted(self, moves: int) -> int:
        """Ask for enough points for a dense fit where one may be made, and otherwise for few."""
        kind, size = self.tuning.options.learned_metric, self.tuning.problem.size
        enough = max(2 * _ROWS, 2 * size)
        if kind == "auto" and size <= MAX_AUTO_DENSE_SIZE:
            return max(_ROWS, self._rows_paid_by(self.budget + self._earned_by(moves), enough))
        return enough if kind == "dense" else _ROWS

    def close_window(self, walker: Walker, draws: int) -> None:
        tuning = self.tuning
        if not tuning.problem.surrogate_share:
            self.budget += self._earned_by(len(tuning.window.series) * tuning.window.stride)
            sample = Sample.of(tuning.earlier, tuning.window.points)
            self._fit(sample)
            self._learn_gradients(sample)

    def _earned_by(self, moves: int) -> float:
        return _SHARE_OF_WORK * moves * self.tuning.problem.move_work

    def _rows_paid_by(self, budget: float, most: int) -> int:
        size = self.tuning.problem.size
        rows = range(1, most + 1)
        return bisect.bisect(
            rows, budget + _FREE_WORK, key=lambda count: prices.metric_fit(count, size)
        )

    def _fit(self, sample: Sample) -> None:
        tuning, count = self.tuning, len(sample.positions)
        kind, metric, step_size = tuning.options.learned_metric, tuning.metric, tuning.step_size
        if kind is None:
            step_size.variance = fit_variance(sample, metric, step_size.variance, MAX_GROWTH)
        elif kind != "auto":
            tuning.metric = fit_metric(sample, kind, metric, MAX_GROWTH)
        else:
            rows = self._rows_paid_by(self.budget, count)
            rank = len(metric.cholesky) or metric.gains.size
            # Too few rows would lose directions that are known. Then the budget is saved up.
            if rows >= min(count, 2 * rank):
                work = tuning.problem.move_work
                tuning.metric = fit_metric(sample, kind, metric, MAX_GROWTH, rows, work)
                self.budget = max(0.0, self.budget - prices.metric_fit(rows, tuning.problem.size))

    def _learn_gradients(self, sample: Sample) -> None:
        tuning = self.tuning
        tuning.step_size.learn_gradients(whiten_gradients(tuning.metric, sample.gradients))
