"""A position on a density, and the means to move it."""

import math
from typing import Any, Protocol

import numpy as np

from pymc_dmh.kernel import loop
from pymc_dmh.kernel.metric import Metric
from pymc_dmh.kernel.proposal import Kernel

# Random numbers are drawn ahead of the loop, at most this many at once.
_MAX_NORMALS = 2**18


class Density(Protocol):
    """logp and its gradient as functions of a flat vector."""

    @property
    def pointer(self) -> tuple[int, np.ndarray] | None:
        """What the compiled loop needs to make the call, if it can."""

    def __call__(self, x: np.ndarray, gradient: np.ndarray) -> float:
        """Return logp and fill `gradient`."""


class Walker:
    """The state of a Markov chain. It counts its calls of the density and logs its moves."""

    saved = ("x", "logp", "gradient", "noise", "stayed_for")

    def __init__(self, density: Density, rng: np.random.Generator, size: int) -> None:
        self.density = density
        self.rng = rng
        self.x = np.zeros(size)
        self.logp = -math.inf
        self.gradient = np.zeros(size)
        self.noise = np.zeros(size)
        self.stayed_for = 0.0
        self.calls = 0
        self._logs: list[np.ndarray] = []

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        gradient = np.zeros_like(x)
        if not np.isfinite(x).all():
            return -math.inf, gradient
        self.calls += 1
        return self.density(x, gradient), gradient

    def place(self, x: np.ndarray, logp: float, gradient: np.ndarray) -> None:
        # Only a start can have a gradient that is not finite. It leaves by a random walk.
        finite = gradient if np.isfinite(gradient).all() else np.zeros_like(x)
        self.x, self.logp, self.gradient = x, logp, finite

    def move(self, kernel: Kernel, metric: Metric, count: int) -> np.ndarray:
        """Make `count` moves and return their log."""
        pointer = self.density.pointer
        run = _interpreted_moves if pointer is None else loop.compiled_moves
        log = np.zeros((count, loop.LOG_COLUMNS))
        chunk = max(1, _MAX_NORMALS // self.x.size)
        for first in range(0, count, chunk):
            rows, end = log[first : first + chunk], np.empty((3, self.x.size))
            self.logp = run(
                pointer or self.density,
                kernel,
                metric,
                self.x,
                self.logp,
                self.gradient,
                self.noise,
                self.stayed_for,
                self.rng.standard_normal((len(rows), self.x.size)),
                self.rng.random((len(rows), 2)),
                rows,
                end,
            )
            self.x, self.gradient, self.noise = end
            self.stayed_for = float(rows[-1, loop.STAYED_FOR])
        self.calls += count
        self._logs.append(log)
        return log

    def take_log(self) -> np.ndarray:
        """The log of the moves made since it was last taken."""
        logs, self._logs = self._logs, []
        return logs[0] if len(logs) == 1 else np.concatenate(logs)

    def forget_log(self) -> None:
        self._logs = []


def _interpreted_moves(*arguments: Any) -> float:
    # The loop rejects a proposal that overflows, so that is no cause for a warning.
    with np.errstate(over="ignore", invalid="ignore"):
        return loop.interpreted_moves(*arguments)


def is_finite(logp: float, gradient: np.ndarray) -> bool:
    return math.isfinite(logp) and bool(np.isfinite(gradient).all())
