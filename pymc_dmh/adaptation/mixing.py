"""Chooses the moves per draw from measured mixing. A clock would stop seeds from reproducing."""

import math
from typing import NamedTuple

import numpy as np

from pymc_dmh.adaptation.learner import Learner, Tuning
from pymc_dmh.adaptation.start.search import SearchResult
from pymc_dmh.kernel.walker import Walker

# Stored draws should have about this autocorrelation in the slowest coordinate.
_WANTED_CORRELATION = 0.25
# Low correlations drown in noise, so the decay is read where it passes this one.
_MEASURED_CORRELATION = 0.55
# Ranks are costly, so only this many of the slowest coordinates get them.
_MAX_COORDINATES = 32
# The most of a correlation that is put down to chance.
_MAX_NOISE = 0.45


class Need(NamedTuple):
    """The moves that a draw would need, and the positions that showed it."""

    moves: int
    positions: np.ndarray
    # Of tuning so far.
    draws: int
    has_steps: bool


class Mixing(Learner):
    def start(self, found: SearchResult) -> None:
        self.tuning.mixing_time = 2 / math.sqrt(self.tuning.step_size.step or 1.0)

    def close_window(self, walker: Walker, draws: int) -> None:
        self.finish()

    def finish(self) -> None:
        tuning, series, stride = self.tuning, self.tuning.window.series, self.tuning.window.stride
        if stepped := tuning.steps.places.size:
            watched = (
                tuning.window.watched if tuning.window.thinning > 1 else range(series.shape[1])
            )
            series = series[:, ~np.isin(watched, tuning.steps.places)]
        measured = moves_to_forget(series, stride) if series.shape[1] else 1.0
        if tuning.problem.posterior.conditional or stepped:
            # More moves of this step cannot cure slow mixing between steps.
            measured = min(measured, 3 / math.sqrt(min(tuning.step_size.step, 1.0) or 1.0))
        tuning.mixing_time = measured


def worth_watching(tuning: Tuning) -> np.ndarray:
    """The coordinates that were slowest in the last window, and the first scales."""
    slowest, effects = slowest_of(tuning.earlier.x), tuning.problem.effects
    return slowest if effects is None else np.union1d(slowest, effects.scales[:_MAX_COORDINATES])


def slowest_of(positions: np.ndarray) -> np.ndarray:
    """The columns whose value or spread changes least from row to row."""
    series, speeds = positions, []
    for _ in range(2):
        series = series - series.mean(axis=0)
        alike = np.einsum("ij,ij->j", series[1:], series[:-1])
        speeds.append(-alike / (np.einsum("ij,ij->j", series, series) + 1e-300))
        series = np.abs(series)
    return np.argsort(np.minimum(*speeds))[:_MAX_COORDINATES]


def moves_to_forget(positions: np.ndarray, stride: int) -> float:
    """The moves between nearly independent draws, from positions `stride` moves apart."""
    count, size = positions.shape
    if size > _MAX_COORDINATES:
        positions = positions[:, slowest_of(positions)]
    # As in ArviZ: ranks cope with heavy tails, and folded ranks show how the spread mixes.
    ranks = np.empty(positions.shape, dtype=np.float32)
    order = np.argsort(positions, axis=0, kind="stable")
    np.put_along_axis(ranks, order, np.linspace(-1, 1, count)[:, None], axis=0)
    series = np.hstack([ranks, ranks**2])
    variances = series.var(axis=0)
    # The largest correlation that independent rows would show by chance.
    noise = min(math.sqrt(2 * math.log(2 * size) / count), _MAX_NOISE)
    lag = 1
    while True:
        jumps = np.mean((series[lag:] - series[:-lag]) ** 2, axis=0)
        correlation = float(np.max(1 - jumps / (2 * variances)))
        if lag == 1 and correlation < noise:
            # The rows look independent, which says only that the answer is below the stride.
            return stride / 3
        if size > _MAX_COORDINATES:
            # The worst of many is overstated, and like chains would get unlike numbers of moves.
            correlation = math.sqrt(max(max(correlation, 0.0) ** 2 - noise**2, 0.0))
        if (
            correlation <= min(0.2 + 3 * math.sqrt(lag / count), _MEASURED_CORRELATION)
            or 3 * lag > count
        ):
            decay = math.log(min(max(correlation, 0.01), 0.9))
            return stride * lag * math.log(_WANTED_CORRELATION) / decay
        lag = math.ceil(1.4 * lag)
