"""Moves a bounded value on its own scale above a knee c, and on the log scale below it.

Where the data fix a sum of such values, PyMC's logarithm bends their straight ridge. Here

    w = c · softplus(t),    t = (y − origin)/width.

The weights of a simplex take one such map each, of coordinates that sum to zero as PyMC's do. All
of those are then shifted by the one amount that makes the weights sum to one, so there is no wall.
A value between two bounds is a simplex of two.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, softmax

from pymc_dmh.base import prices
from pymc_dmh.base.jit import callee, jit, jitable
from pymc_dmh.kernel.records import Indices, Vector, record_reader
from pymc_dmh.layers.layer import FORWARD, INVERSE, UNDO_CHAIN_RULE
from pymc_dmh.layers.score import Cloud

# Beyond this, softplus is the identity or the exponential to the last digit.
_FAR = 37.0
_MAX_ITERATIONS, _SETTLED = 200, 1e-8
# The candidates for a knee, in standard deviations of its value.
_RATIOS = (0.1, 0.25, 0.6, 1.5)
# A coordinate is on a ridge if the others leave it less than this share of its variance.
_RIDGE = 1 / 3
# A ridge that the logarithm bends by less is left alone.
_LEAST_BEND = 0.2
# Up to this many values are each tried without their knee.
_MAX_TRIED = 12
# Numba would make a float of the sum of a signed and an unsigned integer.
_signed: Any = np.int64


class Bounded(NamedTuple):
    """One variable's values with a bound: the first place of each, and their weights apiece."""

    firsts: np.ndarray
    # 1 for the logarithm of a distance, or else one more than a simplex has places.
    weights: int
    # PyMC's coordinate over a simplex's own, which is 2 for a logit.
    unit: float = 1.0

    @property
    def places(self) -> np.ndarray:
        """A row for each value."""
        return self.firsts[:, None] + np.arange(max(self.weights - 1, 1))


class Knee(NamedTuple):
    # For each value or simplex, as in `Bounded`.
    firsts: Indices
    counts: Indices
    units: Vector
    # For each weight of those in turn. A knot is log c.
    knots: Vector
    origins: Vector
    widths: Vector

    @property
    def places(self) -> np.ndarray:
        lengths = np.maximum(self.counts.astype(np.int64) - 1, 1)
        return np.repeat(self.firsts + lengths - np.cumsum(lengths), lengths) + np.arange(
            lengths.sum()
        )

    @property
    def is_sound(self) -> bool:
        groups, weights = {part.shape for part in self[:3]}, {part.shape for part in self[3:]}
        fits = groups == {(self.firsts.size,)} and weights == {(self.counts.sum(),)}
        return fits and bool((self.counts >= 1).all() and (self.widths > 0).all())

    @property
    def act(self) -> Any:
        return _act

    @property
    def room(self) -> int:
        return len(Mapped._fields) * self.knots.size

    @property
    def work(self) -> float:
        return prices.KNEE * self.knots.size

    def leeway(self, widths: np.ndarray) -> dict[str, np.ndarray]:
        return {}


class Mapped(NamedTuple):
    """What the chain rule needs of each weight, at the last point that was mapped."""

    # Room for t, and then for the result.
    values: Vector
    # The slopes of log w and of log|J| in the shifted coordinate.
    steepness: Vector
    of_jacobian: Vector
    # Its share in a change of the simplex's sum.
    shares: Vector


@jitable
def _softplus(t: float) -> tuple[float, float]:
    """softplus(t) and its slope."""
    small = math.exp(-abs(t))
    return max(t, 0.0) + math.log1p(small), (1.0 if t > 0 else small) / (1 + small)


@jitable
def _inverse_log_softplus(value: float) -> float:
    if value < -_FAR:
        return value
    softplus = math.exp(value)
    return softplus if softplus > _FAR else math.log(math.expm1(softplus))


