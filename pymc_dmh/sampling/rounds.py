"""Keeps every chain in a round until all have enough draws."""

import contextlib
import functools
import math
import queue
import time
from collections.abc import Callable
from concurrent.futures import Future

from pymc_dmh.sampling.executors import Executor
from pymc_dmh.sampling.history import History, Outcome
from pymc_dmh.sampling.runner import Round

# On some systems a Ctrl-C cannot end a wait.
_WAIT_SECONDS = 0.1
# A run that has lasted so many seconds may be stopped by hand.
_NOTICEABLE = 0.5
# Where it may be stopped, a round at most doubles a chain's kept draws, and adds this many.
_FIRST_DRAWS = 25


class Rounds:
    """The chain that is furthest behind goes first, so that a stop finds them all level."""

    def __init__(
        self, histories: list[History], executor: Executor, tune: int, deadline: float
    ) -> None:
        self._histories, self._executor = histories, executor
        self._tune, self._deadline = tune, deadline
        self._may_stop_from = time.monotonic() + _NOTICEABLE * math.isinf(deadline)
        self._pending: dict[int, Future[Outcome]] = {}
        self._ended: queue.SimpleQueue[int] = queue.SimpleQueue()

    def advance(self, until: int, between: Callable[[], None]) -> None:
        """Bring each chain to `until` draws, and call `between` now and then."""
        self._submit(until)
        while self._pending:
            if time.monotonic() > self._deadline:
                raise KeyboardInterrupt
            self._executor.work()
            with contextlib.suppress(queue.Empty):
                chain = self._ended.get(timeout=_WAIT_SECONDS)
                self._histories[chain].add(outcome := self._pending.pop(chain).result())
                if outcome.position is None:
                    # Nothing else cuts a round off before `close`.
                    raise KeyboardInterrupt
                self._submit(until)
            between()

    def _submit(self, until: int) -> None:
        positions = [history.position for history in self._histories]
        due = [k for k, one in enumerate(positions) if one.done < until and k not in self._pending]
        due.sort(key=lambda chain: positions[chain].done)
        for chain in due[: self._executor.slots - len(self._pending)]:
            kept, end = max(positions[chain].done - self._tune, 0), until
            if self._executor.slots <= len(positions) and time.monotonic() >= self._may_stop_from:
                end = min(until, self._tune + 2 * kept + _FIRST_DRAWS)
            task = Round(chain, positions[chain], end, self._executor.seconds)
            self._pending[chain] = future = self._executor.submit(task)
            future.add_done_callback(functools.partial(self._note_end, chain))

    def _note_end(self, chain: int, future: Future[Outcome]) -> None:
        self._ended.put(chain)

    def close(self) -> None:
        """Stop the chains, and keep what their last rounds had drawn."""
        self._executor.close(list(self._pending.values()))
        for chain, future in self._pending.items():
            if (outcome := _outcome(future)) is not None:
                self._histories[chain].add(outcome)


def _outcome(future: Future[Outcome]) -> Outcome | None:
    try:
        return future.result() if future.done() else None
    except Exception:
        # A cluster can cancel a round even after it is done. That must not hide why we stop.
        return None
