"""The paper's two algorithms: DMH with fixed values, and ADMH."""

import math

import numpy as np

from pymc_dmh.adaptation.options import Options
from pymc_dmh.base.log import Notice
from pymc_dmh.base.stored import Stored, keys
from pymc_dmh.kernel.loop import MOVED
from pymc_dmh.kernel.proposal import Kernel
from pymc_dmh.kernel.walker import Point, Walker

# The optimal acceptance rates in high dimension.
_RANDOM_WALK_ACCEPT = 0.234
_MALA_ACCEPT = 0.574
# The recent acceptance rate forgets a move after about this many others.
_MEMORY = 200
_FAR_FROM_TARGET = 0.15


class NoAdaptation(Stored):
    """The paper's DMH, whose kernel never changes."""

    stored = keys("scale")

    def __init__(self, options: Options, size: int) -> None:
        self._options = options
        self.metric = options.first_metric(size)
        self.moves: int = options.steps_per_draw
        # The optimal scales for a standard normal.
        default = 1.65 * size ** (-1 / 6) if options.drift is None else 2.38 / math.sqrt(size)
        self.scale = options.scale or default

    @property
    def kernel(self) -> Kernel:
        drift = self._options.drift
        langevin = self.scale * self.scale / 2
        return Kernel(
            self.scale, langevin if drift is None else drift, self._options.stretch or 1.0
        )

    def tuning_draws(self, walker: Walker, most: int) -> Point:
        return walker.draw(self.kernel, self.metric, most, self.moves)

    def kept_draws(self, walker: Walker, most: int) -> Point:
        return walker.draw(self.kernel, self.metric, most, self.moves)

    def take_need(self) -> None:
        """The paper's algorithms do not measure mixing."""

    def finish(self, walker: Walker) -> list[Notice]:
        return []


def log_scale_step(batch: int) -> float:
    """The paper's δ(b), for batches counted from 1."""
    return min(0.01, batch**-0.5)


class BatchRule(NoAdaptation):
    """After each batch of moves, log σ goes up by δ(b) if enough were accepted, else down."""

    stored = keys(
        "scale", "batches", "batch_moves", "batch_accepted", "recent_moves", "recent_accepted"
    )

    def __init__(self, options: Options, size: int) -> None:
        super().__init__(options, size)
        if options.scale is None:
            self._set_log_scale(math.log(self.scale))
        usual = _MALA_ACCEPT if options.drift is None else _RANDOM_WALK_ACCEPT
        self._target = options.target_accept or usual
        self.batches = self.batch_moves = self.batch_accepted = 0
        self.recent_moves = self.recent_accepted = 0.0

    def _set_log_scale(self, log_scale: float) -> None:
        bound = self._options.max_log_scale
        self.scale = math.exp(min(max(log_scale, -bound), bound))

    def tuning_draws(self, walker: Walker, most: int) -> Point:
        remaining = self.moves
        while remaining:
            count = min(remaining, self._options.batch_size - self.batch_moves)
            log, last, _ = walker.move(self.kernel, self.metric, count, (count, 1))
            self._add(count, int(np.count_nonzero(log[:, MOVED])))
            remaining -= count
        return last

    def _add(self, moves: int, accepted: int) -> None:
        decay = math.exp(-moves / _MEMORY)
        self.recent_moves = decay * self.recent_moves + moves
        self.recent_accepted = decay * self.recent_accepted + accepted
        self.batch_moves += moves
        self.batch_accepted += accepted
        if self.batch_moves == self._options.batch_size:
            self.batches += 1
            sign = 1 if self.batch_accepted / self.batch_moves >= self._target else -1
            self._set_log_scale(math.log(self.scale) + sign * log_scale_step(self.batches))
            self.batch_moves = self.batch_accepted = 0

    def finish(self, walker: Walker) -> list[Notice]:
        if not self.recent_moves:
            return []
        rate = self.recent_accepted / self.recent_moves
        noise = math.sqrt(self._target * (1 - self._target) / self.recent_moves)
        if abs(rate - self._target) <= max(_FAR_FROM_TARGET, 3 * noise):
            return []
        direction = "larger" if rate > self._target else "smaller"
        message = (
            f'Tuning with adapt="admh" ended at an acceptance rate of {rate:.2f}, far from '
            f"target_accept={self._target:g}, with scale={self.scale:.3g}. The rule changes the "
            f"scale by only 1% a batch. Start from a {direction}"
            ' `scale`, raise `tune`, lower `batch_size`, or use adapt="auto".'
        )
        if self._options.drift and rate < self._target:
            message += (
                " With `drift` held above 0, too small a scale also lowers acceptance: "
                "lower `drift` or leave it unset."
            )
        return [Notice(message)]
