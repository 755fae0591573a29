"""The automatic warm-up: a search for a start, then windows that double in length.

PyMC 5 does not tell a step how long tuning lasts, so the values are usable whenever it stops.
"""

import math

import numpy as np

from pymc_dmh.adaptation.metric_fit import MAX_AUTO_DENSE_SIZE, Sample, fit_metric, fit_variance
from pymc_dmh.adaptation.mixing import moves_to_forget
from pymc_dmh.adaptation.options import Options
from pymc_dmh.adaptation.search import Found, search, spread_and_search
from pymc_dmh.adaptation.step_size import StepSize
from pymc_dmh.adaptation.stretch import StretchScores
from pymc_dmh.adaptation.window import Window
from pymc_dmh.kernel.blackbox import BlackBoxDensity
from pymc_dmh.kernel.metric import whiten_gradients
from pymc_dmh.kernel.proposal import Kernel
from pymc_dmh.kernel.walker import Walker

MAX_MOVES_PER_DRAW = 1000
# Windows end at tuning draws 10, 20, 40, 80, ...
_FIRST_WINDOW_END = 10
# With tune=0, this many tuning draws are made before the first draw.
_UNTUNED_DRAWS = 100
_SURROGATE_FROM = 80
_MAX_GROWTH = 4.0


class Warmup:
    saved = (
        "metric",
        "moves",
        "stretch",
        "step_size",
        "scores",
        "draws",
        "window_end",
        "window",
        "earlier",
        "mixing_time",
        "cost_of_differences",
    )

    def __init__(
        self, options: Options, size: int, conditional: bool, black_box: BlackBoxDensity | None
    ) -> None:
        self._options, self._size = options, size
        self._conditional, self._black_box = conditional, black_box
        self.metric = options.first_metric(size)
        self.moves: int = options.steps_per_draw or 1
        self.stretch = options.stretch or 1.0
        self.step_size = StepSize(options)
        self.scores = StretchScores()
        self.draws = 0
        self.window_end = _FIRST_WINDOW_END
        self.window = Window(size)
        self.earlier = Sample(np.empty((0, size)), np.empty((0, size)))
        # Moves between nearly independent draws.
        self.mixing_time = 1.0
        # Evaluations between nearly independent draws before the surrogate was tried, else 0.
        self.cost_of_differences = 0.0

    @property
    def _surrogate_share(self) -> float:
        """The share of the gradient's coordinates that come from a surrogate."""
        box = self._black_box
        return len(box.indices) / self._size if box is not None and box.uses_surrogate else 0.0

    @property
    def _moves_needed(self) -> float:
        # Slow mixing is also uneven: the tails lag behind the part that a window shows.
        return self.mixing_time * min(max(self.mixing_time / 1.8, 1.0), 2.0)

    @property
    def kernel(self) -> Kernel:
        return self.step_size.kernel(self.stretch, self._surrogate_share > 0)

    def tuning_draw(self, walker: Walker) -> None:
        # Far from the bulk, overflow is expected. Each fit checks its own result.
        with np.errstate(all="ignore"):
            if self.draws == 0:
                self._start(walker, spread_and_search(walker, self._black_box))
            self._advance(walker)

    def finish(self, walker: Walker) -> list[str]:
        options = self._options
        held = (options.scale, options.drift, options.stretch, options.steps_per_draw)
        with np.errstate(all="ignore"):
            if self.draws == 0 and (None in held or options.learned_metric):
                self._start(walker, search(walker, self._black_box))
                for _ in range(_UNTUNED_DRAWS):
                    self._advance(walker)
                    walker.forget_log()
            # The open window has the final metric. Use it if it is half as long as the last.
            if 8 * self.draws >= 5 * self.window_end:
                self._measure_mixing()
        self.moves = options.steps_per_draw or min(
            math.ceil(self._moves_needed), MAX_MOVES_PER_DRAW
        )
        self.window = Window(self._size)
        self.earlier = Sample(self.window.positions, self.window.gradients)
        return []

    def _start(self, walker: Walker, found: Found) -> None:
        walker.forget_log()
        self.step_size.log_step = math.log(max(found.step, 1e-3))
        kind = self._options.learned_metric
        if kind:
            self.metric = found.metric
        if kind not in ("auto", "dense"):
            self._fit(found.sample)
        self.step_size.learn_gradients(whiten_gradients(self.metric, found.sample.gradients))
        self.earlier = found.sample
        self.mixing_time = min(2 / math.sqrt(found.step), 50)
        self._open_window()

    def _advance(self, walker: Walker) -> None:
        logs, remaining = [], self.moves
        while remaining:
            count = min(remaining, self.window.moves_to_row)
            logs.append(walker.move(self.kernel, self.metric, count))
            self.step_size.update(logs[-1], self._surrogate_share)
            self.window.add(walker, count)
            remaining -= count
        if self._options.stretch is None:
            self.scores.add(np.concatenate(logs), self.stretch)
        self.draws += 1
        if self.draws == self.window_end:
            self._close_window(walker)
            self.window_end *= 2
            self._open_window()

    def _open_window(self) -> None:
        # Early draws make more moves than they need, so that a short tuning gets far.
        effort = min(max(6 / math.sqrt(self.draws + 1), 0.3), 2.0)
        wanted = min(max(round(effort * self.mixing_time), 1), MAX_MOVES_PER_DRAW)
        self.moves = self._options.steps_per_draw or wanted
        planned = self.moves * (self.window_end - self.draws)
        self.window = Window(self._size, math.ceil(planned / self._max_rows))
        self.scores = StretchScores()

    @property
    def _max_rows(self) -> int:
        """Enough rows for a dense fit where one may be made, and otherwise few."""
        kind = self._options.learned_metric
        dense = kind == "dense" or (kind == "auto" and self._size <= MAX_AUTO_DENSE_SIZE)
        return max(400, 2 * self._size) if dense else 200

    def _close_window(self, walker: Walker) -> None:
        self._measure_mixing()
        if self._options.stretch is None:
            self.stretch = self.scores.best(self.stretch)
        latest = Sample(self.window.positions, self.window.gradients)
        if self._surrogate_share:
            self._judge_surrogate(walker)
            return
        sample = Sample(*map(np.concatenate, zip(self.earlier, latest, strict=True)))
        self.earlier = latest
        self._fit(sample)
        self.step_size.learn_gradients(whiten_gradients(self.metric, sample.gradients))
        self._try_surrogate(walker, sample)

    def _measure_mixing(self) -> None:
        measured = moves_to_forget(self.window.positions, self.window.stride)
        if self._conditional:
            # More moves of this step cannot cure slow mixing between steps.
            measured = min(measured, 3 / math.sqrt(min(self.step_size.step, 1.0)))
        self.mixing_time = measured

    def _fit(self, sample: Sample) -> None:
        step_size = self.step_size
        if kind := self._options.learned_metric:
            self.metric = fit_metric(sample, kind, self.metric, _MAX_GROWTH)
        else:
            step_size.variance = fit_variance(sample, self.metric, step_size.variance, _MAX_GROWTH)

    def _try_surrogate(self, walker: Walker, sample: Sample) -> None:
        box = self._black_box
        if box is None or self._options.gradient == "numeric":
            return
        if self.draws >= _SURROGATE_FROM and not self.cost_of_differences:
            self.cost_of_differences = (1 + len(box.indices)) * max(self.mixing_time, 1.0)
            box.fit_surrogate(fit_metric(sample, "auto", self.metric, _MAX_GROWTH), *sample)
            walker.place(walker.x, *walker.evaluate(walker.x))

    def _judge_surrogate(self, walker: Walker) -> None:
        if self._black_box is not None and self.mixing_time > self.cost_of_differences:
            self._black_box.uses_surrogate = False
            self.mixing_time = self.cost_of_differences / (1 + len(self._black_box.indices))
            walker.place(walker.x, *walker.evaluate(walker.x))
