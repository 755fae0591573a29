"""Notices a chain that stays put for longer than its acceptance rate explains."""

import numpy as np

from pymc_dmh.kernel.loop import MOVED, STAYED_FOR

# A stay is flagged when independent rejections would make it less likely than e^-30...
_SURPRISE = 30.0
# ...and it is at least this long: a tail of any posterior is a little stickier than its bulk.
_SHORTEST_STAY = 30


class StickingWatch:
    def __init__(self) -> None:
        self.moves = 0
        self.accepted = 0

    def stuck_draws(self, log: np.ndarray) -> np.ndarray:
        """Add a log shaped (draw, move, column), and say which draws belong to too long a stay."""
        moves_before, accepted_before = self.moves, self.accepted
        count, length, _ = log.shape
        self.moves += count * length
        self.accepted += int(np.count_nonzero(log[:, :, MOVED]))
        stays = log[:, :, STAYED_FOR].max(axis=1)
        if not (long := stays >= _SHORTEST_STAY).any():
            return long
        moves = moves_before + length * np.arange(1, count + 1)
        accepted = accepted_before + log[:, :, MOVED].sum(axis=1).cumsum()
        # The stay must not excuse itself, so it is left out of the rate.
        rates = (accepted + 1) / (np.maximum(moves - stays, accepted) + 2)
        return long & (-stays * np.log1p(-rates) > _SURPRISE)
