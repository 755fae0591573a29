"""A stretch of the chain kept for fitting, in memory that does not grow with its length."""

import numpy as np

from pymc_dmh.kernel.walker import Walker


class Window:
    """Positions and gradients, one row every `stride` moves."""

    saved = ("positions", "gradients", "stride", "moves_to_row")

    def __init__(self, size: int, stride: int = 1) -> None:
        self.stride = self.moves_to_row = stride
        self._size = size
        self._positions: list[np.ndarray] = []
        self._gradients: list[np.ndarray] = []

    def add(self, walker: Walker, moves: int) -> None:
        """Count `moves`, which must not pass `moves_to_row`, and keep a row if one is due."""
        self.moves_to_row -= moves
        if self.moves_to_row == 0:
            self._positions.append(walker.x)
            self._gradients.append(walker.gradient)
            self.moves_to_row = self.stride

    @property
    def positions(self) -> np.ndarray:
        return np.array(self._positions).reshape(-1, self._size)

    @positions.setter
    def positions(self, rows: np.ndarray) -> None:
        self._positions = list(rows)

    @property
    def gradients(self) -> np.ndarray:
        return np.array(self._gradients).reshape(-1, self._size)

    @gradients.setter
    def gradients(self, rows: np.ndarray) -> None:
        self._gradients = list(rows)
