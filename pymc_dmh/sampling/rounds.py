"""Keeps every chain in a round until all have enough draws."""

import contextlib
import queue
from collections.abc import Callable
from typing import Any

from pymc_dmh.sampling.executors import Executor
from pymc_dmh.sampling.history import Block, History
from pymc_dmh.sampling.runner import Round

# On some systems a Ctrl-C cannot end a wait.
_WAIT_SECONDS = 0.1


class Rounds:
    def __init__(self, histories: list[History], executor: Executor) -> None:
        self._histories, self._executor = histories, executor
        self._pending: dict[int, Any] = {}
        self._ended: queue.SimpleQueue[int] = queue.SimpleQueue()

    def advance(self, until: int, between: Callable[[], None]) -> None:
        """Bring each chain to `until` draws, and call `between` now and then."""
        for chain in range(len(self._histories)):
            self._submit(chain, until)
        while self._pending:
            self._executor.work()
            with contextlib.suppress(queue.Empty):
                chain = self._ended.get(timeout=_WAIT_SECONDS)
                self._histories[chain].add(block := self._pending.pop(chain).result())
                if block.position is None:
                    # Nothing else cuts a round off before `close`.
                    raise KeyboardInterrupt
                self._submit(chain, until)
            between()

    def _submit(self, chain: int, until: int) -> None:
        position = self._histories[chain].position
        if position.done < until:
            task = Round(chain, position, until, self._executor.seconds)
            self._pending[chain] = future = self._executor.submit(task)
            future.add_done_callback(lambda _: self._ended.put(chain))

    def close(self) -> None:
        """Stop the chains, and keep what their last rounds had drawn."""
        self._executor.close(list(self._pending.values()))
        for chain, future in self._pending.items():
            if (block := _outcome(future)) is not None:
                self._histories[chain].add(block)


def _outcome(future: Any) -> Block | None:
    try:
        return future.result() if future.done() else None
    except Exception:
        # A cluster can cancel a round even after it is done. That must not hide why we stop.
        return None
