"""One chain: turns a position into the next draws and their statistics."""

import copy
import math
import time
from typing import NamedTuple, cast

import numpy as np

from pymc_dmh.adaptation.adapter import start_adapter
from pymc_dmh.adaptation.options import Options
from pymc_dmh.adaptation.posterior import FailedAudit, Posterior
from pymc_dmh.adaptation.problem import Problem
from pymc_dmh.adaptation.start.jitter import find_finite
from pymc_dmh.adaptation.warmup import Warmup
from pymc_dmh.base.log import Notice
from pymc_dmh.base.stored import Stored, keys
from pymc_dmh.base.tolerance import logp_tolerance
from pymc_dmh.chain import messages
from pymc_dmh.chain.slowness import Slowness
from pymc_dmh.chain.statistics import Tally
from pymc_dmh.kernel.effects.dense import density_of
from pymc_dmh.kernel.glm.sweep import load_linearising
from pymc_dmh.kernel.loop import LOG_COLUMNS
from pymc_dmh.kernel.metric import colour, dense_metric, diagonal_metric
from pymc_dmh.kernel.proposal import Kernel, direction_of
from pymc_dmh.kernel.walker import Point, Walker, preload
from pymc_dmh.layers.density import load_layers

# The most numbers that one batch of draws may hold, in its points or in its log.
_MAX_BATCH = 2**20
# An unchanged density gives the same bits, but for a state from another machine.
_SAME = 1e-12
# A chain sticks often once this many of its draws, and this share of them, are flagged.
_MANY_FLAGGED, _OFTEN = 4, 0.002


class Draws(NamedTuple):
    """Rows of draws, and of their `STATISTICS`."""

    x: np.ndarray
    stats: np.ndarray
    messages: list[Notice]
    # What the audit found wrong with kept draws.
    fault: str | None = None


