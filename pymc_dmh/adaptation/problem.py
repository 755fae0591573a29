"""What tuning is told about the density."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_dmh.kernel.blackbox import BlackBoxDensity
from pymc_dmh.kernel.effects.density import EffectsDensity

# The loop's own nanoseconds for a move, and for each parameter, measured with a diagonal metric.
_MOVE_WORK = 500
_PARAMETER_WORK = 10


class Problem(NamedTuple):
    size: int
    # Nanoseconds for an evaluation, estimated from sizes. A clock would stop seeds reproducing.
    model_work: float = 0.0
    # Whether other steps move other variables between draws.
    conditional: bool = False
    black_box: BlackBoxDensity | None = None
    effects: EffectsDensity | None = None
    # Of a seed: a position drawn from the prior, with NaN where there is no drawing.
    prior_draw: Callable[[int], np.ndarray] | None = None
    # Whether the user chose the start, which is then searched from as it is.
    start_is_given: bool = False

    @property
    def extras(self) -> int:
        """How many values the density reports after its gradient."""
        return 0 if self.effects is None else self.effects.extras

    @property
    def move_work(self) -> float:
        own = _MOVE_WORK + _PARAMETER_WORK * self.size
        return self.model_work + own + (0 if self.effects is None else self.effects.work)

    @property
    def guessed_share(self) -> float:
        """The share of the gradient's coordinates that come from a surrogate."""
        box = self.black_box
        return len(box.indices) / self.size if box is not None and box.uses_surrogate else 0.0
