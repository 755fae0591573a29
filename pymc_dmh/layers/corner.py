"""A bend of a known shape: the right angle that the logarithms of two parts of one sum make.

If exp(pa) + exp(qb) is fixed, then b is a constant less softplus(t)/q, where t = pa − qb − t₀. A
spline that was fitted to one arm would miss the other, which few points reach.
"""

import itertools

import numpy as np
from scipy.special import expit

from pymc_dmh.layers.bend import Bend
from pymc_dmh.layers.layer import Layers
from pymc_dmh.layers.linear import Linear
from pymc_dmh.layers.score import Cloud

# p and q: of standard deviations, variances, precisions, and one of each of the last two.
_POWERS = ((2, 2), (1, 1), (-1, -1), (1, -1), (-1, 1))
# The candidates for t at the middle of the points, roughly and then around the best.
_LOGITS, _REFINEMENTS = (-3.0, -1.0, 1.0, 3.0), (-1.0, -0.5, 0.0, 0.5, 1.0)
_KNOTS = np.array([-6.0, -3.5, -2.0, -1.0, 0.0, 1.0, 2.0, 3.5, 6.0])
# The slopes of two parts of a sum rise and fall together.
_LEAST_CORRELATION = 0.2


def fit_corner(cloud: Cloud) -> Layers:
    """For the two joint columns whose slopes are most alike, if any are."""
    cloud = cloud.first(cloud.joint)
    alike, middle = np.triu(np.corrcoef(cloud.g.T), 1), np.median(cloud.x, axis=0)
    places = np.array(np.unravel_index(np.abs(alike).argmax(), alike.shape))
    correlation = alike.item(*places)
    powers = [(p, q) for p, q in _POWERS if np.sign(p * q) * correlation > _LEAST_CORRELATION]
    if not powers:
        return ()

    def score_of(shape: tuple[tuple[int, int], float]) -> float:
        return cloud.outside(_corner(places, middle[places], *shape)).score

    best, logit = min(itertools.product(powers, _LOGITS), key=score_of)
    shape = min(((best, logit + step) for step in _REFINEMENTS), key=score_of)
    return _corner(places, middle[places], *shape)


def _corner(places: np.ndarray, at: np.ndarray, powers: tuple[int, int], logit: float) -> Layers:
    """With t = `logit` at the position `at`."""
    p, q = powers
    knots = at[0] - q / p * at[1] + (_KNOTS - logit) / p
    slopes = -p / q * np.r_[0, expit(_KNOTS[1:-1]), 1]
    knots, slopes = knots[:: np.sign(p)], slopes[:: np.sign(p)]
    weights = np.append(slopes[knots.size // 2], np.diff(slopes))
    return Linear(places, np.array([0, q / p, 0, 0.0])), Bend(places, knots, weights)
