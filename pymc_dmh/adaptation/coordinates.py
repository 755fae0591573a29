"""Refits a chain's coordinates to a window's points: the quadratic of its effects, and warps."""

import numpy as np

from pymc_dmh.adaptation.effects.quadratic_fit import fit_quadratic
from pymc_dmh.adaptation.learner import Learner
from pymc_dmh.adaptation.warps.hyperbolas import fit_hyperbolas
from pymc_dmh.adaptation.warps.knees import fit_knees
from pymc_dmh.adaptation.warps.roughness import distinct_rows
from pymc_dmh.adaptation.warps.shears import fit_shear
from pymc_dmh.kernel.effects.density import EffectsDensity
from pymc_dmh.kernel.walker import Point, Walker
from pymc_dmh.kernel.warps.density import Fit, WarpedDensity, Warping
from pymc_dmh.kernel.warps.evaluation import Warps

# Every other window. A fit takes milliseconds, and soon stops changing. A Gaussian process gets
# the first two, since each of its points costs a whole evaluation to translate.
_QUADRATIC_DRAWS = (10, 40, 160, 640)
# A warp takes less, so it also learns from the last window of a short tuning.
_WARP_DRAWS = (40, 80, 160, 320, 640)
_LEAST_ROWS = 20
# More scales than this are local ones, as in a horseshoe, and each matters little.
_MAX_SCALES = 32
# A quadratic that moves no coordinate of the walker by this much is no news.
_NEGLIGIBLE = 0.05
# Nor is one kept that makes the variance of the scales' slopes this many times larger. With very
# many groups any refit does, as it learns the noise of the window's few points.
_ROUGHER = 2.0
_COMPARED_ROWS = 40


class Coordinates(Learner):
    def close_window(self, walker: Walker, draws: int) -> None:
        tuning, density = self.tuning, self.tuning.problem.density
        has_process = density.effects is not None and density.effects.effects.processes
        if density.effects is not None and draws in _QUADRATIC_DRAWS[: 2 if has_process else None]:
            old = density.fit
            self._refit_quadratic(walker, density.effects)
            self._translate(old)
        may_warp = density.effects is not None or tuning.problem.posterior.bounded
        if may_warp and draws in _WARP_DRAWS and tuning.options.changes_variables:
            old, points = density.fit, distinct_rows(tuning.points)
            if len(points.x) >= _LEAST_ROWS:
                fit = self._warped(points)
                if fit.warps.size or old.warps.size:
                    density.adopt(fit, walker)
                    self._translate(old)

    def _translate(self, old: Fit) -> None:
        tuning, density = self.tuning, self.tuning.problem.density
        if density.fit.quadratic is not old.quadratic or density.warps is not old.warps:
            tuning.earlier = density.translated(tuning.earlier, old)
            tuning.window.points = density.translated(tuning.window.points, old)

    def _refit_quadratic(self, walker: Walker, effects: EffectsDensity) -> None:
        problem, points = self.tuning.problem, self.tuning.window.points
        density, old, point = problem.density, problem.density.fit, walker.point
        positions = effects.reported(points).position
        quadratic = fit_quadratic(walker, effects, positions, problem.posterior.work)
        density.adopt(Fit(quadratic.without(old.warps.knees.places), old.warps), walker)
        is_news = np.abs(walker.x - point.x).max() >= _NEGLIGIBLE
        if not is_news or _is_rougher(density, points, old, effects.scales):
            density.fit, walker.point = old, point

    def _warped(self, points: Point) -> Fit:
        """The fit with new warps, from points in today's coordinates."""
        problem = self.tuning.problem
        density, effects, bounded = problem.density, problem.effects, problem.posterior.bounded
        inner, free = density.unwarped(points), np.arange(problem.size)
        if effects is None:
            return Fit(None, Warps(knees=fit_knees(inner, bounded, free)))
        reported, scales = effects.reported(points), effects.scales
        with_u = points._replace(x=reported.position, gradient=reported.gradient)
        warps = Warps(knees=fit_knees(with_u, bounded, np.setdiff1d(free, effects.effects.order)))
        if 1 < scales.size <= _MAX_SCALES:
            powers = effects.scale_powers(reported.position[-1])
            warps = warps._replace(shear=fit_shear(inner, scales, powers))
        if 0 < scales.size <= _MAX_SCALES:
            sheared = Warping(Warps(shear=warps.shear), problem.size).converted(inner, False)
            warps = warps._replace(hyperbolas=fit_hyperbolas(sheared, scales))
        # A knee is of use only on the value itself, which a latent's coordinate is not.
        return Fit(effects.quadratic.without(warps.knees.places), warps)


def _is_rougher(density: WarpedDensity, points: Point, fit: Fit, scales: np.ndarray) -> bool:
    """Whether the density ties the scales to the latents more than the `fit` of `points` did."""
    old = points.rows(slice(None, None, -(-len(points.x) // _COMPARED_ROWS)))
    before, after = (
        one.gradient[:, scales].var(axis=0) for one in (old, density.translated(old, fit))
    )
    return bool(before.size and np.mean(np.log(after / before)) > np.log(_ROUGHER))
