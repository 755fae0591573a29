"""Adds one layer after another, each the candidate that takes most off the score.

A candidate is fitted to two thirds of the points, and counts only if the other third gains too.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pymc_dmh.layers.bend import curviness, curving_direction, fit_bend
from pymc_dmh.layers.corner import fit_corner
from pymc_dmh.layers.flare import fit_flare, flariness, widening_direction
from pymc_dmh.layers.layer import Layers
from pymc_dmh.layers.linear import with_axis, with_driver
from pymc_dmh.layers.marginal import fit_marginal
from pymc_dmh.layers.polish import count_of_numbers, polished
from pymc_dmh.layers.radial import fit_radial
from pymc_dmh.layers.score import Cloud, oddest_direction, single_scores

# Whole stretches are held out, because neighbouring points are alike.
_STRETCH = 10
_MAX_LAYERS = 8
# Of two lists, the longer must have a score that is lower by this factor for each more layer.
_PRICE = 1.05
# A candidate must take this much off the score, and this share of it.
_LEAST_GAIN, _LEAST_SHARE = 0.03, 0.1
# A larger score may have many causes, of which one layer removes only one.
_LARGE_SCORE = 5.0
# A marginal layer is so cheap that this much will do. A column that is scored alone may share its
# ridge with others, and must lose this share of its score.
_LEAST_SINGLE_GAIN, _LEAST_SINGLE_SHARE = 0.01, 0.4
# Below this score nothing more is looked for.
SETTLED = 0.05
# Other axes are tried while one direction has the first score. At the second, many columns are
# given up.
_GOOD, _HOPELESS = 0.2, 5.0
# A corner is the first layer if it leaves less than this share of the score.
_CORNER_SHARE = 0.7
# From so many columns on, marginal layers are first fitted roughly.
_MANY = 4
_DRIVERS, _MAX_BENT = 2, 24
# Other axes are tried, and numbers are polished, up to these counts.
_MAX_TURNED, _MAX_POLISHED = 12, 200


class _Trial(NamedTuple):
    layers: Layers
    cloud: Cloud
    score: float


def marginals_of(cloud: Cloud) -> Layers:
    """The cheapest kind alone."""
    with contextlib.suppress(np.linalg.LinAlgError):
        return _marginals(cloud)
    return ()


def touched_up(layers: Layers, cloud: Cloud) -> Layers:
    """The same kinds at the same places, polished where that can be done."""
    return _polished(_trial(layers, cloud), cloud, 2).layers


def grown(cloud: Cloud) -> Layers:
    """The first layer is the hardest to choose, so a list that ends badly is begun anew."""
    is_fitted = np.arange(len(cloud.x)) // _STRETCH % 3 < 2
    best = _trial((), cloud)
    with contextlib.suppress(np.linalg.LinAlgError):
        if 1 < cloud.joint <= _MAX_TURNED and (corner := fit_corner(cloud)):
            # Its far arm shows in no score, so it need not be the best start.
            first = _trial((corner,), cloud)
            best = first if first.score < _CORNER_SHARE * best.score else best
        best = _completed(best, cloud, is_fitted)
        if best.cloud.worst > _GOOD and 1 < cloud.joint <= _MAX_TURNED:
            fitted = cloud.rows(is_fitted)
            tried = (_polished(_trial(c, fitted), fitted, 2) for c in _turned(cloud, is_fitted))
            first = _trial(min(tried, key=lambda trial: trial.score).layers, cloud)
            if first.score < cloud.score / 2:
                other = _completed(_polished(first, cloud, 2), cloud, is_fitted)
                best = min(best, other, key=lambda trial: trial.score * _PRICE ** len(trial.layers))
    # Many columns that are still far from a normal's were fitted by chance.
    is_chance = cloud.joint > _MAX_TURNED and best.cloud.worst > _HOPELESS
    return marginals_of(cloud) if is_chance and best.layers else best.layers


def _completed(trial: _Trial, cloud: Cloud, is_fitted: np.ndarray) -> _Trial:
    with contextlib.suppress(np.linalg.LinAlgError):
        while trial.score > SETTLED and len(trial.layers) < _MAX_LAYERS:
            if (longer := _extended(trial, is_fitted)) is None:
                break
            trial = longer
    return _polished(trial, cloud, 3)


def _trial(layers: Layers, cloud: Cloud) -> _Trial:
    outer = cloud.outside(layers)
    return _Trial(layers, outer, outer.score)


def _polished(trial: _Trial, cloud: Cloud, steps: int) -> _Trial:
    layers = trial.layers
    is_joint = all(layer.places.max() < cloud.joint for layer in layers)
    is_small = cloud.joint <= _MAX_TURNED and 0 < count_of_numbers(layers) <= _MAX_POLISHED
    with contextlib.suppress(np.linalg.LinAlgError):
        if is_joint and is_small and trial.score > SETTLED / 2:
            return min(
                trial, _trial(polished(layers, cloud, steps), cloud), key=lambda one: one.score
            )
    return trial


def _extended(last: _Trial, is_fitted: np.ndarray) -> _Trial | None:
    found, held = last, last.cloud.rows(~is_fitted).score
    least = max(_LEAST_GAIN, _LEAST_SHARE * min(last.score, _LARGE_SCORE))
    for layers in filter(None, _candidates(last.cloud, is_fitted)):
        trial = _trial(layers, last.cloud)
        is_better = trial.score < min(found.score, last.score - least)
        if is_better and trial.cloud.rows(~is_fitted).score < held - least / 2:
            found = trial._replace(layers=last.layers + layers)
    return None if found is last else found


def _candidates(cloud: Cloud, is_fitted: np.ndarray) -> Iterator[Layers]:
    """The layers to try, driven by one coordinate or, for a bend, by a sum or difference of two."""
    yield _marginals(cloud)
    x, g, joint = fitted = cloud.rows(is_fitted)
    if x.shape[1] > 1:
        strengths = flariness(g, x[:, :joint])
        for driver in np.argsort(-strengths)[: min(_DRIVERS, np.count_nonzero(strengths))]:
            yield _flare(fitted, int(driver))
    yield fit_radial(fitted)
    if joint > 1:
        x, g, _ = fitted = fitted.first(min(joint, _MAX_BENT))
        singles, axes = np.argsort(-curviness(x, g, x)), np.diag(1 / x.std(axis=0))
        yield from (_bend(fitted, int(driver)) for driver in singles[:_DRIVERS])
        pairs = itertools.combinations(singles[:4], 2)
        sums = np.array([axes[i] + sign * axes[j] for i, j in pairs for sign in (1, -1)])
        yield _along(sums[curviness(x, g, x @ sums.T).argmax()], _bend, fitted)


def _turned(cloud: Cloud, is_fitted: np.ndarray) -> Iterator[Layers]:
    """The layers to try along other directions, which only polishing makes exact."""
    cloud = cloud.first(cloud.joint)
    x, g, size = fitted = cloud.rows(is_fitted)
    turn = with_axis(np.arange(size), oddest_direction(x, g)[1], g)
    yield turn, *_marginals(cloud.outside((turn,)))
    yield _along(curving_direction(x, g), _bend, fitted)
    yield _along(widening_direction(x, g), _flare, fitted)


def _along(weights: np.ndarray, kind: Callable[[Cloud, int], Layers], cloud: Cloud) -> Layers:
    turn = with_driver(weights, cloud.x.std(axis=0))
    found = kind(cloud.outside((turn,)), turn.places.item(0))
    return found and (turn, *found)


def _bend(cloud: Cloud, driver: int) -> Layers:
    places = np.append(driver, np.delete(np.arange(cloud.joint), driver))
    return (fit_bend(cloud.x, cloud.g, places),)


def _flare(cloud: Cloud, driver: int) -> Layers:
    found = fit_flare(cloud.x, cloud.g, driver, cloud.joint)
    return () if found is None else (found,)


def _marginals(cloud: Cloud) -> Layers:
    x, g, joint = cloud
    before = single_scores(x.T, g.T)
    is_single = np.arange(before.size) >= joint
    places = np.flatnonzero((before > 2 * _LEAST_SINGLE_GAIN) & np.isfinite(before))
    if not places.size:
        return ()
    least = np.maximum(
        _LEAST_SINGLE_GAIN, np.where(is_single, _LEAST_SINGLE_SHARE, _LEAST_SHARE / 2) * before
    )
    # A rough fit comes first, since most columns are odd only for their ties to others.
    for iterations, share in ((0, 0.25), (5, 1.0))[places.size < _MANY :]:
        # So few numbers need no holding out, and a wall shows in few points.
        layer = fit_marginal(x, g, places, iterations)
        y, gy, _ = cloud.outside((layer,))
        gains = (before - single_scores(y.T, gy.T))[places]
        if not (is_kept := gains > share * least[places]).any():
            return ()
        places, gains, layer = places[is_kept], gains[is_kept], layer.only(is_kept)
    is_kept = np.ones(places.size, dtype=bool)
    # One by one, since a map of one coordinate bends any ridge that it is on.
    mixed = Cloud(x[:, :joint].copy(), g[:, :joint].copy(), joint)
    score = mixed.score
    for k in np.argsort(-gains):
        if is_kept[k] and (place := places[k]) < joint:
            mixed.x[:, place], mixed.g[:, place] = y[:, place], gy[:, place]
            if (new := mixed.score) < score - _LEAST_SINGLE_GAIN:
                score = new
            else:
                mixed.x[:, place], mixed.g[:, place], is_kept[k] = x[:, place], g[:, place], False
    return (layer.only(is_kept),) if is_kept.any() else ()
