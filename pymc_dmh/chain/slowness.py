"""Tells from a chain's tuning that its run will be slow, and why. It changes no draw."""

import math

import numpy as np

from pymc_dmh.adaptation.mixing import Need, slowest_of
from pymc_dmh.adaptation.posterior import Posterior
from pymc_dmh.chain import messages
from pymc_dmh.kernel.loop import LOG_RATIO

# A run is slow if a draw needs so many moves, or a thousand draws so many seconds.
_SLOW_MOVES, _SLOW_SECONDS = 200, 30.0
# An earlier window often overstates the moves, so before this draw it must be this much slower.
_TELLING_DRAWS, _EARLY_FACTOR = 160, 10
# With fewer moves for a draw, it is each move that is slow.
_MANY_MOVES = 30
# The share of proposals that must be outside the support for a wall to be the cause.
_AT_A_WALL = 0.03
_NAMED = 3


class Slowness:
    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior
        self._forget()

    def _forget(self) -> None:
        self._moves = self._outside = 0
        self._seconds_a_move = math.inf

    def observe(self, log: np.ndarray, seconds: float) -> None:
        """The quickest batch counts, since the others include fits, and waits for other threads."""
        self._moves += len(log)
        self._outside += int(np.count_nonzero(log[:, LOG_RATIO] == -math.inf))
        self._seconds_a_move = min(self._seconds_a_move, seconds / len(log))

    def message(self, need: Need) -> str | None:
        """What to tell the user if the moves since the last call were slow, or else None."""
        posterior, seconds = self._posterior, 1000 * need.moves * self._seconds_a_move
        is_at_a_wall, is_timed = self._outside > _AT_A_WALL * self._moves, self._moves > 0
        self._forget()
        if need.draws < _TELLING_DRAWS:
            is_slow = seconds > _EARLY_FACTOR * _SLOW_SECONDS
        else:
            is_slow = seconds > _SLOW_SECONDS or need.moves >= _SLOW_MOVES
        if not (is_slow and is_timed and posterior.names_at):
            return None
        if need.moves < _MANY_MOVES:
            return messages.costly(seconds, need.moves)
        cause = "wall" if is_at_a_wall else "steps" if need.has_steps else "ridge"
        slowest = posterior.names_at(slowest_of(need.positions))[:_NAMED]
        has_effects = posterior.effects is not None
        return messages.slow(seconds, need.moves, slowest, cause, posterior.missed, has_effects)
