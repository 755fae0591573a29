"""Learns a chain's layers from the points of its last two windows, where they would pay."""

import numpy as np

from pymc_dmh.adaptation.columns import Columns, distinct_points
from pymc_dmh.adaptation.effects.settings import best_setting
from pymc_dmh.adaptation.knees import knees_for
from pymc_dmh.adaptation.learner import Learner, Tuning
from pymc_dmh.adaptation.start.search import SearchResult
from pymc_dmh.adaptation.tails import heavy_places, shortening
from pymc_dmh.kernel.walker import Point, Walker
from pymc_dmh.layers.density import Fit
from pymc_dmh.layers.growth import SETTLED, grown, marginals_of, touched_up
from pymc_dmh.layers.knee import Knee
from pymc_dmh.layers.marginal import Marginal
import os
DEBUG = os.environ.get("DBG")

_DRAWS = (40, 80, 160, 320, 640)
# A fit that ended badly is tried again at these, on points that reach further.
_SECOND_TRIES = (160, 640)
_LEAST_ROWS, _ROWS = 30, 360
# A search takes some 50 ms, and is made only if one direction has this score.
_ODD = 0.3
# Among so few columns it is quicker, and nearly always ends well. A cautious chain asks for less.
_FEW, _ODD_AMONG_FEW = 4, 0.15
# A fit has ended badly if it leaves this score in one direction, or so many moves between draws.
_BAD, _SLOW = 1.0, 12.0
# The layers of a search must leave less than this share of the score.
_LEAD = 0.7
# New points must score this many times what the last fit left.
_NEWS = 2.0


class Layering(Learner):
    def __init__(self, tuning: Tuning) -> None:
        super().__init__(tuning)
        # The score that the last search for layers left.
        self.left_over = 0.0

    def start(self, found: SearchResult) -> None:
        self.left_over, self.tuning.explores = 0.0, False

    def rows_wanted(self, moves: int) -> int:
        return _ROWS if self.tuning.step_size.is_curved else 1

    def close_window(self, walker: Walker, draws: int) -> None:
        tuning, density = self.tuning, self.tuning.problem.density
        tuning.explores = False
        if draws not in _DRAWS or not tuning.problem.posterior.takes_layers:
            return
        if len((points := distinct_points(tuning.points, _ROWS)).x) < _LEAST_ROWS:
            return
        fit = self._better_fit(points, draws)
        if fit.layers is not density.layers or fit.quadratic is not density.fit.quadratic:
            tuning.adopt(fit, walker)
            points = distinct_points(tuning.points, _ROWS)
        if (heavy := heavy_places(walker, points)).size:
            layers = (*density.layers, shortening(points, heavy))
            tuning.adopt(density.fit._replace(layers=layers), walker)
            tuning.explores = tuning.step_size.is_curved = True
        if DEBUG: print("   draws", draws, "heavy", heavy, "mixing", round(tuning.mixing_time,1), "step", round(tuning.step_size.step,3), density.fit.quadratic and density.fit.quadratic.as_written[:9], [(type(l).__name__[0], l.places[:1].tolist(), l.places.size, l.places[1+l.members:].tolist() if hasattr(l,'members') else '') for l in density.layers])

    def _better_fit(self, points: Point, draws: int) -> Fit:
        tuning, problem = self.tuning, self.tuning.problem
        fit, inner = problem.density.fit, problem.density.inside(points)
        columns = Columns(inner, problem.effects, fit.layers)
        cloud = columns.of(points)
        if problem.effects and not tuning.step_size.is_curved and cloud.score > SETTLED / 2:
            # The scales of effects are nearly always skewed, and that is soon fitted.
            layers = marginals_of(plain := columns.of(inner))
            if (new := plain.outside(layers)).score < cloud.score:
                fit, cloud = fit._replace(layers=columns.in_place(layers)), new
        score, worst = cloud.score, cloud.worst
        if DEBUG: print("rows", len(points.x), "cols", columns.places.size, "score", round(score,2), "worst", round(worst,2))
        is_news, is_curved = score > _NEWS * self.left_over, tuning.step_size.is_curved
        is_cheap = tuning.step_size.is_cautious and cloud.joint <= _FEW
        is_bad = is_cheap or tuning.mixing_time > _SLOW or (is_curved and worst > _BAD)
        is_due = is_news or (is_bad and draws in _SECOND_TRIES)
        if is_due and worst > (_ODD_AMONG_FEW if is_cheap else _ODD):
            if (found := self._searched(points, score, not is_news)) is not None:
                return found
            self.left_over = score
        if is_curved and score > SETTLED and is_news:
            return self._touched_up(points, columns)
        return fit

    def _touched_up(self, points: Point, columns: Columns) -> Fit:
        old = self.tuning.problem.density.fit
        knees = tuple(layer for layer in old.layers if isinstance(layer, Knee))
        cloud = columns.of(self._under(old._replace(layers=knees), points))
        layers = touched_up(columns.by_rank(old.layers[len(knees) :]), cloud)
        self.left_over, self.tuning.explores = cloud.outside(layers).score, True
        if DEBUG: print("touched", round(self.left_over,3))
        return old._replace(layers=knees + columns.in_place(layers))

    def _searched(self, points: Point, score: float, is_second_try: bool) -> Fit | None:
        """The setting of any effects and the knees come first, and all other layers on those."""
        tuning, problem = self.tuning, self.tuning.problem
        base = Fit(problem.density.fit.quadratic, knees_for(problem, points))
        if (effects := problem.effects) is not None:
            places = best_setting(effects, problem.density.inside(points))
            places = np.unique(np.concatenate([places, *(knee.places for knee in base.layers)]))
            if not np.array_equal(places, effects.quadratic.as_written):
                base = base._replace(quadratic=effects.quadratic._replace(as_written=places))
        columns = Columns(inner := self._under(base, points), effects, problem.density.layers)
        cloud = columns.of(inner)
        # A chain that needed knees has seen too little for more to rest on.
        layers = marginals_of(cloud) if base.layers and not is_second_try else grown(cloud)
        outer = cloud.outside(layers)
        if DEBUG: print("plain", round(cloud.score,3), "new", round(outer.score,3), round(outer.worst,2))
        if not outer.score < _LEAD * score:
            return None
        self.left_over, layers = outer.score, base.layers + columns.in_place(layers)
        if effects is None or not all(isinstance(layer, Marginal) for layer in layers):
            tuning.explores = tuning.step_size.is_curved = True
        return base._replace(layers=layers)

    def _under(self, fit: Fit, points: Point) -> Point:
        """The chain's points in the coordinates of another fit."""
        density = self.tuning.problem.density
        old, density.fit = density.fit, fit
        try:
            return density.translated(points, old)
        finally:
            density.fit = old
