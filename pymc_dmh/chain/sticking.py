"""Notices a chain that stays put for longer than its acceptance rate explains."""

import math

import numpy as np

from pymc_dmh.kernel.loop import MOVED, STAYED_FOR

# A stay is flagged when independent rejections would make it less likely than e^-30...
_SURPRISE = 30.0
# ...and it is at least this long: a tail of any posterior is a little stickier than its bulk.
_SHORTEST_STAY = 30


class StickingWatch:
    saved = ("moves", "accepted")

    def __init__(self) -> None:
        self.moves = 0
        self.accepted = 0

    def is_stuck(self, log: np.ndarray) -> bool:
        """Add the moves of a draw, and say whether they belong to too long a stay."""
        self.moves += len(log)
        self.accepted += int(np.count_nonzero(log[:, MOVED]))
        stay = log[:, STAYED_FOR].max()
        if stay < _SHORTEST_STAY:
            return False
        # The stay must not excuse itself, so it is left out of the rate.
        rate = (self.accepted + 1) / (max(self.moves - stay, self.accepted) + 2)
        return bool(-stay * math.log1p(-rate) > _SURPRISE)