@callee
def _note(knees: Knee, work: Mapped, start: int, end: int, is_inverse: bool) -> float:
    """Fill in `work` from the t that it holds. Returns log|J|."""
    log_jacobian = total = 0.0
    for k in range(start, end):
        t = work.values[k]
        softplus, slope = _softplus(max(t, -_FAR))
        log_weight = knees.knots[k] + (math.log(softplus) if t > -_FAR else t)
        work.values[k] = knees.origins[k] + knees.widths[k] * t if is_inverse else log_weight
        work.steepness[k] = slope / (softplus * knees.widths[k])
        work.of_jacobian[k] = (1 - slope) / knees.widths[k]
        log_jacobian += math.log(work.steepness[k])
        work.shares[k] = math.exp(log_weight) * work.steepness[k] if end > start + 1 else 0.0
        total += work.shares[k]
    total = total if end > start + 1 else 1.0
    for k in range(start, end):
        work.shares[k] /= total
        work.of_jacobian[k] = work.of_jacobian[k] * (1 - work.shares[k]) - work.steepness[k]
    return log_jacobian - math.log(total)


@callee
def _shift_to_one(knees: Knee, values: np.ndarray, start: int, end: int) -> None:
    """Newton's method, which cannot fail on a sum that is convex and rising."""
    for _ in range(_MAX_ITERATIONS):
        total = rise = 0.0
        for k in range(start, end):
            softplus, slope = _softplus(values[k])
            knee = math.exp(knees.knots[k])
            total, rise = total + knee * softplus, rise + knee * slope / knees.widths[k]
        shift = (1 - total) / rise
        for k in range(start, end):
            values[k] += shift / knees.widths[k]
        if abs(1 - total) < _SETTLED:
            return
    values[start] = math.nan


@jitable
def _undo(knees: Knee, values: np.ndarray, start: int, end: int) -> None:
    """Turn log weights, which need not sum to one, into t."""
    log_total = _log_sum_exp(values, start, end) if end > start + 1 else 0.0
    for k in range(start, end):
        values[k] = _inverse_log_softplus(values[k] - log_total - knees.knots[k])


@callee
def _map(knees: Knee, work: Mapped, vector: np.ndarray, is_inverse: bool) -> float:
    log_jacobian, start, values = 0.0, 0, work.values
    for group in range(knees.firsts.size):
        count, unit = _signed(knees.counts[group]), knees.units[group]
        end, offset = start + count, _signed(knees.firsts[group]) - start
        # The last weight of a simplex has no place, and is what makes all sum to zero.
        last, values[end - 1] = end - (count > 1), 0.0
        for k in range(start, last):
            values[k] = vector[offset + k] / unit
            values[end - 1] -= values[k] if count > 1 else 0.0
        if is_inverse:
            _undo(knees, values, start, end)
        else:
            for k in range(start, end):
                values[k] = (values[k] - knees.origins[k]) / knees.widths[k]
            if count > 1:
                _shift_to_one(knees, values, start, end)
        log_jacobian += _note(knees, work, start, end, is_inverse)
        mean = 0.0
        for k in range(start, end if count > 1 else start):
            mean += values[k] / count
        for k in range(start, last):
            vector[offset + k] = unit * (values[k] - mean)
        start = end
    return log_jacobian


@jitable
def _log_sum_exp(values: np.ndarray, start: int, end: int) -> float:
    highest, total = -math.inf, 0.0
    for k in range(start, end):
        highest = max(highest, values[k])
    for k in range(start, end):
        total += math.exp(values[k] - highest)
    return highest + math.log(total)


