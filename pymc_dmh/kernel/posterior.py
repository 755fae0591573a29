"""What the layers that do not know PyMC are told of a model."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pymc_dmh.kernel.effects.density import Effects
from pymc_dmh.kernel.walker import Density


class Oracle(Protocol):
    """The model's own graph, at a position as PyMC knows it. NaN stands for no answer."""

    @property
    def rounding(self) -> float:
        """The relative precision of its variables."""

    def own_logp(self, x: np.ndarray, stabilised: bool) -> tuple[float, float]:
        """And the sum of the magnitudes of its terms."""

    def own_gradient(self, x: np.ndarray) -> np.ndarray: ...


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
    # Of a seed: a position drawn from the prior, with NaN where there is no drawing.
    prior_draw: Callable[[int], np.ndarray] | None = None
    calls_python: bool = False
    # To audit the draws by, if `density` takes shortcuts.
    oracle: Oracle | None = None
