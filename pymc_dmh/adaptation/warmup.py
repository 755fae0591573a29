"""The automatic warm-up: a search for a start, then windows in which each learner has its turn.

The values are usable whenever tuning stops, and do not depend on how many draws a call asks for.
"""

import math
from typing import cast

import numpy as np

from pymc_dmh.adaptation.effects.refit import Refit
from pymc_dmh.adaptation.layering import Layering
from pymc_dmh.adaptation.learner import Learner, Tuning
from pymc_dmh.adaptation.metric.choice import MetricChoice
from pymc_dmh.adaptation.mixing import Mixing, Need, worth_watching
from pymc_dmh.adaptation.options import Options
from pymc_dmh.adaptation.problem import Problem
from pymc_dmh.adaptation.schedule import Schedule
from pymc_dmh.adaptation.staircase import Staircase
from pymc_dmh.adaptation.start.candidates import best_of_several
from pymc_dmh.adaptation.start.restart import Restart
from pymc_dmh.adaptation.start.search import SearchResult, search
from pymc_dmh.adaptation.step_size import StepSize
from pymc_dmh.adaptation.stretch import Stretch
from pymc_dmh.adaptation.surrogate import Surrogate
from pymc_dmh.adaptation.tails import heavy_tail_message, unshortened_tails
from pymc_dmh.adaptation.window import Window
from pymc_dmh.base.log import Notice
from pymc_dmh.base.stored import Saved, Stored, keys
from pymc_dmh.kernel.loop import LOG_COLUMNS
from pymc_dmh.kernel.metric import Metric
from pymc_dmh.kernel.proposal import Kernel
from pymc_dmh.kernel.slice import sweep
from pymc_dmh.kernel.walker import Point, Walker

# In the order in which they close a window.
_LEARNERS: dict[str, type[Learner]] = {
    "mixing": Mixing,
    "steps": Staircase,
    "stretch": Stretch,
    "quadratic": Refit,
    "layers": Layering,
    "metric": MetricChoice,
    "surrogate": Surrogate,
    "restart": Restart,
}
# With tune=0, or after a late new search, the warm-up makes this many draws of its own.
_LEAST_DRAWS = 100
# Tuning that is reopened goes on as from this draw, and needs so many more: two windows, and a
# few draws to settle the step size.
_REOPENED_AT, REOPENED_TUNE = 40, 150
# From this draw on, a window says something of the moves that a draw will need.
_TELLING_DRAWS = 40
# The scale that the kernel has for a coordinate with steps, so that it all but stays where it is.
_HELD = 1e-9
# Over those coordinates, for a kept draw. One pass seldom finds a far summit.
_PASSES = 3
# The numbers that a window may hold, unless that is fewer points than the least.
_MAX_WINDOW, _LEAST_POINTS = 2 * 10**7, 30
_NO_MOVES = np.empty((0, LOG_COLUMNS))