@callee
def _chain_rule(knees: Knee, work: Mapped, gradient: np.ndarray, is_undone: bool) -> None:
    """Replace the gradient of logp by that of logp + log|J| in y, or undo that."""
    start, slopes = 0, work.values
    for group in range(knees.firsts.size):
        count, unit = _signed(knees.counts[group]), knees.units[group]
        end, offset = start + count, _signed(knees.firsts[group]) - start
        last, mean = end - (count > 1), 0.0
        for k in range(start, last if count > 1 else start):
            mean += gradient[offset + k] / count
        total = weight = 0.0
        for k in range(start, end):
            slope = unit * ((gradient[offset + k] if k < last else 0.0) - mean)
            if is_undone:
                slopes[k] = (slope - work.of_jacobian[k]) / work.steepness[k]
                work.shares[k] /= work.steepness[k]
            else:
                slopes[k] = slope * work.steepness[k] + work.of_jacobian[k]
            total, weight = total + slopes[k], weight + work.shares[k]
        # No slope is left along the shift of a whole simplex.
        for k in range(start, end if count > 1 else start):
            slopes[k] -= total * work.shares[k] / weight
        for k in range(start, last):
            gradient[offset + k] = (slopes[k] - (slopes[end - 1] if count > 1 else 0.0)) / unit
        start = end


_knee_in = record_reader(Knee)


@jit
def _act(action: int, table: np.ndarray, room: np.ndarray, vector: np.ndarray) -> float:
    knees = _knee_in(table)
    n = knees.knots.size
    work = Mapped(room[:n], room[n : 2 * n], room[2 * n : 3 * n], room[3 * n :])
    if action in (FORWARD, INVERSE):
        return _map(knees, work, vector, action == INVERSE)
    _chain_rule(knees, work, vector, action == UNDO_CHAIN_RULE)
    return 0.0


def on_a_bent_ridge(x: np.ndarray, g: np.ndarray, bounded: Sequence[Bounded]) -> list[Bounded]:
    """The values that a knee could help, each by itself. The points are in PyMC's coordinates."""
    variances = x.var(axis=0)
    narrowness = variances * g.var(axis=0)
    found = []
    for one in bounded:
        is_on_ridge = narrowness[one.places].max(axis=1) * _RIDGE > 1
        found += [one._replace(firsts=first[None]) for first in one.firsts[is_on_ridge]]
    # The logarithm bends a ridge by about its variance, in units of the ridge's length.
    bends = [np.sum((variances * narrowness)[one.places]) for one in found]
    return found if sum(bends) > _LEAST_BEND else []


def fit_knee(cloud: Cloud, values: Sequence[Bounded]) -> Knee:
    """The knees of least score, less any that the score does as well without."""

    def score_of(parts: list[Knee]) -> float:
        return cloud.outside((_joined(parts),)).score

    weights = [_weights(one, cloud.x) for one in values]
    tried = ([_knee(*pair, r) for pair in zip(values, weights, strict=True)] for r in _RATIOS)
    least, kept = min(((score_of(parts), parts) for parts in tried), key=lambda pair: pair[0])
    for part in kept if len(kept) <= _MAX_TRIED else ():
        fewer = [other for other in kept if other is not part]
        if fewer and (score := score_of(fewer)) <= least:
            kept, least = fewer, score
    return _joined(kept)


def _weights(bounded: Bounded, x: np.ndarray) -> np.ndarray:
    """Shaped (row, value, weight)."""
    own = x[:, bounded.places] / bounded.unit
    if bounded.weights == 1:
        return np.exp(own)
    return softmax(np.concatenate([own, -own.sum(axis=-1, keepdims=True)], axis=-1), axis=-1)


def _knee(bounded: Bounded, weights: np.ndarray, ratio: float) -> Knee:
    """A knee that changes neither the position nor any slope at the mean of the weights."""
    means = weights.mean(axis=0)
    knees = ratio * np.clip(weights.std(axis=0), 1e-6 * means, means)
    softplus, logs = means / knees, np.log(means)
    t = softplus + np.log(-np.expm1(-softplus))
    widths = expit(t) / softplus
    centres = logs - logs.mean(axis=-1, keepdims=True) * (bounded.weights > 1)
    counts, units = (np.full(bounded.firsts.size, one) for one in (bounded.weights, bounded.unit))
    parts = np.log(knees), centres - widths * t, widths
    return Knee(bounded.firsts, counts, units, *(part.ravel() for part in parts))


def _joined(parts: list[Knee]) -> Knee:
    return Knee(*map(np.concatenate, zip(*parts, strict=True)))
