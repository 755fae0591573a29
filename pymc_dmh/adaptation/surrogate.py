"""Tries a fitted gradient in place of finite differences, and keeps it while it is cheaper."""

from pymc_dmh.adaptation.learner import Learner, Tuning
from pymc_dmh.adaptation.metric.fit import MAX_GROWTH, Sample, fit_metric
from pymc_dmh.adaptation.start.search import SearchResult
from pymc_dmh.kernel.walker import Walker

# By then the windows hold enough points to tell the weight of the tails.
_FIRST_DRAW = 80


class Surrogate(Learner):
    def __init__(self, tuning: Tuning) -> None:
        super().__init__(tuning)
        # Evaluations between nearly independent draws before the surrogate was tried, else 0.
        self.cost_of_differences = 0.0

    def start(self, found: SearchResult) -> None:
        self.cost_of_differences = 0.0

    def close_window(self, walker: Walker, draws: int) -> None:
        tuning, box = self.tuning, self.tuning.problem.black_box
        if box is None or tuning.options.gradient == "numeric":
            return
        calls = 1 + len(box.indices)
        if draws >= _FIRST_DRAW and not self.cost_of_differences:
            self.cost_of_differences = calls * max(tuning.mixing_time, 1.0)
            sample = Sample.of(tuning.points)
            box.fit_surrogate(fit_metric(sample, "auto", tuning.metric, MAX_GROWTH), *sample)
        elif box.uses_surrogate and tuning.mixing_time > self.cost_of_differences:
            box.uses_surrogate = False
            tuning.mixing_time = self.cost_of_differences / calls
            # Their gradients are the surrogate's, and no metric must be fitted to them.
            tuning.window.points = tuning.window.points.rows(slice(0))
        else:
            return
        walker.place(walker.evaluate(walker.x))
