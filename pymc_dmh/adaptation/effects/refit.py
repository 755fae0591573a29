"""Refits the quadratic of a chain's effects to the points of a window."""

import numpy as np

from pymc_dmh.adaptation.effects.quadratic_fit import fit_quadratic
from pymc_dmh.adaptation.learner import Learner
from pymc_dmh.kernel.effects.density import EffectsDensity
from pymc_dmh.kernel.walker import Point, Walker
from pymc_dmh.layers.density import Fit, LayeredDensity

# Every other window. A fit takes milliseconds, and soon stops changing. A Gaussian process gets
# the first two, since each of its points costs a whole evaluation to translate.
_DRAWS = (10, 40, 160, 640)
# A quadratic that moves no coordinate of the walker by this much is no news.
_NEGLIGIBLE = 0.05
# Nor is one kept that makes the variance of the scales' slopes this many times larger. With very
# many groups any refit does, as it learns the noise of the window's few points.
_ROUGHER = 2.0
_COMPARED_ROWS = 40


class Refit(Learner):
    def reopen(self, walker: Walker) -> None:
        """Refit at once, since a group that has lost its rows is far wider than it was."""
        if (effects := self.tuning.problem.effects) is not None:
            self._fit(walker, effects, effects.reported(walker.point).position[None])

    def _fit(self, walker: Walker, effects: EffectsDensity, positions: np.ndarray) -> None:
        problem = self.tuning.problem
        quadratic = fit_quadratic(walker, effects, positions, problem.posterior.work)
        quadratic = quadratic._replace(as_written=effects.fit.as_written)
        problem.density.adopt(Fit(quadratic, problem.density.layers), walker)

    def close_window(self, walker: Walker, draws: int) -> None:
        problem, points = self.tuning.problem, self.tuning.window.points
        density, effects = problem.density, problem.effects
        if effects is None or draws not in _DRAWS[: 2 if effects.effects.processes else None]:
            return
        old, point = density.fit, walker.point
        self._fit(walker, effects, effects.reported(points).position)
        is_news = np.abs(walker.x - point.x).max() >= _NEGLIGIBLE
        if not is_news or _is_rougher(density, points, old, effects.scales):
            density.fit, walker.point = old, point
        self.tuning.translate(old)


def _is_rougher(density: LayeredDensity, points: Point, fit: Fit, scales: np.ndarray) -> bool:
    """Whether the density ties the scales to the latents more than the `fit` of `points` did."""
    old = points.rows(slice(None, None, -(-len(points.x) // _COMPARED_ROWS)))
    before, after = (
        one.gradient[:, scales].var(axis=0) for one in (old, density.translated(old, fit))
    )
    return bool(before.size and np.mean(np.log(after / before)) > np.log(_ROUGHER))
