"""The variables that a result holds, computed once for each draw, as the draws arrive."""

import math
import time

import numpy as np

from pymc_dmh.sampling.history import History
from pymc_dmh.sampling.recorder import Recorder

# Compiled code does not see a Ctrl-C, so one call is to take about this long.
_CHUNK_SECONDS = 0.1
_CHUNK_GROWTH = 30


class Recording:
    """Draws before `first` will be discarded. They get room, which is never written to."""

    def __init__(self, recorder: Recorder, histories: list[History], first: int) -> None:
        self._recorder, self._histories, self._first = recorder, histories, first
        self._arrays = [self._room_for(first) for _ in histories]
        self._counts = [first] * len(histories)
        self._chunk = 1

    def _room_for(self, draws: int) -> dict[str, np.ndarray]:
        shapes, dtypes = self._recorder.shapes, self._recorder.dtypes
        return {name: np.empty((draws, *shape), dtypes[name]) for name, shape in shapes.items()}

    def count(self, chain: int, stop: int) -> int:
        """How many of a chain's first `stop` draws a result can hold."""
        return min(self._counts[chain], self._histories[chain].length, stop)

    def samples(self, chain: int, stop: int) -> dict[str, np.ndarray]:
        return {
            name: array[: self.count(chain, stop)] for name, array in self._arrays[chain].items()
        }

    def catch_up(self, stop: int, seconds: float = math.inf) -> None:
        """The chains take turns, so that they have like lengths if this is cut short."""
        deadline = time.perf_counter() + seconds
        while any([self._extend(chain, stop) for chain in range(len(self._counts))]):  # noqa: C419
            if time.perf_counter() > deadline:
                return

    def _extend(self, chain: int, stop: int) -> bool:
        began, start, history = time.perf_counter(), self._counts[chain], self._histories[chain]
        end = min(start + self._chunk, history.length, stop)
        if end <= start:
            return False
        if end > len(next(iter(self._arrays[chain].values()))):
            larger = self._room_for(min(2 * history.length, stop))
            for name, array in self._arrays[chain].items():
                larger[name][self._first : start] = array[self._first : start]
            self._arrays[chain] = larger
        for name, values in self._recorder(history.rows(start, end)).items():
            self._arrays[chain][name][start:end] = values
        self._counts[chain] = end
        affordable = (end - start) * _CHUNK_SECONDS / (time.perf_counter() - began + 1e-9)
        self._chunk = max(1, min(int(affordable), _CHUNK_GROWTH * self._chunk))
        return True
