"""Refits the change of variables of a model with effects, to a window's points."""

import numpy as np

from pymc_dmh.adaptation.effects.quadratic_fit import fit_quadratic
from pymc_dmh.adaptation.effects.warp_fit import fit_warps
from pymc_dmh.adaptation.learner import Learner
from pymc_dmh.kernel.effects.density import EffectsDensity, Fit
from pymc_dmh.kernel.walker import Point, Walker

# Every other window. A fit takes milliseconds, and soon stops changing.
_QUADRATIC_DRAWS = (10, 40, 160, 640)
# A warp takes none, so it also learns from the last window of a short tuning.
_WARP_DRAWS = (40, 160, 320, 640)
# A quadratic that moves no coordinate of the walker by this much is no news.
_NEGLIGIBLE = 0.05
# Nor is one kept that makes the variance of the scales' slopes this many times larger. With very
# many groups any refit does, as it learns the noise of the window's few points.
_ROUGHER = 2.0
_COMPARED_ROWS = 40


class Coordinates(Learner):
    def close_window(self, walker: Walker, draws: int) -> None:
        tuning, density = self.tuning, self.tuning.problem.effects
        if density is None:
            return
        old, point = density.fit, walker.point
        if draws in _QUADRATIC_DRAWS:
            positions = density.reported(tuning.window.points).position
            quadratic = fit_quadratic(walker, density, positions, tuning.problem.posterior.work)
            density.adopt(Fit(quadratic, old.warps), walker)
            is_news = np.abs(walker.x - point.x).max() >= _NEGLIGIBLE
            if not is_news or _is_rougher(density, tuning.window.points):
                density.fit, walker.point = old, point
        if draws in _WARP_DRAWS:
            warps = fit_warps(tuning.points, old.warps, density.scales)
            if warps.places.size or old.warps.places.size:
                density.adopt(Fit(density.fit.quadratic, warps), walker)
        if density.fit is not old:
            tuning.earlier = density.translated(tuning.earlier)
            tuning.window.points = density.translated(tuning.window.points)


def _is_rougher(density: EffectsDensity, points: Point) -> bool:
    """Whether the density's fit ties the scales to the latents more than that of `points` did."""
    old = points.rows(slice(None, None, -(-len(points.x) // _COMPARED_ROWS)))
    before, after = (
        one.gradient[:, density.scales].var(axis=0) for one in (old, density.translated(old))
    )
    return bool(before.size and np.mean(np.log(after / before)) > np.log(_ROUGHER))
