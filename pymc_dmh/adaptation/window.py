"""A stretch of the chain kept for fitting, in memory that does not grow with its length."""

import numpy as np

from pymc_dmh.base.stored import Stored, keys
from pymc_dmh.kernel.loop import Marks
from pymc_dmh.kernel.walker import Point, joined


class Window(Stored):
    """One row every `stride` moves. Of a very large model, only one row in `thinning` is a point.

    The `watched` coordinates are then kept at every row, as the `trace`.
    """

    stored = keys("stride", "moves_to_row", "thinning", "watched", "trace", points="")

    def __init__(
        self, points: Point, stride: int = 1, thinning: int = 1, watched: np.ndarray | None = None
    ) -> None:
        self.stride = self.moves_to_row = stride
        self.thinning, self.watched = thinning, np.empty(0, int) if watched is None else watched
        self.trace = np.empty((0, self.watched.size))
        self._parts = [points]

    @property
    def marks(self) -> Marks:
        return self.moves_to_row, self.stride

    def add(self, points: Point, moves: int) -> None:
        """Count `moves`, and keep the points at the `marks` among them."""
        self.moves_to_row = (self.moves_to_row - moves - 1) % self.stride + 1
        if self.thinning > 1:
            kept = np.arange(-len(self.trace) % self.thinning, len(points.x), self.thinning)
            self.trace = np.vstack([self.trace, points.x[:, self.watched]])
            points = points.rows(kept)
        if len(points.x):
            self._parts.append(points)

    @property
    def series(self) -> np.ndarray:
        """The coordinates that are known at every row."""
        return self.trace if self.thinning > 1 else self.points.x

    @property
    def points(self) -> Point:
        if len(self._parts) > 1:
            self._parts = [joined(*self._parts)]
        return self._parts[0]

    @points.setter
    def points(self, points: Point) -> None:
        self._parts = [points]
