"""Shows how far a run is, in a terminal or in a notebook."""

import html
import math
import time
from typing import NamedTuple

from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table

from pymc_dmh.sampling.history import History
from pymc_dmh.sampling.stopping import StoppingRule

_SECONDS_BETWEEN_FRAMES = 0.2
# With more chains than this, one line stands for all.
_MAX_LINES = 8


class Line(NamedTuple):
    label: str
    done: float
    total: float
    note: str


class Progress:
    def __init__(
        self, histories: list[History], tune: int, rule: StoppingRule | None, shown: bool
    ) -> None:
        self._histories, self._tune, self._rule = histories, tune, rule
        self._began, self._last_frame = time.monotonic(), -math.inf
        # For each chain: the draws looked at so far, and how many of them were stuck.
        self._counted = [(tune, 0)] * len(histories)
        self._display: _Terminal | _Notebook | None = None
        if shown:
            console = Console(stderr=True)
            self._display = _Notebook() if console.is_jupyter else _Terminal(console)

    def show(self, draws: int, last: bool = False) -> None:
        now = time.monotonic()
        if self._display is not None and (last or now > self._last_frame + _SECONDS_BETWEEN_FRAMES):
            self._last_frame = now
            minutes, seconds = divmod(int(now - self._began), 60)
            self._display.show(self._lines(draws), f"{minutes}:{seconds:02} elapsed", last)

    def _lines(self, draws: int) -> list[Line]:
        total, count = self._tune + draws, len(self._histories)
        done = [min(history.position.done, total) for history in self._histories]
        stuck = [self._stuck(chain, done[chain]) for chain in range(count)]
        if count > _MAX_LINES:
            lines = [self._line(f"{count} chains", sum(done) // count, total, sum(stuck))]
        else:
            lines = [self._line(f"Chain {k}", done[k], total, stuck[k]) for k in range(count)]
        if (rule := self._rule) is not None:
            checked = not math.isnan(rule.ess)
            note = f"{rule.ess:.0f}/{rule.target_ess:.0f}, R-hat {rule.rhat:.3f}"
            note = note if checked else f"?/{rule.target_ess:.0f}"
            lines.append(Line("ESS", rule.ess if checked else 0, rule.target_ess, note))
        return lines

    def _line(self, label: str, done: int, total: int, stuck: int) -> Line:
        remark = ", tuning" if done < self._tune else f", {stuck} diverging" if stuck else ""
        return Line(label, done, total, f"{done}/{total}{remark}")

    def _stuck(self, chain: int, done: int) -> int:
        seen, stuck = self._counted[chain]
        rows = self._histories[chain].rows(seen, done)
        stuck += sum(
            rows[name].sum() for name in rows.dtype.names or () if name.endswith("__diverging")
        )
        self._counted[chain] = seen + len(rows), stuck
        return stuck


class _Terminal:
    def __init__(self, console: Console) -> None:
        # With no thread of its own, which a fork would not survive.
        self._live = Live(
            console=console, auto_refresh=False, redirect_stdout=False, redirect_stderr=False
        )

    def show(self, lines: list[Line], footer: str, last: bool) -> None:
        table = Table.grid(padding=(0, 2))
        for label, done, total, note in lines:
            table.add_row(label, ProgressBar(total, done, width=30), note)
        table.add_row("", footer)
        self._live.start()
        self._live.update(table, refresh=True)
        if last:
            self._live.stop()
            # In a file, Rich leaves the last line open.
            self._live.console.line(int(not self._live.console.is_terminal))


class _Notebook:
    """Plain HTML. Rich would need ipywidgets, and a widget is gone from a saved notebook."""

    def __init__(self) -> None:
        from IPython.display import display

        self._handle = display({"text/plain": ""}, raw=True, display_id=True)

    def show(self, lines: list[Line], footer: str, last: bool) -> None:
        cell = '<td style="text-align: left">{}</td>'
        rows = [
            (
                label,
                f'<progress value="{done:.0f}" max="{total:.0f}" style="width: 20em"></progress>',
                html.escape(note),
            )
            for label, done, total, note in lines
        ]
        body = "".join(
            f"<tr>{''.join(map(cell.format, row))}</tr>" for row in [*rows, ("", footer, "")]
        )
        text = "\n".join(f"{line.label}  {line.note}" for line in lines)
        self._handle.update({"text/html": f"<table>{body}</table>", "text/plain": text}, raw=True)