class Chain(Stored):
    """A walker with its adapter, its statistics and its audit. It knows nothing of PyMC."""

    stored = keys(
        *("frozen", "draws", "flagged", "is_distrusted"),
        *("reported_failure", "reported_sticking", "reported_slowness"),
        *("walker", "adapter", "black_box", "effects"),
        density="layers",
        tally="watch",
    )

    def __init__(
        self,
        posterior: Posterior,
        options: Options,
        rng: np.random.Generator,
        start_is_given: bool = False,
    ) -> None:
        problem = Problem(posterior, start_is_given)
        self._searches, self._posterior = options.adapt == "auto", posterior
        self.black_box, self.effects = problem.black_box, problem.effects
        self.density = problem.density
        self.walker = Walker(self.density, rng, problem.size, problem.extras)
        self.adapter = start_adapter(options, problem)
        if self.black_box is not None:
            self.black_box.fit_steps(self.adapter.metric)
        self.tally, self._slowness = Tally(), Slowness(posterior)
        self.frozen, self.is_distrusted = False, posterior.is_distrusted
        # Since tuning began or, once it is `frozen`, ended.
        self.draws = self.flagged = 0
        self._audit = posterior.new_audit and posterior.new_audit(self.density)
        self.reported_failure = False
        self.reported_sticking = self.reported_slowness = False

    @property
    def x(self) -> np.ndarray:
        """The position as PyMC knows it."""
        return self.density.as_given(self.walker.point)[0]

    @property
    def logp(self) -> float:
        """PyMC's logp at the position."""
        return float(self.density.as_given(self.walker.point)[1])

    def start(self, x: np.ndarray) -> bool:
        """Begin at `x`, or near it if tuning may search. Says whether logp is finite there."""
        walker = self.walker
        walker.noise, walker.threshold = (
            walker.rng.standard_normal(x.size),
            walker.rng.uniform(-1, 1),
        )
        if not self.place(x):
            with np.errstate(all="ignore"):
                if not (self._searches and find_finite(walker)):
                    return False
        # Python code can draw random numbers that the graph does not show.
        if self._posterior.calls_python:
            again = walker.evaluate(walker.x).logp
            if not abs(again - walker.logp) <= logp_tolerance(abs(walker.logp)):
                raise ValueError(messages.noisy_function(walker.logp, again))
        return True

    def place(self, x: np.ndarray) -> bool:
        """Evaluate the density afresh at `x`, and say whether logp is finite there."""
        if self._audit is not None:
            self._audit.forget()
        if not self.density.is_plain:
            with np.errstate(all="ignore"):
                x = self.density.coordinates_of(x)
        self.walker.place(self.walker.evaluate(x))
        return math.isfinite(self.walker.logp)

    def refresh(self) -> bool:
        """`place` at the chain's own position, since the density may have changed.

        If it has not, the chain stays as it is to the last bit, and no draw pays for the check.
        """
        walker, old, x = self.walker, self.walker.point, self.x
        walker.place(walker.evaluate(walker.x))
        if self._is_at(old):
            walker.point = old
            self.take_evaluations()
            return True
        if self.effects is not None:
            # The same coordinates may now stand for another position.
            return self.place(x)
        if self._audit is not None:
            self._audit.forget()
        return math.isfinite(walker.logp)

    def _is_at(self, old: Point) -> bool:
        # A black box's gradient also depends on steps that tuning changes.
        parts = slice(1 if self.black_box else None)
        return all(
            np.shape(a) == np.shape(b) and np.allclose(a, b, _SAME, _SAME)
            for a, b in zip(self.walker.point[parts], old[parts], strict=True)
        )

    @property
    def may_reopen(self) -> bool:
        """Whether what it has learned holds beyond the points that tuning saw."""
        if not isinstance(self.adapter, Warmup) or self.black_box is not None:
            return False
        return not (
            self.adapter.tuning.step_size.is_curved or self.adapter.tuning.steps.places.size
        )

    def reopen(self) -> None:
        """Tune on from what it has learned, since the data have changed a little."""
        cast(Warmup, self.adapter).reopen(self.walker)
        self.frozen, self.draws, self.flagged, self.tally = False, 0, 0, Tally()
        self.reported_failure = self.reported_sticking = False

    def draw(self, tune: bool, most: int = 1) -> Draws:
        """Make at least one draw and at most `most`. The draws do not depend on `most`.

        Raises `FailedAudit` if the density proves wrong before any draw is kept.
        """
        walker, adapter = self.walker, self.adapter
        said = []
        if not tune and not self.frozen:
            said += adapter.finish(walker)
            if self._audit is not None and (fault := self._audit.of_tuning(walker)):
                raise FailedAudit(fault)
            self.frozen, self.draws, walker.failure = True, 0, None
            walker.forget_log()
        kernel, moves, before = adapter.kernel, adapter.moves, self.take_evaluations()
        width = max(2 * walker.size + walker.extras, LOG_COLUMNS * moves)
        # A black box's calls vary from move to move, and are counted for each draw.
        most = 1 if self.black_box else max(1, min(most, _MAX_BATCH // width))
        began = time.perf_counter()
        if self.frozen:
            made_in, points = self.density, adapter.kept_draws(walker, most)
        else:
            # Tuning may take up new layers after it has made the draws.
            made_in = copy.copy(self.density)
            points = adapter.tuning_draws(walker, most)
        log, (x, logps) = walker.take_log(), made_in.as_given(points)
        if not self.frozen:
            self._slowness.observe(log, time.perf_counter() - began)
        stats = self.tally.add(log, logps, kernel)
        if before:
            stats["n_steps"][0] += before
        # Tuning learns at the end of a batch, and searches only in a batch of one draw.
        if after := self.take_evaluations() - len(log):
            stats["n_steps"][-1] += after
        audit = self._audit
        fault = audit.of_draws(points, walker, self.draws, self.frozen) if audit else None
        if fault and not self.frozen:
            raise FailedAudit(fault)
        self.draws += len(stats)
        said += self._news_of_tuning()
        return Draws(x, stats, said + self._news(stats) if self.frozen else said, fault)

    def _news(self, stats: np.ndarray) -> list[Notice]:
        """What the user should know of the last kept draws, and has not been told."""
        said = []
        if not self.reported_failure and self.walker.failure is not None:
            self.reported_failure = True
            said.append(Notice(messages.numerical_failure(self.walker.failure)))
        if not self.reported_sticking and stats["diverging"].any():
            said += self._sticking(np.flatnonzero(stats["diverging"]) + self.draws - len(stats) + 1)
        return said

    def _sticking(self, numbers: np.ndarray) -> list[Notice]:
        """A mild message for the first flagged draw, and a strong one once they are many."""
        counts = self.flagged + 1 + np.arange(numbers.size)
        self.reported_sticking = bool(np.any(counts >= np.maximum(_MANY_FLAGGED, _OFTEN * numbers)))
        is_news, self.flagged = self.reported_sticking or not self.flagged, counts.item(-1)
        given = self._posterior.missed, self.effects is not None
        return [messages.stuck(self.reported_sticking, *given)] * is_news

    def _news_of_tuning(self) -> list[Notice]:
        if (need := self.adapter.take_need()) is None or self.reported_slowness:
            return []
        self.reported_slowness = (message := self._slowness.message(need)) is not None
        return [] if message is None else [Notice(message, "slow")]

    def take_evaluations(self) -> int:
        """The number of evaluations of the model since this was last asked."""
        calls, self.walker.calls = self.walker.calls, 0
        if self.black_box is not None:
            calls, self.black_box.evaluations = self.black_box.evaluations, 0
        return calls


def load_code(posterior: Posterior) -> None:
    """Load what a chain needs from Numba's cache. Forked chains then inherit it."""
    preload(posterior.density)
    Tally().add(np.zeros((1, LOG_COLUMNS)), np.zeros(1), Kernel(1.0, 1.0, 1.0))
    # The passes over vectors that a climb calls from Python.
    for metric in (diagonal_metric(np.ones(2)), dense_metric(np.eye(2) + 1)):
        direction_of(colour(metric, np.ones(2)))
    if posterior.effects is not None:
        density_of(posterior.effects, posterior.lacks_gradient.size).load_code()
        load_linearising()
        load_layers()
