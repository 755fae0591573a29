"""The methods that every change of coordinates has, so that one can go around another."""

from typing import Any

import numpy as np

from pymc_dmh.base.stored import Stored
from pymc_dmh.kernel.addresses import Pointer, call_pointer
from pymc_dmh.kernel.walker import Density, Point


class Coordinates(Stored):
    """A density in coordinates that a chain has learned. It reports `extras` after its gradient."""

    size: int
    extras: int
    # All that was learned. It is replaced, and never changed in place.
    fit: Any

    @property
    def pointer(self) -> Pointer | None:
        raise NotImplementedError

    @property
    def work(self) -> float:
        """Nanoseconds that the coordinates add to an evaluation, roughly."""
        raise NotImplementedError

    def __call__(self, x: np.ndarray, out: np.ndarray) -> float:
        if (x.shape, out.shape) != ((self.size,), (self.size + self.extras,)):
            raise ValueError(f"Expected {self.size} numbers, and room for all that is reported.")
        if (pointer := self.pointer) is None:
            return self._interpreted(x, out)
        return call_pointer(*pointer, np.ascontiguousarray(x), out)

    def _interpreted(self, y: np.ndarray, out: np.ndarray) -> float:
        """Evaluate it where the density inside has no address."""
        raise NotImplementedError

    def as_given(self, points: Point) -> tuple[np.ndarray, np.ndarray]:
        """The positions and logps as PyMC knows them."""
        raise NotImplementedError

    def coordinates_of(self, x: np.ndarray) -> np.ndarray:
        """The coordinates y of a position as PyMC knows it."""
        raise NotImplementedError

    def translated(self, points: Point, old: Any) -> Point:
        """Express rows of points from under the `old` fit in today's coordinates."""
        raise NotImplementedError


class AsWritten(Coordinates):
    """PyMC's own coordinates."""

    extras, work, fit = 0, 0.0, None

    def __init__(self, density: Density, size: int) -> None:
        self._density, self.size = density, size

    @property
    def pointer(self) -> Pointer | None:
        return self._density.pointer

    def __call__(self, x: np.ndarray, out: np.ndarray) -> float:
        return self._density(x, out)

    def as_given(self, points: Point) -> tuple[np.ndarray, np.ndarray]:
        return points.x, points.logp

    def coordinates_of(self, x: np.ndarray) -> np.ndarray:
        return x

    def translated(self, points: Point, old: None) -> Point:
        return points
