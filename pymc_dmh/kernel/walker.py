"""A position on a density, and the means to move it."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymc_dmh.base.stored import Stored, keys
from pymc_dmh.kernel import loop
from pymc_dmh.kernel.addresses import Pointer
from pymc_dmh.kernel.failures import is_numerical
from pymc_dmh.kernel.metric import Metric, check_metric, diagonal_metric
from pymc_dmh.kernel.proposal import Kernel
from pymc_dmh.kernel.randomness import source_of

_NEVER = (2**62, 1)


class Density(Protocol):
    """logp and its gradient as functions of a flat vector."""

    @property
    def pointer(self) -> Pointer | None:
        """What the compiled loop needs to make the call, if it can."""

    def __call__(self, x: np.ndarray, out: np.ndarray) -> float:
        """Return logp, and fill `out` with the gradient and then any extras."""


class Point(NamedTuple):
    """A position and what the density says there, or several with a leading axis."""

    logp: Any
    x: np.ndarray
    gradient: np.ndarray
    extras: np.ndarray

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.logp) and bool(np.isfinite(self.gradient).all())

    def with_direction(self) -> "Point":
        """The same points, with 0 for each slope that is not finite."""
        return self._replace(gradient=np.where(np.isfinite(self.gradient), self.gradient, 0.0))

    def rows(self, chosen: Any) -> "Point":
        return Point(*(part[chosen] for part in self))


def no_points(size: int, extras: int) -> Point:
    return Point(np.empty(0), np.empty((0, size)), np.empty((0, size)), np.empty((0, extras)))


def joined(*points: Point) -> Point:
    return Point(*map(np.concatenate, zip(*points, strict=True)))


class Halted(BaseException):
    """Another thread stopped the walker, which is left in the middle of a draw."""


class Moves(NamedTuple):
    log: np.ndarray
    # The points at each of the two sets of marks.
    draws: Point
    samples: Point


class Walker(Stored):
    """The state of a Markov chain. It counts its calls of the density and logs its moves."""

    stored = keys("noise", "stayed_for", point="", threshold="level")

    def __init__(
        self, density: Density, rng: np.random.Generator, size: int, extras: int = 0
    ) -> None:
        self.density = density
        self.size, self.extras = size, extras
        self.use_generator(rng)
        self.point = Point(-math.inf, np.zeros(size), np.zeros(size), np.zeros(extras))
        self.noise = np.zeros(size)
        self.threshold = 0.0
        self.stayed_for = 0
        self.calls = 0
        # The last numerical error that counted as a logp of -inf.
        self.failure: Exception | None = None
        self.halt = np.zeros(1, dtype=bool)
        self._logs: list[np.ndarray] = []
        self._checked: Metric | None = None
        self._proposal = np.zeros(1 + 2 * size + extras)
        self._outside = np.full(size, np.nan)
        self._work, self._scratch = np.empty((loop.WORK_ROWS, size)), np.empty(2 * size)

    def use_generator(self, rng: np.random.Generator) -> None:
        self.rng, self._source = rng, source_of(rng)

    @property
    def x(self) -> np.ndarray:
        return self.point.x

    @property
    def logp(self) -> float:
        return self.point.logp

    def evaluate(self, x: np.ndarray) -> Point:
        if self.halt[0]:
            raise Halted
        logp, out = -math.inf, np.zeros(self.size + self.extras)
        if np.isfinite(x).all():
            self.calls += 1
            try:
                logp = self.density(x, out)
            except Exception as error:
                self._excuse(error)
        return Point(logp, x, out[: self.size], out[self.size :])

    def _excuse(self, error: Exception) -> None:
        if not is_numerical(error):
            raise error
        self.failure = error

    def place(self, point: Point) -> None:
        """Go to an evaluated point, with the direction that the loop would give it."""
        self.point = point.with_direction()

    def take_outside(self) -> np.ndarray | None:
        """The last proposal whose logp was not finite, if there was one since this was asked."""
        found = self._outside.copy()
        self._outside[:] = np.nan
        return found if np.isfinite(found).all() else None

    def move(
        self,
        kernel: Kernel,
        metric: Metric,
        count: int,
        draws: loop.Marks = _NEVER,
        samples: loop.Marks = _NEVER,
    ) -> Moves:
        logp, x, gradient, extras = self.point
        size, width = self.size, self._proposal.size
        point, noise = np.concatenate([(logp,), x, gradient, extras]), self.noise.copy()
        # The loop checks no bounds.
        if metric is not self._checked:
            check_metric(metric, size)
            self._checked = metric
        if point.shape != (width,) or noise.shape != (size,):
            raise ValueError(f"The chain's position or noise is not for {size} parameters.")
        log = np.zeros((count, loop.LOG_COLUMNS))
        kept = _room_for(draws, count, width), _room_for(samples, count, width)
        threshold, counts = (
            np.array([self.threshold]),
            np.array([0, self.stayed_for], dtype=np.int64),
        )
        run = loop.Buffers(
            point,
            noise,
            threshold,
            counts,
            log,
            (draws, samples),
            kept,
            self._proposal,
            self._outside,
            self._work,
            self._scratch,
            self.halt,
        )
        while not self._try_moves(kernel, metric, run):
            self._outside[:] = self._proposal[1 : 1 + size]
            loop.end_move(run)
        made, stayed_for = counts.tolist()
        if made < count:
            raise Halted
        self.point = Point(point.item(0), *self._unpacked(point)[1:])
        self.noise, self.threshold, self.stayed_for = noise, threshold.item(), stayed_for
        self.calls += count
        self._logs.append(log)
        return Moves(log, self._unpacked(kept[0]), self._unpacked(kept[1]))

    def draw(self, kernel: Kernel, metric: Metric, count: int, moves: int) -> Point:
        """`count` points, each after `moves` more moves."""
        return self.move(kernel, metric, count * moves, (moves, moves)).draws

    def _try_moves(self, kernel: Kernel, metric: Metric, run: loop.Buffers) -> bool:
        """False if the model failed at a proposal, which is then to be rejected."""
        try:
            if (pointer := self.density.pointer) is not None:
                loop.compiled_moves(pointer, kernel, metric, self._source, run)
            else:
                # The loop rejects a proposal that overflows, so that is no cause for a warning.
                with np.errstate(over="ignore", invalid="ignore"):
                    loop.interpreted_moves(self.density, kernel, metric, self._source, run)
        except Exception as error:
            self._excuse(error)
            return False
        return True

    def _unpacked(self, rows: np.ndarray) -> Point:
        """One row of the loop's, or several."""
        first, second = 1 + self.size, 1 + 2 * self.size
        return Point(rows[..., 0], rows[..., 1:first], rows[..., first:second], rows[..., second:])

    def take_log(self) -> np.ndarray:
        """The log of the moves made since it was last taken."""
        logs, self._logs = self._logs, []
        return logs[0] if len(logs) == 1 else np.concatenate(logs)

    def forget_log(self) -> None:
        self._logs = []


def _room_for(marks: loop.Marks, moves: int, width: int) -> np.ndarray:
    first, stride = marks
    if first < 1 or stride < 1:
        raise ValueError(f"Points cannot be kept at {marks}.")
    return np.empty((len(range(first, moves + 1, stride)), width))


def preload(density: Density) -> None:
    """Compile the loop, or load it from disk, by making no moves."""
    walker = Walker(density, np.random.default_rng(0), 1)
    walker.move(Kernel(1.0, 1.0, 1.0), diagonal_metric(np.ones(1)), 0)
