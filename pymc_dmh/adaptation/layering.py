"""Learns a chain's layers from the points of its last two windows, where they would pay."""

import contextlib
from collections.abc import Iterator

import numpy as np

from pymc_dmh.adaptation.columns import LEAST_ROWS, ROWS, Columns, distinct_points
from pymc_dmh.adaptation.effects.settings import best_setting
from pymc_dmh.adaptation.knees import knees_for
from pymc_dmh.adaptation.learner import Learner, Tuning
from pymc_dmh.adaptation.start.search import SearchResult
from pymc_dmh.adaptation.tails import heavy_axes, heavy_places, shortening
from pymc_dmh.base.stored import keys
from pymc_dmh.kernel.walker import Point, Walker
from pymc_dmh.layers.density import Fit
from pymc_dmh.layers.growth import SETTLED, grown, marginals_of, touched_up
from pymc_dmh.layers.knee import Knee
from pymc_dmh.layers.layer import Layers
from pymc_dmh.layers.marginal import Marginal
from pymc_dmh.layers.score import Cloud

_DRAWS = (40, 80, 160, 320, 640)
# A fit that ended badly is tried again at these, on points that reach further.
_SECOND_TRIES = (160, 640)
# A search takes some 50 ms, and is made only if one direction has this score.
_ODD = 0.3
# Among so few columns it is quicker, and nearly always ends well. A cautious chain asks for less.
_FEW, _ODD_AMONG_FEW = 4, 0.08
# Many scales of effects are each a little odd. One must have this share of their score, and this
# much more for each column, unless the chain is slow.
_STANDS_OUT, _ODD_FOR_A_COLUMN = 0.35, 0.03
# Among more columns than this, of which none stands out, the fault is in the map of the effects.
_CROWD = 24
# A fit has ended badly if it leaves this score in one direction, or so many moves between draws.
_BAD, _SLOW = 1.0, 12.0
# The layers of a search must leave less than this share of the score.
_LEAD = 0.7
# New points must score this many times what the last fit left.
_NEWS = 2.0
# Each heavy direction that is no coordinate takes a layer.
_MAX_AXES = 4