class Warmup(Stored):
    """The adapter of `adapt="auto"`, which gives each learner its turn as the schedule says."""

    stored = keys("searches", pending_log="unseen", schedule="", tuning="")

    def __init__(self, options: Options, problem: Problem) -> None:
        self.tuning = Tuning(
            options,
            problem,
            options.first_metric(problem.size),
            StepSize(options, problem.size, problem.effects is not None),
            options.stretch or 1.0,
            Window(problem.no_points),
            problem.no_points,
        )
        self.learners = {name: kind(self.tuning) for name, kind in _LEARNERS.items()}
        self.schedule = Schedule(options.steps_per_draw)
        self.searches = 0
        # The log of the moves since the learners last saw any.
        self.pending_log = _NO_MOVES
        self._need: Need | None = None

    def save(self, prefix: str = "") -> Saved:
        saved = super().save(prefix)
        for learner in self.learners.values():
            saved |= learner.save(prefix)
        return saved

    def load(self, saved: Saved, prefix: str = "") -> None:
        super().load(saved, prefix)
        for learner in self.learners.values():
            learner.load(saved, prefix)

    @property
    def metric(self) -> Metric:
        metric, held = self.tuning.metric, self.tuning.steps.places
        if not held.size:
            return metric
        (scales := metric.scales.copy())[held] *= _HELD
        return metric._replace(scales=scales)

    @property
    def moves(self) -> int:
        return self.schedule.moves

    @property
    def kernel(self) -> Kernel:
        tuning = self.tuning
        return tuning.step_size.kernel(tuning.stretch, tuning.problem.surrogate_share > 0)

    def tuning_draws(self, walker: Walker, most: int) -> Point:
        # Far from the bulk, overflow is expected. Each fit checks its own result.
        with np.errstate(all="ignore"):
            problem, restart = self.tuning.problem, cast(Restart, self.learners["restart"])
            if self.searches == 0:
                if problem.effects is not None and not problem.start_is_given:
                    restart.origin = problem.density.as_given(walker.point)[0].copy()
                self._start(walker, best_of_several(walker, problem))
                most = 1
            elif self.schedule.draws == 0:
                restart.return_if_lost(walker)
                self._start(walker, search(walker, problem))
                most = 1
            return self._advance(walker, most)

    def reopen(self, walker: Walker) -> None:
        """Tune on from the values as they are, with no search, since the posterior has changed."""
        with np.errstate(all="ignore"):
            for learner in self.learners.values():
                learner.reopen(walker)
        self.tuning.step_size.restart(self.tuning.step_size.step)
        self.searches = 1
        self.schedule.draws = self.schedule.window_end = _REOPENED_AT
        self._open_window()

    def kept_draws(self, walker: Walker, most: int) -> Point:
        return walker.draw(self.kernel, self.metric, self._swept(walker, most, _PASSES), self.moves)

    def _swept(self, walker: Walker, most: int, passes: int = 1) -> int:
        """Move any coordinates that have steps. Returns the draws that may follow at once."""
        if not self.tuning.steps.places.size:
            return most
        sweep(walker, self.tuning.steps, passes)
        return 1

    def finish(self, walker: Walker) -> list[Notice]:
        options = self.tuning.options
        fixed = (options.scale, options.drift, options.stretch, options.steps_per_draw)
        with np.errstate(all="ignore"):
            if self.schedule.draws:
                self._begins_again(walker)
            is_usual = self.searches == 1 and self.schedule.draws > 0
            if not is_usual and (None in fixed or options.learned_metric):
                while self.schedule.draws < _LEAST_DRAWS:
                    if self.schedule.draws == 0:
                        problem = self.tuning.problem
                        self._start(walker, search(walker, problem, problem.start_is_given))
                    self._advance(walker, _LEAST_DRAWS - self.schedule.draws)
                    walker.forget_log()
            self.tuning.wrap_angles()
            if self.schedule.window_is_telling:
                for learner in self.learners.values():
                    learner.finish()
            # Like the audit's, these evaluations belong to no draw.
            calls = walker.calls
            heavy = unshortened_tails(walker, self.tuning)
            walker.calls = calls
        tuning, names_at = self.tuning, self.tuning.problem.posterior.names_at
        self.schedule.moves = self._note_need()
        tuning.window, tuning.earlier = Window(tuning.problem.no_points), tuning.problem.no_points
        self.pending_log = _NO_MOVES
        if heavy.size and names_at:
            return [Notice(heavy_tail_message(names_at(heavy)), "heavy tail")]
        return []

    def _note_need(self) -> int:
        """The moves for each draw if tuning were to end now."""
        tuning, step_size = self.tuning, self.tuning.step_size
        moves = self.schedule.kept_moves(
            tuning.mixing_time, step_size.step, step_size.is_cautious, step_size.is_random_walk
        )
        if tuning.options.steps_per_draw is None and len(tuning.earlier.x) > 1:
            has_steps = bool(tuning.steps.places.size)
            self._need = Need(moves, tuning.earlier.x, self.schedule.draws, has_steps)
        return moves

    def take_need(self) -> Need | None:
        need, self._need = self._need, None
        return need

    def _start(self, walker: Walker, found: SearchResult) -> None:
        walker.forget_log()
        self.searches += 1
        self.tuning.earlier = found.points
        self.tuning.step_size.restart(found.step)
        for learner in self.learners.values():
            learner.start(found)
        self._open_window()

    def _open_window(self) -> None:
        tuning, schedule = self.tuning, self.schedule
        schedule.open_window(tuning.mixing_time, tuning.explores)
        schedule.plan_update(tuning.step_size.moves)
        planned = schedule.moves * schedule.draws_left
        rows = max(learner.rows_wanted(planned) for learner in self.learners.values())
        stride = math.ceil(planned / rows)
        width = 2 * tuning.problem.size + tuning.problem.extras
        thinning = math.ceil(planned // stride / max(_MAX_WINDOW // width, _LEAST_POINTS))
        watched = worth_watching(tuning) if thinning > 1 else None
        tuning.window = Window(tuning.problem.no_points, stride, thinning, watched)

    def _advance(self, walker: Walker, most: int) -> Point:
        """Make as many draws as can share a kernel, and at least one."""
        schedule, moves, most = self.schedule, self.schedule.moves, self._swept(walker, most)
        count = max(1, min(most, schedule.draws_left, schedule.moves_to_update // moves))
        # Every way of batching the draws ends a batch at an update, and so looks at that moment.
        looks = count * moves >= schedule.moves_to_update or count == schedule.draws_left
        drawn = self._move(walker, count)
        schedule.draws += count
        if looks and self._begins_again(walker):
            return drawn
        if schedule.draws_left == 0:
            self._update()
            for learner in self.learners.values():
                self.tuning.wrap_angles()
                learner.close_window(walker, schedule.draws)
            self.tuning.earlier = self.tuning.window.points
            self._open_window()
            if schedule.draws >= _TELLING_DRAWS:
                self._note_need()
        return drawn

    def _begins_again(self, walker: Walker) -> bool:
        if not any(learner.needs_restart(walker) for learner in self.learners.values()):
            return False
        self.schedule, self.pending_log = Schedule(self.tuning.options.steps_per_draw), _NO_MOVES
        return True

    def _move(self, walker: Walker, draws: int) -> Point:
        """Make the moves of those draws. An update can split only a single draw."""
        window, schedule, moves = self.tuning.window, self.schedule, self.schedule.moves
        left = draws * moves
        while left:
            count = min(left, schedule.moves_to_update)
            ends = min(left, moves), moves
            made = walker.move(self.kernel, self.metric, count, ends, window.marks)
            window.add(made.samples, count)
            self.pending_log = np.concatenate([self.pending_log, made.log])
            left -= count
            schedule.moves_to_update -= count
            if schedule.moves_to_update == 0:
                self._update()
        return made.draws

    def _update(self) -> None:
        step_size = self.tuning.step_size
        if len(self.pending_log):
            step_size.update(self.pending_log, self.tuning.problem.surrogate_share)
            for learner in self.learners.values():
                learner.observe(self.pending_log)
        self.pending_log = _NO_MOVES
        self.schedule.plan_update(step_size.moves)
