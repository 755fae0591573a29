"""Moves the numbers of several layers at once, since each was fitted without those after it."""

import itertools

import numpy as np

from pymc_dmh.layers.layer import Layers
from pymc_dmh.layers.score import Cloud, centred, misfits, nearest_normal
from pymc_dmh.layers.stack import Stack

_NUDGE = 1e-6
# Each number takes a pass over the rows, so only some are used.
_WORST_ROWS, _OTHER_ROWS = 40, 80
# In units of the error of one point, for a step of each number's whole leeway.
_DAMPINGS = (3.0, 30.0, 1000.0)
# A step that takes less than this share off the score is the last.
_LEAST_SHARE = 0.1


def count_of_numbers(layers: Layers) -> int:
    leeways = (layer.leeway(np.ones(layer.places.size)) for layer in layers)
    return sum(int(np.count_nonzero(part)) for own in leeways for part in own.values())


def polished(layers: Layers, cloud: Cloud, steps: int) -> Layers:
    """Lower the score of layers of the joint columns, by Levenberg and Marquardt's method."""
    cloud = cloud.first(cloud.joint)
    score = cloud.outside(layers).score
    for _ in range(steps):
        tried = [(cloud.outside(one).score, one) for one in _steps_from(layers, cloud)]
        least, best = min(tried, key=lambda pair: pair[0], default=(np.inf, layers))
        layers = best if least < score else layers
        if not least < (1 - _LEAST_SHARE) * score:
            break
        score = least
    return layers


def _telling_rows(cloud: Cloud) -> tuple[np.ndarray, np.ndarray]:
    """The worst rows and some of the rest, each with the root of how many it stands for."""
    errors = misfits(cloud.x, cloud.g, nearest_normal(cloud.x, cloud.g))
    order = np.argsort(-np.vecdot(errors, errors))
    stride = -(-(len(order) - _WORST_ROWS) // _OTHER_ROWS) if len(order) > _WORST_ROWS else 1
    rows = np.append(order[:_WORST_ROWS], order[_WORST_ROWS + stride // 2 :: stride])
    return rows, np.where(np.arange(rows.size) < _WORST_ROWS, 1.0, stride**0.5)[:, None]


def _steps_from(layers: Layers, whole: Cloud) -> list[Layers]:
    clouds = list(itertools.accumulate(layers, lambda c, one: c.outside((one,)), initial=whole))
    outer, fields, nudged = clouds[-1], [], []
    rows, weights = _telling_rows(outer)
    for k, (layer, cloud) in enumerate(zip(layers, clouds, strict=False)):
        stack, (x, g, _) = Stack(layers[k:], whole.joint), cloud.rows(rows)
        for name, leeway in layer.leeway(cloud.x.std(axis=0)[layer.places]).items():
            fields.append((k, name, leeway))
            numbers = getattr(stack.records[0], name)
            for entry in np.flatnonzero(leeway).tolist():
                kept = numbers[entry]
                numbers[entry] += _NUDGE * leeway[entry]
                nudged.append(stack.converted(x, g, inward=False)[:2])
                numbers[entry] = kept
    factor = nearest_normal(outer.x, outer.g)
    inverse, errors = np.linalg.inv(factor).T, misfits(outer.x, outer.g, factor)
    moved_x, moved_g = np.swapaxes(nudged, 0, 1) - np.array([outer.x, outer.g])[:, None, rows]
    # The nearest normal moves with the layers, in its mean and in each entry of its covariance.
    change = centred(outer.g @ factor - outer.x @ inverse)[rows]
    jacobian = np.vstack([(moved_x @ inverse + moved_g @ factor) / _NUDGE, _of_the_normal(change)])
    jacobian = (jacobian * weights).reshape(len(jacobian), -1)
    curvature, slope = jacobian @ jacobian.T, jacobian @ (errors[rows] * weights).ravel()
    if not np.isfinite(curvature).all():
        return []
    found, noise = [], np.mean(errors**2) + 1e-12 * curvature.diagonal().max()
    for damping in _DAMPINGS:
        step = iter(np.linalg.solve(curvature + damping * noise * np.eye(len(slope)), -slope))
        moved = list(layers)
        for k, name, leeway in fields:
            change = [next(step) * one if one else 0.0 for one in leeway]
            moved[k] = moved[k]._replace(**{name: getattr(layers[k], name) + change})
        found += [tuple(moved)] * all(layer.is_sound for layer in moved)
    return found


def _of_the_normal(change: np.ndarray) -> np.ndarray:
    size = change.shape[1]
    pairs = list(itertools.combinations_with_replacement(range(size), 2))
    slopes = np.zeros((len(pairs), *change.shape))
    for own, (i, j) in zip(slopes, pairs, strict=True):
        own[:, i], own[:, j] = change[:, j], change[:, i]
    return np.vstack([slopes, np.broadcast_to(np.eye(size)[:, None], (size, *change.shape))])
