"""What tuning is told about the density."""

from pymc_dmh.adaptation.posterior import Posterior
from pymc_dmh.base import prices
from pymc_dmh.kernel.blackbox import BlackBoxDensity
from pymc_dmh.kernel.effects.dense import density_of
from pymc_dmh.kernel.walker import no_points
from pymc_dmh.layers.density import LayeredDensity


class Problem:
    """A posterior, with the parts of its density that one chain tunes for itself."""

    def __init__(self, posterior: Posterior, start_is_given: bool = False) -> None:
        self.posterior, self.size = posterior, posterior.lacks_gradient.size
        # Whether the user chose the start, which is then searched from as it is.
        self.start_is_given = start_is_given
        is_black_box = posterior.lacks_gradient.any()
        self.black_box = (
            BlackBoxDensity(posterior.density, posterior.lacks_gradient) if is_black_box else None
        )
        self.effects = density_of(posterior.effects, self.size) if posterior.effects else None
        self.density = LayeredDensity(
            self.black_box or self.effects or posterior.density, self.size
        )
        # How many values the density reports after its gradient.
        self.extras = self.density.extras
        self.no_points = no_points(self.size, self.extras)

    @property
    def move_work(self) -> float:
        """Nanoseconds for a move."""
        return (
            self.posterior.work
            + self.density.work
            + prices.MOVE
            + prices.MOVED_PARAMETER * self.size
        )

    @property
    def surrogate_share(self) -> float:
        """The share of the gradient's coordinates that come from a surrogate."""
        box = self.black_box
        return len(box.indices) / self.size if box is not None and box.uses_surrogate else 0.0
