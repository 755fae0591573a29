"""Gives knees to the bounded variables whose ridge they straighten."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit, softmax

from pymc_dmh.adaptation.warps.roughness import roughness, with_neighbours
from pymc_dmh.kernel.walker import Point
from pymc_dmh.kernel.warps.density import Warping
from pymc_dmh.kernel.warps.evaluation import Warps
from pymc_dmh.kernel.warps.knee import NO_KNEES, Bounded, Knees

# The candidates for a knee, in standard deviations of its value.
_RATIOS = (0.1, 0.25, 0.6, 1.5)
# A coordinate is on a ridge if the others leave it less than this share of its variance.
_RIDGE = 1 / 3
# Knees must take away this much roughness, and this share of it.
_LEAST_GAIN, _LEAST_SHARE = 0.2, 0.25
# Up to this many variables are each tried without.
_MAX_TRIED = 8


def fit_knees(points: Point, bounded: Sequence[Bounded], free: np.ndarray) -> Knees:
    """From points in PyMC's coordinates. Only the `free` places can share a ridge."""
    variances = points.x.var(axis=0)
    narrowness = variances * points.gradient.var(axis=0)
    # The logarithm bends a ridge by about its variance, in units of the ridge's length.
    bends = [np.sum((variances * narrowness)[one.places]) for one in bounded]
    on_ridge = any(narrowness[one.places].max() * _RIDGE > 1 for one in bounded)
    if not (on_ridge and sum(bends) > _LEAST_GAIN):
        return NO_KNEES
    chosen = [one for one, bend in zip(bounded, bends, strict=True) if bend > 1e-3 * sum(bends)]
    places = np.concatenate([one.places.ravel() for one in chosen])
    columns = with_neighbours(points.gradient, places, free)

    def roughness_of(knees: Knees) -> float:
        moved = Warping(Warps(knees=knees), variances.size).converted(points, inward=False)
        return float(roughness(moved.x[:, columns], moved.gradient[:, columns]))

    weights = [_weights(one, points.x) for one in chosen]
    tried = [[_knees(*pair, r) for pair in zip(chosen, weights, strict=True)] for r in _RATIOS]
    found = [roughness_of(_joined(parts)) for parts in tried]
    kept, least = tried[int(np.argmin(found))], min(found)
    for part in kept if 1 < len(kept) <= _MAX_TRIED else ():
        fewer = [other for other in kept if other is not part]
        if (rough := roughness_of(_joined(fewer))) <= least:
            kept, least = fewer, rough
    plain = roughness_of(NO_KNEES)
    return _joined(kept) if plain - least > max(_LEAST_GAIN, _LEAST_SHARE * plain) else NO_KNEES


def _weights(bounded: Bounded, x: np.ndarray) -> np.ndarray:
    """Shaped (row, value, weight)."""
    own = x[:, bounded.places] / bounded.unit
    if bounded.weights == 1:
        return np.exp(own)
    return softmax(np.concatenate([own, -own.sum(axis=-1, keepdims=True)], axis=-1), axis=-1)


def _knees(bounded: Bounded, weights: np.ndarray, ratio: float) -> Knees:
    """At the mean of the weights they change neither the position nor any slope."""
    means = weights.mean(axis=0)
    knees = ratio * np.clip(weights.std(axis=0), 1e-6 * means, means)
    softplus, logs = means / knees, np.log(means)
    t = softplus + np.log(-np.expm1(-softplus))
    widths = expit(t) / softplus
    centres = logs - logs.mean(axis=-1, keepdims=True) * (bounded.weights > 1)
    counts, units = (np.full(bounded.firsts.size, one) for one in (bounded.weights, bounded.unit))
    parts = np.log(knees), centres - widths * t, widths
    return Knees(bounded.firsts, counts, units, *(part.ravel() for part in parts))


def _joined(parts: list[Knees]) -> Knees:
    return Knees(*map(np.concatenate, zip(NO_KNEES, *parts, strict=True)))
