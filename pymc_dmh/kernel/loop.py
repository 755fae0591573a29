"""Runs moves: one function, either compiled or interpreted.

The compiled loop reaches the model through an address, so it is the same for every model and comes
from the disk cache. The interpreted loop takes any callable. All that changes is in the arrays of
`Buffers`, so a run can go on after an exception.

A point is one row: logp, x, the gradient, and whatever else the density reports.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_dmh.base.jit import jitable, keep_own_copies, releasing_gil
from pymc_dmh.kernel.addresses import call
from pymc_dmh.kernel.metric import Metric, colour_into, whiten_gradient_into
from pymc_dmh.kernel.proposal import (
    Kernel,
    direction_of,
    jump_from_noise,
    refresh,
    reverse_move,
    shifted_threshold,
    shorten,
)
from pymc_dmh.kernel.randomness import Source, fill_normal, uniform
from pymc_dmh.kernel.vectors import all_finite, combine, differ, inner, rescale, zero_if_not_finite

# The columns of the log, which has a row for each move.
LOG_COLUMNS = 8
(
    PROBABILITY,  # of acceptance
    MOVED,
    STAYED_FOR,  # moves since the position last changed
    LOG_RATIO,
    LOGP_CHANGE,
    SQUARED_JUMP,
    NOISE_ALONG,  # uᵀz
    REVERSE_NOISE_ALONG,
) = range(LOG_COLUMNS)

# The entries of `Buffers.counts`.
MOVES_MADE, STAY = range(2)
WORK_ROWS = 5


# Points are kept after the first number of moves, and then each time after the second.
Marks = tuple[int, int]


class Buffers(NamedTuple):
    point: np.ndarray
    noise: np.ndarray
    # One entry: see `shifted_threshold`.
    threshold: np.ndarray
    counts: np.ndarray
    # Zeros, with a row for each move to make.
    log: np.ndarray
    # For draws and for tuning's own points, each with a row of `kept` for every mark.
    marks: tuple[Marks, Marks]
    kept: tuple[np.ndarray, np.ndarray]
    proposal: np.ndarray
    # The last proposal at which logp was not finite, for the audit.
    outside: np.ndarray
    work: np.ndarray
    # Twice as long as x.
    scratch: np.ndarray
    # Another thread sets its one entry to stop the run.
    halt: np.ndarray


@jitable
def end_move(run: Buffers) -> None:
    counts = run.counts
    row = run.log[counts[MOVES_MADE]]
    # An accepted move keeps its direction and a rejected one turns back.
    rescale(-1.0, run.noise, run.noise)
    counts[STAY] = 0 if row[MOVED] else counts[STAY] + 1
    row[STAYED_FOR] = counts[STAY]
    counts[MOVES_MADE] += 1
    for k in range(2):
        first, stride = run.marks[k]
        if counts[MOVES_MADE] >= first and (counts[MOVES_MADE] - first) % stride == 0:
            rescale(1.0, run.point, run.kept[k][(counts[MOVES_MADE] - first) // stride])


def interpreted_moves(
    density: Any, kernel: Kernel, metric: Metric, source: Source, run: Buffers
) -> None:
    """Make the moves that `run` still lacks."""
    keep_own_copies()
    point, proposal, noise, size = run.point, run.proposal, run.noise, run.noise.size
    x, gradient = point[1 : 1 + size], point[1 + size : 1 + 2 * size]
    y, y_gradient = proposal[1 : 1 + size], proposal[1 + size : 1 + 2 * size]
    jump, back, unit, spare, fresh = run.work[0], run.work[1], run.work[2], run.work[3], run.work[4]
    scratch = run.scratch

    whiten_gradient_into(metric, gradient, scratch, unit)
    here = direction_of(unit)
    while run.counts[MOVES_MADE] < len(run.log) and not run.halt[0]:
        current = shorten(kernel, uniform(source))
        run.threshold[0] = shifted_threshold(kernel, run.threshold[0], uniform(source))
        fill_normal(source, fresh)
        refresh(current, noise, fresh)
        jump_from_noise(current, here, noise, jump)
        colour_into(metric, jump, scratch, y)
        combine(1.0, x, 1.0, y, y)

        row = run.log[run.counts[MOVES_MADE]]
        row[LOG_RATIO] = -math.inf
        row[NOISE_ALONG] = inner(here.unit, noise)
        proposal[0] = call(density, y, proposal[1 + size :]) if all_finite(y) else -math.inf
        change = proposal[0] - point[0]
        if math.isfinite(proposal[0]):
            # Any fixed rule for the direction keeps the chain exact.
            zero_if_not_finite(y_gradient)
            whiten_gradient_into(metric, y_gradient, scratch, spare)
            there = direction_of(spare)
            hastings = reverse_move(current, here, there, noise, jump, back)
            if math.isfinite(hastings):
                row[LOG_RATIO] = change + hastings
                row[LOGP_CHANGE] = change
                row[SQUARED_JUMP] = inner(jump, jump)
                row[REVERSE_NOISE_ALONG] = inner(there.unit, back)
                row[PROBABILITY] = math.exp(min(row[LOG_RATIO], 0.0))
            if abs(run.threshold[0]) < row[PROBABILITY]:
                run.threshold[0] /= np.exp(row[LOG_RATIO])
                row[MOVED] = 1.0 if differ(x, y) else 0.0
                rescale(1.0, proposal, point)
                rescale(1.0, back, noise)
                here, spare = there, here.unit
        else:
            rescale(1.0, y, run.outside)
        end_move(run)


compiled_moves = releasing_gil(interpreted_moves)
