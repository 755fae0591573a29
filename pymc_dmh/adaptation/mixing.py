"""Chooses the moves per draw from measured mixing. A clock would stop seeds from reproducing."""

import math

import numpy as np

# Stored draws should have about this autocorrelation in the slowest coordinate.
_WANTED_CORRELATION = 0.25
# Low correlations drown in noise, so the decay is read where it passes this one.
_MEASURED_CORRELATION = 0.55


def moves_to_forget(positions: np.ndarray, stride: int) -> float:
    """The moves between nearly independent draws, from positions `stride` moves apart."""
    count = len(positions)
    # As in ArviZ: ranks cope with heavy tails, and folded ranks show how the spread mixes.
    ranks = np.empty(positions.shape, dtype=np.float32)
    order = np.argsort(positions, axis=0, kind="stable")
    np.put_along_axis(ranks, order, np.linspace(-1, 1, count)[:, None], axis=0)
    series = np.hstack([ranks, ranks**2])
    variances = series.var(axis=0)
    # The largest correlation that independent rows would show by chance.
    noise = min(math.sqrt(2 * math.log(series.shape[1]) / count), 0.45)
    lag = 1
    while True:
        jumps = np.mean((series[lag:] - series[:-lag]) ** 2, axis=0)
        correlation = float(np.max(1 - jumps / (2 * variances)))
        if lag == 1 and correlation < noise:
            # The rows look independent, which says only that the answer is below the stride.
            return stride / 3
        if (
            correlation <= min(0.2 + 3 * math.sqrt(lag / count), _MEASURED_CORRELATION)
            or 3 * lag > count
        ):
            decay = math.log(min(max(correlation, 0.01), 0.9))
            return stride * lag * math.log(_WANTED_CORRELATION) / decay
        lag = math.ceil(1.4 * lag)
