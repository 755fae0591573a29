"""Shows how far a run is, in a terminal or in a notebook."""

import math
import time

from rich import progress
from rich.console import Console

from pymc_dmh.sampling.history import History
from pymc_dmh.sampling.stopping import StoppingRule

_SECONDS_BETWEEN_FRAMES = 0.2
# With more chains than this, one line stands for all.
_MAX_LINES = 8


class Progress:
    def __init__(
        self, histories: list[History], tune: int, rule: StoppingRule | None, shown: bool
    ) -> None:
        self._histories, self._tune, self._rule = histories, tune, rule
        self._next_frame = -math.inf
        # For each chain: the draws looked at so far, and how many of them were stuck.
        self._counted = [(tune, 0)] * len(histories)
        self._bars = _new_bars() if shown else None
        self._handle = None
        if self._bars is None:
            return
        count = len(histories)
        labels = [f"{count} chains"] if count > _MAX_LINES else [f"Chain {k}" for k in range(count)]
        for label in labels + ["ESS"] * (rule is not None):
            self._bars.add_task(label, note="")
        if self._bars.console.is_jupyter:
            # Rich's own display would need ipywidgets, and a widget is gone from a saved notebook.
            from IPython.display import display

            self._handle = display({"text/plain": ""}, raw=True, display_id=True)

    def show(self, draws: int, last: bool = False) -> None:
        if (bars := self._bars) is None or not (last or time.monotonic() > self._next_frame):
            return
        self._next_frame = time.monotonic() + _SECONDS_BETWEEN_FRAMES
        for task, (done, total, note) in zip(bars.task_ids, self._lines(draws), strict=True):
            bars.update(task, completed=done, total=total, note=note)
        if self._handle is not None:
            self._handle.update(bars.make_tasks_table(bars.tasks))
            return
        bars.start()
        bars.refresh()
        if last:
            bars.stop()

    def _lines(self, draws: int) -> list[tuple[float, float, str]]:
        total, count = self._tune + draws, len(self._histories)
        done = [min(history.position.done, total) for history in self._histories]
        stuck = [self._stuck(chain, done[chain]) for chain in range(count)]
        if count > _MAX_LINES:
            done, stuck = [sum(done) // count], [sum(stuck)]
        lines = [self._line(own, total, flags) for own, flags in zip(done, stuck, strict=True)]
        if (rule := self._rule) is not None:
            checked = not math.isnan(rule.ess)
            note = f"{rule.ess:.0f}/{rule.target_ess:.0f}, R-hat {rule.rhat:.3f}"
            note = note if checked else f"?/{rule.target_ess:.0f}"
            lines.append((rule.ess if checked else 0, rule.target_ess, note))
        return lines

    def _line(self, done: int, total: int, stuck: int) -> tuple[float, float, str]:
        phase = "tuning" if done < self._tune else "sampling" if done < total else "done"
        flags = f", {stuck} diverging" * bool(stuck)
        return done, total, f"{done}/{total}, {phase if done else 'finding a start'}{flags}"

    def _stuck(self, chain: int, done: int) -> int:
        seen, stuck = self._counted[chain]
        rows = self._histories[chain].rows(seen, done)
        stuck += sum(
            rows[name].sum() for name in rows.dtype.names or () if name.endswith("__diverging")
        )
        self._counted[chain] = seen + len(rows), stuck
        return stuck


def _new_bars() -> progress.Progress:
    return progress.Progress(
        "{task.description}",
        progress.BarColumn(20),
        "{task.fields[note]}",
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        "left",
        console=Console(stderr=True),
        # With no thread of its own, which a fork would not survive.
        auto_refresh=False,
        redirect_stdout=False,
        redirect_stderr=False,
    )
