"""Straightens the right angle that the logarithms a and b of two parts of one sum make.

The chain moves in d = a − qb/p and in the log of the sum, c = b + softplus(pd − t₀)/q. The Jacobian
is 1. A bend that was fitted to one arm would miss the other, which few points reach.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from pymc_dmh.base import prices
from pymc_dmh.base.jit import jit
from pymc_dmh.kernel.records import Indices, Vector, record_reader
from pymc_dmh.layers.layer import CHAIN_RULE, FORWARD, INVERSE
from pymc_dmh.layers.score import Cloud

# p and q: of standard deviations, variances, precisions, and one of each of the last two.
_POWERS = ((2.0, 2.0), (1.0, 1.0), (-1.0, -1.0), (1.0, -1.0), (-1.0, 1.0))
# The candidates for pd − t₀ at the middle of the points, roughly and then around the best.
_LOGITS, _REFINEMENTS = (-3.0, -1.0, 1.0, 3.0), (-1.0, -0.5, 0.0, 0.5, 1.0)
# The slopes of two parts of a sum rise and fall together.
_LEAST_CORRELATION = 0.2


class Corner(NamedTuple):
    # Of a and b, and their p and q.
    places: Indices
    powers: Vector
    # t₀ alone.
    offset: Vector

    @property
    def is_sound(self) -> bool:
        return [part.shape for part in self] == [(2,), (2,), (1,)] and bool(self.powers.all())

    @property
    def act(self) -> Any:
        return _act

    @property
    def room(self) -> int:
        return 1

    @property
    def work(self) -> float:
        return 2 * prices.CURVED_COORDINATE

    def leeway(self, widths: np.ndarray) -> dict[str, np.ndarray]:
        return {"offset": np.ones(1)}


_corner_in = record_reader(Corner)


@jit
def _act(action: int, table: np.ndarray, work: np.ndarray, vector: np.ndarray) -> float:
    own = _corner_in(table)
    a, b, p, q = own.places[0], own.places[1], own.powers[0], own.powers[1]
    if action <= INVERSE:
        d = vector[a] if action == FORWARD else vector[a] - q / p * vector[b]
        t = p * d - own.offset[0]
        softplus = max(t, 0.0) + math.log1p(math.exp(-abs(t)))
        work[0] = p / q * math.exp(t - softplus)
        vector[b] += (-softplus if action == FORWARD else softplus) / q
        vector[a] = d + q / p * vector[b] if action == FORWARD else d
    elif action == CHAIN_RULE:
        vector[b] += q / p * vector[a]
        vector[a] -= work[0] * vector[b]
    else:
        vector[a] += work[0] * vector[b]
        vector[b] -= q / p * vector[a]
    return 0.0


def fit_corner(cloud: Cloud) -> Corner | None:
    """A corner of the two joint columns whose slopes are most alike, if any are."""
    cloud = cloud.first(cloud.joint)
    alike = np.triu(np.corrcoef(cloud.g.T), 1)
    places = np.array(np.unravel_index(np.abs(alike).argmax(), alike.shape))
    a, b = np.median(cloud.x[:, places], axis=0)
    tried = [
        Corner(places, np.array([p, q]), np.array([p * a - q * b - logit]))
        for (p, q), logit in itertools.product(_POWERS, _LOGITS)
        if np.sign(p * q) * alike.item(*places) > _LEAST_CORRELATION
    ]
    if not tried:
        return None

    def score_of(corner: Corner) -> float:
        return cloud.outside((corner,)).score

    best = min(tried, key=score_of)
    return min((best._replace(offset=best.offset + step) for step in _REFINEMENTS), key=score_of)
