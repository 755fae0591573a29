"""One round of one chain: from a position to some draws and the next position."""

import contextlib
import math
import threading
import time
from typing import Any, NamedTuple

import numpy as np
from pymc.blocking import PointType
from pymc.step_methods.compound import flat_statname

from pymc_dmh.base.log import Notice
from pymc_dmh.kernel.walker import Halted
from pymc_dmh.sampling.history import Outcome, Position, stacked
from pymc_dmh.sampling.states import States
from pymc_dmh.step import DirectionalMetropolis, Step, samplers_of

# A Ctrl-C loses the batch under way, so one is to take about this many seconds.
_BATCH_SECONDS = 0.1
_BATCH_GROWTH = 30
# A batch of tuning that takes fewer seconds is mostly Python. Threads then take turns, because
# handing the GIL back and forth at every short call costs more than it gains.
_MOSTLY_PYTHON = 0.008
_PYTHON_TURN = threading.Lock()
# A round ends with a copy of the state. If that takes more seconds, rounds grow in proportion.
_QUICK_COPY = 0.005


class Round(NamedTuple):
    chain: int
    position: Position
    # It ends at this many draws, or after the first draw that ends past this many seconds.
    until: int
    seconds: float


class Runner:
    """Runs any chain's rounds, one at a time, on a step that is its own."""

    def __init__(self, step: Step, states: States, tune: int, row_type: np.dtype) -> None:
        self.step, self._states, self._tune, self._row_type = step, states, tune, row_type
        self._last_batch_seconds, self._last_copy_seconds = math.inf, 0.0
        self._holds: tuple[int, int] | None = None

    @property
    def runs_in_threads(self) -> bool:
        """Whether copies of it are safe in the threads of one process, and gain from them."""
        is_alone = isinstance(self.step, DirectionalMetropolis)
        return is_alone and samplers_of(self.step)[0].runs_in_threads

    def run(self, task: Round, halt: np.ndarray) -> Outcome:
        """Another thread or process sets the one entry of `halt` to cut the round off."""
        seconds = task.seconds * max(1.0, self._last_copy_seconds / _QUICK_COPY)
        deadline = time.perf_counter() + seconds
        step, (done, point, state) = self.step, task.position
        messages: list[Notice] = []
        for sampler in samplers_of(step):
            sampler.report, sampler.halt = messages.append, halt
        if self._holds != (task.chain, done):
            self._states.set(state)
        self._holds = None
        # Arrays that came in a message can be too ill-aligned for PyTensor.
        point = {name: np.array(value) for name, value in point.items()}
        parts, most = [np.empty(0, self._row_type)], 1
        objects: dict[tuple[int, str], Any] = {}
        try:
            while done < task.until and (len(parts) == 1 or time.perf_counter() < deadline):
                if done == self._tune:
                    step.stop_tuning()
                began, end = time.perf_counter(), min(task.until, done + most)
                if isinstance(step, DirectionalMetropolis):
                    rows = self._batch(point, (min(end, self._tune) if step.tune else end) - done)
                else:
                    rows = self._one_draw(point, done, objects)
                parts.append(rows)
                point = {name: np.array(rows[name][-1], point[name].dtype) for name in point}
                done += len(rows)
                affordable = len(rows) * _BATCH_SECONDS / (time.perf_counter() - began + 1e-9)
                most = max(1, min(int(affordable), _BATCH_GROWTH * most))
        except (Halted, KeyboardInterrupt):
            return Outcome(stacked(parts), None, messages, objects)
        self._holds = task.chain, done
        # Not the wall clock, which would count a wait for the GIL.
        began = time.thread_time()
        position = Position(done, point, self._states.get())
        self._last_copy_seconds = time.thread_time() - began
        return Outcome(stacked(parts), position, messages, objects)

    def _batch(self, point: PointType, most: int) -> np.ndarray:
        (sampler,) = samplers_of(self.step)
        takes_turns = self.step.tune and self._last_batch_seconds < _MOSTLY_PYTHON
        with _PYTHON_TURN if takes_turns else contextlib.nullcontext():
            began = time.perf_counter()
            x, stats, *_ = sampler.draw(point, most)
            self._last_batch_seconds = time.perf_counter() - began
        rows = np.empty(len(stats), self._row_type)
        for name, column in sampler.layout.unravel(x).items():
            rows[name] = column
        for name in stats.dtype.names or ():
            rows[flat_statname(0, name)] = stats[name]
        return rows

    def _one_draw(
        self, point: PointType, done: int, objects: dict[tuple[int, str], Any]
    ) -> np.ndarray:
        values, stats = self.step.step(point)
        for index, own in enumerate(stats):
            values = values | {flat_statname(index, name): value for name, value in own.items()}
        rows = np.zeros(1, self._row_type)
        for name, value in values.items():
            if name in (self._row_type.fields or ()):
                rows[name] = value
            elif value is not None:
                objects[done, name] = value
        return rows
