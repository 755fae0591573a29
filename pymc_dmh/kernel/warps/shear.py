"""Straightens the ridge of scales whose variances the data fix only as a sum.

Let zₖ = powerₖ · θₖ + offsetₖ be the log of each one's term in that sum, S = log Σ exp(zₖ), and
pₖ = exp(zₖ − S) its share. For two scales, the ridge along which S is constant is an L. Here

    yₖ = θₖ + (S − z₀ + Σ bendⱼ pⱼ)/powerₖ,

so that y₀ stands for S and the rest for the ratios of the scales. Other coordinates may follow the
shares, as an autocorrelation does, and each has its own Σ loadingⱼ pⱼ added. Those terms level off
in each arm of the L, as the posterior does. No shift changes a share, so the Jacobian is 1.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_dmh.base.jit import callee, jit, jitable
from pymc_dmh.kernel.records import Indices, Vector, record_reader
from pymc_dmh.kernel.warps.actions import CHAIN_RULE, FORWARD, INVERSE


class Shear(NamedTuple):
    # In the flat vector.
    members: Indices
    # 2 for the log of a standard deviation, 1 for that of a variance, and −1 for a precision.
    powers: Vector
    offsets: Vector
    bends: Vector
    followers: Indices
    # A row for each follower, with an entry for each member.
    loadings: Vector

    @property
    def places(self) -> np.ndarray:
        return np.append(self.members, self.followers)


_NO_PLACES = np.empty(0, dtype=np.int64)
NO_SHEAR = Shear(_NO_PLACES, np.empty(0), np.empty(0), np.empty(0), _NO_PLACES, np.empty(0))


@callee
def _find_shares(shear: Shear, vector: np.ndarray, shares: np.ndarray) -> float:
    """Returns S − z₀."""
    highest, total = -math.inf, 0.0
    for k in range(shares.size):
        shares[k] = shear.powers[k] * vector[shear.members[k]] + shear.offsets[k]
        highest = max(highest, shares[k])
    gap = highest - shares[0]
    for k in range(shares.size):
        shares[k] = math.exp(shares[k] - highest)
        total += shares[k]
    for k in range(shares.size):
        shares[k] /= total
    return gap + math.log(total)


@callee
def _shift(shear: Shear, shares: np.ndarray, vector: np.ndarray, sign: float) -> None:
    """Replace θ by y in a flat vector, or y by θ if `sign` is −1. Fills in the `shares`."""
    gap = _find_shares(shear, vector, shares)
    for k in range(shares.size):
        gap += shear.bends[k] * shares[k]
    for k in range(shares.size):
        vector[shear.members[k]] += sign * gap / shear.powers[k]
        for j in range(shear.followers.size):
            vector[shear.followers[j]] += sign * shear.loadings[j * shares.size + k] * shares[k]


@jitable
def _of_share(shear: Shear, gradient: np.ndarray, along: float, k: int) -> float:
    slope = shear.bends[k] * along
    for j in range(shear.followers.size):
        slope += shear.loadings[j * shear.members.size + k] * gradient[shear.followers[j]]
    return slope


@callee
def _chain_rule(shear: Shear, shares: np.ndarray, gradient: np.ndarray, sign: float) -> None:
    """Replace a gradient in θ by that in y, or undo that if `sign` is −1."""
    along = mean = 0.0
    for k in range(shares.size):
        along += gradient[shear.members[k]] / shear.powers[k]
    for k in range(shares.size):
        mean += shares[k] * _of_share(shear, gradient, along, k)
    for k in range(shares.size):
        slope = (shares[k] - (k == 0)) * along
        slope += shares[k] * (_of_share(shear, gradient, along, k) - mean)
        gradient[shear.members[k]] -= sign * shear.powers[k] * slope


class Parts(NamedTuple):
    shear: Shear
    # At the last point that was mapped.
    shares: Vector


_parts_in = record_reader(Parts)


@jit
def act(action: int, table: np.ndarray, vector: np.ndarray, gradient: np.ndarray) -> float:
    shear, shares = _parts_in(table)
    if action in (FORWARD, INVERSE):
        _shift(shear, shares, vector, 1.0 if action == INVERSE else -1.0)
    else:
        _chain_rule(shear, shares, gradient, 1.0 if action == CHAIN_RULE else -1.0)
    return 0.0