class Layering(Learner):
    stored = keys("left_over")

    def __init__(self, tuning: Tuning) -> None:
        super().__init__(tuning)
        # The score that the last search for layers left.
        self.left_over = 0.0

    def start(self, found: SearchResult) -> None:
        self.left_over, self.tuning.explores = 0.0, False

    def rows_wanted(self, moves: int) -> int:
        return ROWS if self.tuning.step_size.is_curved else 1

    def close_window(self, walker: Walker, draws: int) -> None:
        tuning, density = self.tuning, self.tuning.problem.density
        tuning.explores = False
        if draws not in _DRAWS or not tuning.problem.posterior.takes_layers:
            return
        if tuning.unlayered.size == walker.size:
            return
        if len((points := distinct_points(tuning.points, ROWS)).x) < LEAST_ROWS:
            return
        # A black box gains more from a surrogate, which layers rule out, until its tail is heavy.
        is_wanted = tuning.problem.black_box is None or tuning.step_size.is_curved
        fit = self._better_fit(walker, points, draws) if is_wanted else density.fit
        if fit.layers is not density.layers or fit.quadratic is not density.fit.quadratic:
            tuning.adopt(fit, walker)
            points = distinct_points(tuning.points, ROWS)
        if (heavy := heavy_places(walker, points, tuning.unlayered)).size:
            layers: Layers = (*density.layers, shortening(points, heavy))
            tuning.adopt(density.fit._replace(layers=layers), walker)
            if tuning.problem.effects is None:
                tuning.explores = tuning.step_size.is_curved = True

    def _better_fit(self, walker: Walker, points: Point, draws: int) -> Fit:
        problem, is_curved = self.tuning.problem, self.tuning.step_size.is_curved
        fit, inner = problem.density.fit, problem.density.inside(points)
        columns = Columns(inner, self.tuning.unlayered, problem.effects, fit.layers)
        score = (cloud := columns.of(points)).score
        if problem.effects and not is_curved and score > SETTLED / 2:
            # The scales of effects are nearly always skewed, and that is soon fitted.
            layers = marginals_of((plain := columns.of(inner)).first(columns.joint))
            outer = plain.outside(layers)
            if (new := outer.score) < score:
                fit, cloud, score = fit._replace(layers=columns.in_place(layers)), outer, new
        is_news = score > _NEWS * self.left_over
        if (is_news or draws in _SECOND_TRIES) and self._is_worth_a_search(cloud, score, is_news):
            if (found := self._searched(walker, points, score, not is_news)) is not None:
                return found
            self.left_over = score
        if is_curved and score > SETTLED and is_news:
            return self._touched_up(points, columns)
        return fit

    def _is_worth_a_search(self, cloud: Cloud, score: float, is_news: bool) -> bool:
        tuning, step_size = self.tuning, self.tuning.step_size
        if score < SETTLED:
            return False
        # What a search left of the score of a few scales is the noise that their effects add.
        is_noise = tuning.problem.effects is not None and self.left_over > _ODD and not is_news
        if step_size.is_cautious and cloud.joint <= _FEW and not is_noise:
            # Points that get past the last knot of a spline add little to the score.
            return cloud.worst > (SETTLED if step_size.is_curved and is_news else _ODD_AMONG_FEW)
        if tuning.mixing_time > _SLOW:
            return cloud.worst > _ODD
        least = _ODD if is_news else _BAD if step_size.is_curved else np.inf
        if tuning.problem.effects is not None and not step_size.is_curved:
            least = max(least + _ODD_FOR_A_COLUMN * cloud.joint, _STANDS_OUT * score)
        return cloud.worst > least

    def _touched_up(self, points: Point, columns: Columns) -> Fit:
        old = self.tuning.problem.density.fit
        knees = tuple(layer for layer in old.layers if isinstance(layer, Knee))
        with self._under(old._replace(layers=knees), points) as inner:
            cloud = columns.of(inner)
        layers = touched_up(columns.by_rank(old.layers[len(knees) :]), cloud)
        self.left_over, self.tuning.explores = cloud.outside(layers).score, True
        return old._replace(layers=knees + columns.in_place(layers))

    def _searched(
        self, walker: Walker, points: Point, score: float, is_second_try: bool
    ) -> Fit | None:
        """The setting of any effects, knees and heavy axes come first, and all else on those."""
        tuning, problem = self.tuning, self.tuning.problem
        base = Fit(problem.density.fit.quadratic, knees_for(problem, points))
        if (effects := problem.effects) is not None:
            places = best_setting(effects, problem.density.inside(points))
            places = np.unique(np.concatenate([places, *(knee.places for knee in base.layers)]))
            if not np.array_equal(places, effects.fit.as_written):
                base = base._replace(quadratic=effects.fit._replace(as_written=places))
        turns, inner = self._heavy_axes(walker, base, points)
        base = base._replace(layers=base.layers + turns)
        columns = Columns(inner, tuning.unlayered, effects, problem.density.layers)
        cloud = columns.of(inner)
        if effects and cloud.joint > _CROWD and cloud.worst < _STANDS_OUT * cloud.score:
            layers = marginals_of(cloud.first(_CROWD))
        elif base.layers and not is_second_try:
            # A chain that needed those has seen too little for more to rest on.
            layers = marginals_of(cloud)
        else:
            layers = grown(cloud)
        # The points show little of a heavy tail, so its layers need no lead.
        if not (new := cloud.outside(layers).score) < (np.inf if turns else _LEAD * score):
            return None
        self.left_over, layers = new, base.layers + columns.in_place(layers)
        if effects is None or not all(isinstance(layer, Marginal) for layer in layers):
            tuning.explores = tuning.step_size.is_curved = True
        return base._replace(layers=layers)

    def _heavy_axes(self, walker: Walker, fit: Fit, points: Point) -> tuple[Layers, Point]:
        """Layers that make a coordinate of each heavy direction, and the points outside them."""
        turns: Layers = ()
        while True:
            with self._under(fit._replace(layers=fit.layers + turns), points) as inner:
                left_out = self.tuning.unlayered
                left_out = np.union1d(left_out, heavy_places(walker, inner, left_out))
                if len(turns) == _MAX_AXES or not (turn := heavy_axes(walker, inner, left_out)):
                    return turns, inner
            turns += turn

    @contextlib.contextmanager
    def _under(self, fit: Fit, points: Point) -> Iterator[Point]:
        """Put the density under another fit for a while, and give the points in its coordinates."""
        density = self.tuning.problem.density
        old, density.fit = density.fit, fit
        try:
            yield density.translated(points, old)
        finally:
            density.fit = old
