"""What the layers that do not know PyMC are told of a model."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pymc_dmh.kernel.effects.records import Effects
from pymc_dmh.kernel.walker import Density, Point, Walker
from pymc_dmh.layers.density import LayeredDensity
from pymc_dmh.layers.knee import Bounded


class Auditor(Protocol):
    """Checks a few of one chain's draws against the model's own logp."""

    def forget(self) -> None:
        """The density has changed, so earlier points are no yardstick."""

    def of_draws(self, points: Point, walker: Walker, done: int, are_kept: bool) -> str | None:
        """What is wrong with the walker's last draws, which follow `done` earlier ones."""

    def of_tuning(self, walker: Walker) -> str | None:
        """What is wrong with the coordinates that tuning has ended in."""


class FailedAudit(Exception):
    """A shortcut gave another value than the model. The argument names that value."""


class Posterior(NamedTuple):
    density: Density
    # The coordinates that `density` has no gradient for.
    lacks_gradient: np.ndarray
    # Nanoseconds for an evaluation, estimated from sizes. A clock would stop seeds reproducing.
    work: float = 0.0
    # Whether other steps move other variables between draws.
    conditional: bool = False
    # With these, `density` is that of their deviations.
    effects: Effects | None = None
    # The names of variables that look like effects and are not among them.
    missed: Sequence[str] = ()
    # The values that may be given a knee.
    bounded: Sequence[Bounded] = ()
    # The places in which logp has the period 2π.
    angles: np.ndarray = np.empty(0, dtype=np.int64)
    # Of a seed: a position drawn from the prior, with NaN where there is no drawing.
    prior_draw: Callable[[int], np.ndarray] | None = None
    calls_python: bool = False
    # If there are shortcuts to check: makes the auditor of a chain with those coordinates.
    new_audit: Callable[[LayeredDensity], Auditor] | None = None
    # Whether the chain may learn layers.
    takes_layers: bool = False
    # Whether it takes no shortcut because a chain has found one of them faulty.
    is_distrusted: bool = False
    # The user's names of the variables at some places of the vector.
    names_at: Callable[[np.ndarray], list[str]] | None = None
