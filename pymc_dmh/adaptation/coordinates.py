"""Refits the change of variables of a model with effects, at the middle of a window."""

import numpy as np

from pymc_dmh.adaptation.learner import Learner
from pymc_dmh.adaptation.quadratic_fit import fit_quadratic
from pymc_dmh.kernel.walker import Walker

# Every other window. A fit takes up to a hundred evaluations, and soon stops changing.
_DRAWS = (10, 40, 160, 640)
# A fit that moves no coordinate of the walker by this much is not worth translating the windows for.
_NEGLIGIBLE = 0.05


class Coordinates(Learner):
    def close_window(self, walker: Walker, draws: int) -> None:
        tuning, density = self.tuning, self.tuning.problem.effects
        if density is None or draws not in _DRAWS:
            return
        middle = density.reported(tuning.window.points).position.mean(axis=0)
        old, point = density.quadratic, walker.point
        density.adopt(fit_quadratic(walker, density, middle, tuning.problem.model_work), walker)
        if np.abs(walker.x - point.x).max() < _NEGLIGIBLE:
            density.quadratic, walker.point = old, point
        else:
            tuning.earlier = density.translated(tuning.earlier)
            tuning.window.points = density.translated(tuning.window.points)
