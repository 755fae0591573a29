"""Learns the stretch from the moves already made.

A logged proposal could have come from any stretch: its likelihood and its acceptance ratio under
another one follow from uᵀz in the two directions. So each candidate is scored on the same
proposals, by importance weights, at no cost in evaluations.
"""

import numpy as np

from pymc_dmh.adaptation.learner import Learner, Tuning
from pymc_dmh.adaptation.start.search import SearchResult
from pymc_dmh.base.stored import keys
from pymc_dmh.kernel import loop
from pymc_dmh.kernel.walker import Walker

# A larger stretch costs acceptance, the step shrinks to win it back, and at a small step a still
# larger stretch scores best. The narrow range stops that spiral, and keeps the weights even.
_CANDIDATES = np.array([0.85, 1.0, 1.15, 1.3])
# Fewer moves cannot tell the candidates apart.
_MIN_MOVES = 30


class Stretch(Learner):
    stored = keys(totals="scores.totals", moves="scores.moves")

    def __init__(self, tuning: Tuning) -> None:
        super().__init__(tuning)
        self._forget()

    def _forget(self) -> None:
        # By candidate: the sum of the weights, and the weighted jumps of x and of logp.
        self.totals = np.zeros((3, _CANDIDATES.size))
        self.moves = 0

    def start(self, found: SearchResult) -> None:
        self._forget()

    def observe(self, log: np.ndarray) -> None:
        if self.tuning.options.stretch is not None:
            return
        exponent = (1 - self.tuning.stretch / _CANDIDATES[:, None]) / 2
        forward = exponent * log[:, loop.NOISE_ALONG] ** 2
        reverse = exponent * log[:, loop.REVERSE_NOISE_ALONG] ** 2
        self.totals[0] += np.exp(forward).sum(axis=1)
        accepted = np.exp(np.minimum(forward, log[:, loop.LOG_RATIO] + reverse))
        self.totals[1] += accepted @ log[:, loop.SQUARED_JUMP]
        self.totals[2] += accepted @ np.abs(log[:, loop.LOGP_CHANGE])
        self.moves += len(log)

    def close_window(self, walker: Walker, draws: int) -> None:
        """Take the candidate with the largest product of the mean jumps of x and of logp."""
        weights, x_jumps, logp_jumps = self.totals
        scores = x_jumps * logp_jumps / weights**2
        if self.moves >= _MIN_MOVES and 0 < scores.max() < np.inf:
            self.tuning.stretch = float(_CANDIDATES[np.argmax(scores)])
        self._forget()
