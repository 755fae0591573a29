"""Restarts tuning if the chain finds a far higher mode than it was tuned on, or is lost."""

import math

import numpy as np

from pymc_dmh.adaptation.learner import Learner, Tuning
from pymc_dmh.adaptation.start.jitter import jitter
from pymc_dmh.adaptation.start.search import SearchResult
from pymc_dmh.base.stored import keys
from pymc_dmh.kernel.walker import Walker

# A Gaussian's logp has the standard deviation √(d/2). This is three of those above the highest
# point seen, and this much more.
_MARGIN = 10.0
# An unbounded density would otherwise never let tuning end.
_MAX_RESTARTS = 4
# A climb under a change of variables can end in a crevice. A chain there has so short a step, and
# needs so many moves to forget its place.
_LOST_STEP, _LOST_MOVES = 0.005, 100


class Restart(Learner):
    stored = keys("restarts", "origin", highest_logp="summit")

    def __init__(self, tuning: Tuning) -> None:
        super().__init__(tuning)
        self.highest_logp = math.inf
        self.restarts = 0
        # The position from which the first search began, if that may be tried again.
        self.origin = np.empty(0)

    def start(self, found: SearchResult) -> None:
        self._rise_to(found.points.logp.max())

    def reopen(self, walker: Walker) -> None:
        self.highest_logp = math.inf

    def _rise_to(self, logp: float) -> None:
        # Other steps change logp too, by amounts that say nothing of this one.
        usable = not self.tuning.problem.posterior.conditional and math.isfinite(logp)
        self.highest_logp = float(logp) if usable else math.inf

    def close_window(self, walker: Walker, draws: int) -> None:
        self._rise_to(self.tuning.window.points.logp.max(initial=walker.logp))

    @property
    def is_lost(self) -> bool:
        is_slow = self.tuning.step_size.step < _LOST_STEP and self.tuning.mixing_time > _LOST_MOVES
        return bool(self.origin.size) and is_slow

    def return_if_lost(self, walker: Walker) -> None:
        """Take a chain that is in a crevice to a new jitter of its origin, once only."""
        if self.is_lost:
            y, self.origin = self.tuning.problem.density.coordinates_of(self.origin), np.empty(0)
            if (point := walker.evaluate(y)).is_finite:
                walker.place(point)
                jitter(walker, 1.0, avoids_walls=True)

    def needs_restart(self, walker: Walker) -> bool:
        margin = _MARGIN + 3 * math.sqrt(walker.size / 2)
        is_due = self.is_lost or walker.logp > self.highest_logp + margin
        if self.restarts == _MAX_RESTARTS or not is_due:
            return False
        self.restarts += 1
        return True
