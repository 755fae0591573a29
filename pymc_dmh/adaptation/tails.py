"""Looks far out for tails that fall more slowly than an exponential, which no chain would reach."""

import contextlib
import itertools
import math
from collections.abc import Iterable

import numpy as np

from pymc_dmh.adaptation.columns import LEAST_ROWS, ROWS, Columns, distinct_points
from pymc_dmh.adaptation.learner import Tuning
from pymc_dmh.adaptation.start.climb import climb
from pymc_dmh.kernel.metric import low_rank_metric
from pymc_dmh.kernel.proposal import direction_of
from pymc_dmh.kernel.walker import Point, Walker
from pymc_dmh.layers.layer import Layers
from pymc_dmh.layers.linear import with_axis
from pymc_dmh.layers.marginal import Marginal
from pymc_dmh.layers.score import oddest_direction, single_scores

# Standard deviations out, and how far logp must have fallen there on one of them. An exponential
# has fallen by the first number itself, and a Student-t with under six degrees of freedom by less.
_LEAST_FALLS = {30.0: 19.0, 300.0: 38.0}
# The same by shorter stages: for a crest, and for a solver, which may never return from far out.
_BY_STAGES = {10.0: 19.0, 30.0: 19.0, 100.0: 38.0, 300.0: 38.0}
# Only coordinates with this score are looked along, and at most so many. A normal has 0.
_SUSPECT, _MAX_PROBED = 0.02, 64
# Nor is any unless some direction has the first of these, and that itself only from the second.
_SUSPECT_CLOUD, _SUSPECT_SUM = 0.04, 0.2
# A crest is climbed to within this much of logp, which is a seventh of its width.
_CREST_SLACK, _CREST_ITERATIONS = 0.01, 20
# A coordinate is part of a crest that moves it by this much of its width. A layer takes so many.
_LEAST_PART, _MAX_PARTS = 0.3, 300


def heavy_places(walker: Walker, points: Point, left_out: np.ndarray) -> np.ndarray:
    """The coordinates along which logp is still high, far to one side of the `points`."""
    if not Columns(points, left_out).of(points).worst > _SUSPECT_CLOUD:
        return np.empty(0, dtype=np.int64)
    scores = single_scores(points.x.T, points.gradient.T)
    scores[left_out] = 0.0
    suspects = np.argsort(-scores)[: min(_MAX_PROBED, np.count_nonzero(scores > _SUSPECT))]
    directions = (np.eye(1, walker.size, k)[0] for k in suspects)
    return suspects[_are_heavy(walker, points, directions)] if suspects.size else suspects


def heavy_axes(walker: Walker, points: Point, left_out: np.ndarray) -> Layers:
    """A change of axes that makes a coordinate of a heavy direction, if there is one."""
    if (direction := _heavy_direction(walker, points, left_out)) is None:
        return ()
    parts = np.abs(direction) * points.gradient.std(axis=0)
    parts[left_out] = 0.0
    if not 1 < (places := np.flatnonzero(parts > _LEAST_PART)).size <= _MAX_PARTS:
        return ()
    return (with_axis(places, direction[places], points.gradient[:, places]),)


def unshortened_tails(walker: Walker, tuning: Tuning) -> np.ndarray:
    """`heavy_places`, or else the largest parts of a heavy direction that is no coordinate."""
    points, left_out = distinct_points(tuning.points, ROWS), tuning.unlayered
    if len(points.x) < LEAST_ROWS or left_out.size == walker.size:
        return np.empty(0, dtype=np.int64)
    found = heavy_places(walker, points, left_out)
    if found.size or (direction := _heavy_direction(walker, points, left_out)) is None:
        return found
    parts = np.abs(direction) / points.x.std(axis=0)
    return np.flatnonzero(parts > parts.max() / 2)


def _heavy_direction(walker: Walker, points: Point, left_out: np.ndarray) -> np.ndarray | None:
    """The oddest direction, made exact by following its crest, if it is heavy."""
    columns, rough = Columns(points, left_out), np.zeros(walker.size)
    places = columns.places[: columns.joint]
    score, rough[places] = oddest_direction(points.x[:, places], points.gradient[:, places])
    if not (_SUSPECT_SUM < score < math.inf and places.size > 1):
        return None
    crests = (_crest(walker, points, sign * rough) for sign in (1, -1))
    tried = itertools.chain((crest for crest in crests if crest is not None), [rough])
    return next((one for one in tried if _are_heavy(walker, points, [one])[0]), None)


def _crest(walker: Walker, points: Point, rough: np.ndarray) -> np.ndarray | None:
    """Go out by stages and climb sideways at each. The last stage's way, unless logp falls off."""
    middle, widths = _middle_of(points), points.x.std(axis=0)
    unit = direction_of(np.nan_to_num(rough / widths)).unit
    sideways = low_rank_metric(widths**2, unit[None], np.zeros(1))
    way, crest = np.nan_to_num(points.x / widths @ unit).std() * unit * widths, [middle]
    here, failure, logp = walker.point, walker.failure, _logp_at(walker, middle)
    # No chain would have come so far, so the model's own checks are no cause to stop.
    with contextlib.suppress(Exception):
        for distance, fall in _BY_STAGES.items():
            walker.place(walker.evaluate(middle + distance * way))
            climb(walker, sideways, _CREST_SLACK, _CREST_ITERATIONS)
            if not walker.logp > logp - fall:
                break
            crest.append(walker.x)
            way = (walker.x - middle) / distance
    walker.point, walker.failure = here, failure
    return crest[-1] - crest[-2] if len(crest) > len(_BY_STAGES) else None


def _middle_of(points: Point) -> np.ndarray:
    return points.x[np.argsort(points.logp)[len(points.x) // 2]]


def _are_heavy(walker: Walker, points: Point, directions: Iterable[np.ndarray]) -> list[bool]:
    middle = _middle_of(points)
    falls = (_LEAST_FALLS if walker.density.pointer else _BY_STAGES).items()
    # Other steps may have changed the density since the point was stored.
    failure, logp = walker.failure, _logp_at(walker, middle)

    def is_heavy(direction: np.ndarray) -> bool:
        own = np.flatnonzero(direction)
        along = (points.x[:, own] - middle[own]) @ direction[own] / (direction @ direction)
        if not ((width := along.std()) > 0 and math.isfinite(logp)):
            return False
        centre = middle + np.median(along) * direction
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
