"""What tuning is told about the density."""

from typing import NamedTuple

from pymc_dmh.kernel.blackbox import BlackBoxDensity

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
    # Values that the density reports after its gradient.
    extras: int = 0

    @property
    def move_work(self) -> float:
        return self.model_work + _MOVE_WORK + _PARAMETER_WORK * self.size

    @property
    def guessed_share(self) -> float:
        """The share of the gradient's coordinates that come from a surrogate."""
        box = self.black_box
        return len(box.indices) / self.size if box is not None and box.uses_surrogate else 0.0
