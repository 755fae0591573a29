"""A stretch of the chain kept for fitting, in memory that does not grow with its length."""

from pymc_dmh.kernel.loop import Marks
from pymc_dmh.kernel.walker import Point, joined


class Window:
    """One point every `stride` moves."""

    def __init__(self, points: Point, stride: int = 1) -> None:
        self.stride = self.moves_to_row = stride
        self._parts = [points]

    @property
    def marks(self) -> Marks:
        return self.moves_to_row, self.stride

    def add(self, points: Point, moves: int) -> None:
        """Count `moves`, and keep the points at the `marks` among them."""
        self.moves_to_row = (self.moves_to_row - moves - 1) % self.stride + 1
        if len(points.x):
            self._parts.append(points)

    @property
    def points(self) -> Point:
        if len(self._parts) > 1:
            self._parts = [joined(*self._parts)]
        return self._parts[0]

    @points.setter
    def points(self, points: Point) -> None:
        self._parts = [points]
