"""Turns the log of moves into the statistics of draws, and notices a chain that sticks."""

import math

import numpy as np

from pymc_dmh.base.jit import jit, jitable
from pymc_dmh.base.stored import Stored, keys
from pymc_dmh.kernel.loop import MOVED, PROBABILITY, STAYED_FOR
from pymc_dmh.kernel.proposal import Kernel

STATISTICS = np.dtype(
    [
        ("acceptance_rate", np.float64),
        ("lp", np.float64),
        ("scale", np.float64),
        ("drift", np.float64),
        ("stretch", np.float64),
        ("diverging", bool),
        ("n_steps", np.int64),
        ("n_moves", np.int64),
    ],
    align=True,
)
# A stay is flagged when independent rejections would make it less likely than e^-30...
_SURPRISE = 30.0
# ...and it is at least this long: a tail of any posterior is a little stickier than its bulk.
_SHORTEST_STAY = 30


class Tally(Stored):
    """All of a chain's moves so far."""

    stored = keys("moves", "accepted")

    def __init__(self) -> None:
        self.moves = 0
        self.accepted = 0

    def add(self, log: np.ndarray, logps: np.ndarray, kernel: Kernel) -> np.ndarray:
        """A row of `STATISTICS` for each of `logps`, whose draws share the `log` equally."""
        stats = np.empty(logps.size, STATISTICS)
        self.accepted = _fill(log, logps.copy(), kernel[:3], self.moves, self.accepted, stats)
        self.moves += len(log)
        return stats


@jitable
def _is_too_long(stay: float, moves: int, accepted: int) -> bool:
    # The stay must not excuse itself, so it is left out of the rate.
    rate = (accepted + 1) / (max(moves - stay, accepted) + 2)
    return stay >= _SHORTEST_STAY and -stay * math.log1p(-rate) > _SURPRISE


@jit
def _fill(
    log: np.ndarray,
    logps: np.ndarray,
    values: tuple[float, float, float],
    moves: int,
    accepted: int,
    stats: np.ndarray,
) -> int:
    length = len(log) // stats.size
    for k in range(stats.size):
        probability = stay = 0.0
        for row in log[k * length : (k + 1) * length]:
            probability += row[PROBABILITY]
            stay = max(stay, row[STAYED_FOR])
            accepted += int(row[MOVED])
        draw = stats[k]
        draw["acceptance_rate"], draw["lp"] = probability / length, logps[k]
        draw["scale"], draw["drift"], draw["stretch"] = values
        draw["diverging"] = _is_too_long(stay, moves + (k + 1) * length, accepted)
        draw["n_steps"] = draw["n_moves"] = length
    return accepted
