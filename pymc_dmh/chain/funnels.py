"""Measures the funnel that each block of effects would have if it were sampled as written."""

from collections.abc import Mapping

import numpy as np

from pymc_dmh.chain.chain import Chain
from pymc_dmh.kernel.effects.records import BlockLabel

_POINTS, _NUDGE = 24, 0.01
# A width that varies more than this, as the deviation of its logarithm, is no worse.
_DEEPEST = 3.0


def slowdowns(
    chain: Chain, blocks: Mapping[BlockLabel, slice], positions: np.ndarray
) -> dict[BlockLabel, float]:
    """For each block, how many times slower its funnel would make a chain at those positions.

    A chain's pace goes as the square of the narrowest width. If the width is lognormal, the mean of
    its inverse square is exp(2σ²) times the median.
    """

    def as_written(position: np.ndarray) -> np.ndarray:
        return chain.density.as_given(chain.walker.evaluate(position))[0]

    positions, found = positions[:: max(1, len(positions) // _POINTS)], {}
    with np.errstate(all="ignore"):
        before = np.array([as_written(position) for position in positions])
        for label, place in blocks.items():
            nudged = positions.copy()
            nudged[:, place] += chain.walker.rng.normal(0, _NUDGE, place.stop - place.start)
            shifts = np.array([as_written(position) for position in nudged]) - before
            log_widths = np.log(np.linalg.norm(shifts[:, place], axis=1))
            log_widths = log_widths[np.isfinite(log_widths)]
            depth = min(log_widths.std(), _DEEPEST) if log_widths.size else 0.0
            found[label] = float(np.exp(2 * depth**2))
    return found
