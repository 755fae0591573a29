"""Chooses the bend under which the draws of each scale look most normal."""

import numpy as np

from pymc_dmh.kernel.effects.bend import Bends, straightened

# More scales than this are local ones, as in a horseshoe, and each matters little.
_MAX_SCALES = 32
# The candidates. A knot is in standard deviations from the median, and the width is one of them.
_SKEWS = np.array([-0.8, -0.7, -0.6, -0.45, -0.3, 0.3, 0.45, 0.6, 0.7, 0.8])
_KNOTS = np.array([-1.0, -0.5, 0.0, 0.5, 1.0])
# The gain in log likelihood that can come by chance, and that for each draw which is worth having.
_CHANCE_GAIN = 2.0
_LEAST_GAIN = 0.015
_MAX_ROWS = 200


def fit_bends(positions: np.ndarray, places: np.ndarray) -> Bends:
    found = []
    rows = positions[:: -(-len(positions) // _MAX_ROWS)]
    for place in places if places.size <= _MAX_SCALES else ():
        draws = rows[:, place]
        middle, width = np.median(draws), draws.std()
        standard = (draws - middle) / width - _KNOTS[:, None]
        straight, slopes = straightened(standard, _SKEWS[:, None, None])
        gains = -np.log(straight.std(axis=-1)) - np.log(slopes).mean(axis=-1)
        skew, knot = np.unravel_index(np.argmax(gains), gains.shape)
        if gains[skew, knot] > _LEAST_GAIN + _CHANCE_GAIN / len(rows):
            found.append((place, middle + width * _KNOTS[knot], width, _SKEWS[skew]))
    chosen, *rest = np.array(found).reshape(-1, 4).T.copy()
    return Bends(chosen.astype(np.int64), *rest)
