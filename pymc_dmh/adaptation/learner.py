"""What the warm-up and the things that it learns know of each other."""

from dataclasses import dataclass, field

import numpy as np

from pymc_dmh.adaptation.options import Options
from pymc_dmh.adaptation.problem import Problem
from pymc_dmh.adaptation.start.search import SearchResult
from pymc_dmh.adaptation.step_size import StepSize
from pymc_dmh.adaptation.window import Window
from pymc_dmh.base.stored import Stored, keys
from pymc_dmh.kernel.metric import Metric
from pymc_dmh.kernel.slice import Steps
from pymc_dmh.kernel.walker import Point, Walker, joined
from pymc_dmh.layers.density import Fit


@dataclass
class Tuning(Stored):
    """The values learned so far, and the points that they are learned from."""

    stored = keys("metric", "step_size", "stretch", "window", "earlier", "mixing_time", "steps")

    options: Options
    problem: Problem
    metric: Metric
    step_size: StepSize
    stretch: float
    window: Window
    # The points of the window before this one.
    earlier: Point
    # Moves between nearly independent draws.
    mixing_time: float = 1.0
    # Whether the window is to try new layers, on points that reach further than theirs did.
    explores: bool = False
    steps: Steps = field(default_factory=Steps)

    @property
    def points(self) -> Point:
        return joined(self.earlier, self.window.points)

    @property
    def unlayered(self) -> np.ndarray:
        """The places whose gradient says nothing of their shape, or that are on a circle."""
        return np.union1d(self.steps.places, self.problem.posterior.angles)

    def wrap_angles(self) -> None:
        """Bring each angle of the points to within π of its mean direction."""
        if (angles := self.problem.posterior.angles).size and len((whole := self.points).x):
            middle = np.angle(np.exp(1j * whole.x[:, angles]).sum(axis=0))
            for points in (self.earlier, self.window.points):
                points.x[:, angles] = (points.x[:, angles] - middle + np.pi) % (2 * np.pi) - np.pi
                points.x[:, angles] += middle

    def adopt(self, fit: Fit, walker: Walker) -> None:
        """Change the chain's coordinates, unless the new ones fail where the walker is."""
        old = self.problem.density.fit
        self.problem.density.adopt(fit, walker)
        self.translate(old)

    def translate(self, old: Fit) -> None:
        """Bring the points from under the `old` fit into the chain's coordinates."""
        density = self.problem.density
        if density.fit.quadratic is not old.quadratic or density.layers is not old.layers:
            self.earlier = density.translated(self.earlier, old)
            self.window.points = density.translated(self.window.points, old)


class Learner(Stored):
    """Learns one thing, by changing `tuning`. Each method is a moment of the warm-up."""

    def __init__(self, tuning: Tuning) -> None:
        self.tuning = tuning

    def start(self, found: SearchResult) -> None:
        """A search has brought the walker to a typical point."""

    def reopen(self, walker: Walker) -> None:
        """Tuning had ended, and goes on because the posterior has changed."""

    def observe(self, log: np.ndarray) -> None:
        """Some moves were made, all with one kernel."""

    def close_window(self, walker: Walker, draws: int) -> None:
        """A window has ended, `draws` after the search."""

    def finish(self) -> None:
        """Tuning has ended, far enough into a window to learn from it."""

    def rows_wanted(self, moves: int) -> int:
        """How many points to keep of a window of `moves`."""
        return 1

    def needs_restart(self, walker: Walker) -> bool:
        """Whether tuning should begin again from where the walker is."""
        return False
