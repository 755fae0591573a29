"""Looks far out for tails that fall more slowly than an exponential, which no chain would reach."""

import math
from collections.abc import Iterable

import numpy as np

from pymc_dmh.adaptation.columns import LEAST_ROWS, ROWS, Columns, distinct_points
from pymc_dmh.adaptation.learner import Tuning
from pymc_dmh.kernel.walker import Point, Walker
from pymc_dmh.layers.marginal import Marginal
from pymc_dmh.layers.score import oddest_direction, single_scores

# Standard deviations out, and how far logp must have fallen there on one of them. An exponential
# has fallen by the first number itself, and a Student-t with under six degrees of freedom by less.
_LEAST_FALLS = {30.0: 19.0, 300.0: 38.0}
# Only coordinates with this score are looked along, and at most so many. A normal has 0.
_SUSPECT, _MAX_PROBED = 0.02, 64
# Nor is any unless some direction has the first of these, and that itself only from the second.
_SUSPECT_CLOUD, _SUSPECT_SUM = 0.04, 0.2


def heavy_places(walker: Walker, points: Point, left_out: np.ndarray) -> np.ndarray:
    """The coordinates along which logp is still high, far to one side of the `points`."""
    if not Columns(points, left_out).of(points).worst > _SUSPECT_CLOUD:
        return np.empty(0, dtype=np.int64)
    scores = single_scores(points.x.T, points.gradient.T)
    scores[left_out] = 0.0
    suspects = np.argsort(-scores)[: min(_MAX_PROBED, np.count_nonzero(scores > _SUSPECT))]
    directions = (np.eye(1, walker.size, k)[0] for k in suspects)
    return suspects[_are_heavy(walker, points, directions)] if suspects.size else suspects


def unshortened_tails(walker: Walker, tuning: Tuning) -> np.ndarray:
    """`heavy_places`, or else the largest parts of a heavy direction that is no coordinate."""
    # A black box's own solver may never return from so far out.
    points, left_out = distinct_points(tuning.points, ROWS), tuning.unlayered
    if tuning.problem.black_box or len(points.x) < LEAST_ROWS or left_out.size == walker.size:
        return np.empty(0, dtype=np.int64)
    if (found := heavy_places(walker, points, left_out)).size:
        return found
    columns, direction = Columns(points, left_out), np.zeros(walker.size)
    places = columns.places[: columns.joint]
    score, direction[places] = oddest_direction(points.x[:, places], points.gradient[:, places])
    if not (_SUSPECT_SUM < score < math.inf and _are_heavy(walker, points, [direction])[0]):
        return found
    parts = np.abs(direction) / points.x.std(axis=0)
    return np.flatnonzero(parts > parts.max() / 2)


def _are_heavy(walker: Walker, points: Point, directions: Iterable[np.ndarray]) -> list[bool]:
    middle = points.x[np.argsort(points.logp)[len(points.x) // 2]]
    # Other steps may have changed the density since the point was stored.
    failure, logp = walker.failure, _logp_at(walker, middle)

    def is_heavy(direction: np.ndarray) -> bool:
        own = np.flatnonzero(direction)
        along = (points.x[:, own] - middle[own]) @ direction[own] / (direction @ direction)
        if not ((width := along.std()) > 0 and math.isfinite(logp)):
            return False
        centre, falls = middle + np.median(along) * direction, _LEAST_FALLS.items()
        return any(
            all(_logp_at(walker, centre + k * way) > logp - fall for k, fall in falls)
            for way in (width * direction, -width * direction)
        )

    found, walker.failure = list(map(is_heavy, directions)), failure
    return found


def _logp_at(walker: Walker, x: np.ndarray) -> float:
    try:
        return walker.evaluate(x).logp
    except Exception:
        # No chain would have come here, so the model's own checks are no cause to stop.
        return -math.inf


def shortening(points: Point, places: np.ndarray) -> Marginal:
    """A sinh that leaves the bulk of the `points` much as it is."""
    x, zeros = points.x[:, places], np.zeros(places.size)
    return Marginal(places, np.median(x, axis=0), 1.5 * x.std(axis=0), zeros, zeros + 1)


def heavy_tail_message(names: list[str]) -> str:
    return (
        f"The posterior of {', '.join(names)} has a tail that falls more slowly than an "
        "exponential, and DirectionalMetropolis has not shortened it. The draws will miss its far "
        "end. Leave `reparameterize` on, raise `tune`, or use a prior with lighter tails."
    )
