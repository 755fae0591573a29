"""Restarts tuning if the chain finds a far higher mode than it was tuned on."""

import math

from pymc_dmh.adaptation.learner import Learner, Tuning
from pymc_dmh.adaptation.start.search import SearchResult
from pymc_dmh.kernel.walker import Walker

# A Gaussian's logp has the standard deviation √(d/2). This is three of those above the highest
# point seen, and this much more.
_MARGIN = 10.0
# An unbounded density would otherwise never let tuning end.
_MAX_RESTARTS = 4


class Restart(Learner):
    def __init__(self, tuning: Tuning) -> None:
        super().__init__(tuning)
        self.highest_logp = math.inf
        self.restarts = 0

    def start(self, found: SearchResult) -> None:
        self._rise_to(found.points.logp.max())

    def _rise_to(self, logp: float) -> None:
        # Other steps change logp too, by amounts that say nothing of this one.
        usable = not self.tuning.problem.posterior.conditional and math.isfinite(logp)
        self.highest_logp = float(logp) if usable else math.inf

    def close_window(self, walker: Walker, draws: int) -> None:
        self._rise_to(self.tuning.window.points.logp.max(initial=walker.logp))

    def needs_restart(self, walker: Walker) -> bool:
        margin = _MARGIN + 3 * math.sqrt(walker.size / 2)
        if self.restarts == _MAX_RESTARTS or walker.logp <= self.highest_logp + margin:
            return False
        self.restarts += 1
        return True
