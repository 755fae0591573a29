"""Straightens a curved ridge: some coordinates follow a spline of another, their driver.

The driver stays as it is, so the Jacobian is 1.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_dmh.base import prices
from pymc_dmh.base.jit import jit
from pymc_dmh.kernel.records import Indices, Vector, record_reader
from pymc_dmh.kernel.spline import are_knots, features, fill_features
from pymc_dmh.layers.layer import CHAIN_RULE, FORWARD, INVERSE
from pymc_dmh.layers.score import centred, misfits, nearest_normal

_LEVELS = np.array([0, 0.07, 0.2, 0.35, 0.5, 0.65, 0.8, 0.93, 1])
# The outermost knots are this many times as far out as the points, so a parabola goes on a while.
_REACH = 2.0
_ITERATIONS = 3
# Draws each change of slope toward 0, by so many times the error of one point.
_SHRINKAGE = 4.0


class Bend(NamedTuple):
    # The driver, and then its followers.
    places: Indices
    knots: Vector
    # A row for each follower, with an entry for each feature of the spline.
    weights: Vector

    @property
    def is_sound(self) -> bool:
        fits = self.weights.shape == ((self.places.size - 1) * self.knots.size,)
        return fits and self.places.ndim == 1 and are_knots(self.knots)

    @property
    def act(self) -> Any:
        return _act

    @property
    def room(self) -> int:
        return 2 * self.knots.size

    @property
    def work(self) -> float:
        return prices.LAYER + prices.SPLINE + prices.LAYER_WEIGHT * self.weights.size

    def leeway(self, widths: np.ndarray) -> dict[str, np.ndarray]:
        return {"weights": np.repeat(widths[1:] / widths[0], self.knots.size) / _SHRINKAGE**0.5}


_bend_in = record_reader(Bend)


@jit
def _act(action: int, table: np.ndarray, work: np.ndarray, vector: np.ndarray) -> float:
    own = _bend_in(table)
    driver, count, moves = own.places[0], own.knots.size, action <= INVERSE
    sign = 1.0 if action in (FORWARD, CHAIN_RULE) else -1.0
    if moves:
        fill_features(vector[driver], own.knots, work)
    for row in range(own.places.size - 1):
        total, place = 0.0, own.places[row + 1]
        for k in range(count):
            total += own.weights[row * count + k] * work[k if moves else count + k]
        if moves:
            vector[place] += sign * total
        else:
            vector[driver] += sign * total * vector[place]
    return 0.0


def curviness(x: np.ndarray, g: np.ndarray, drivers: np.ndarray) -> np.ndarray:
    """Roughly how much of the score a bend along each column of `drivers` would remove."""
    factor = nearest_normal(x, g)
    errors = misfits(x, g, factor)
    t = centred(drivers) / drivers.std(axis=0)
    found = np.zeros(t.shape[1])
    for shape in (t * t, np.abs(t)):
        shape = centred(shape - t * np.mean(shape * t, axis=0))
        found = np.fmax(found, np.sum((errors.T @ shape) ** 2, axis=0) / np.sum(shape**2, axis=0))
    return found / len(x)


def curving_direction(x: np.ndarray, g: np.ndarray) -> np.ndarray:
    """The weights of the sum of columns in which the errors are most quadratic."""
    errors = misfits(x, g, nearest_normal(x, g))
    z, triangle = np.linalg.qr(centred(x))
    errors -= z @ (z.T @ errors)
    hessians = (errors.T[:, None] * z.T) @ z
    return np.linalg.solve(triangle, np.linalg.eigh((hessians @ hessians).sum(axis=0))[1][:, -1])


def fit_bend(x: np.ndarray, g: np.ndarray, places: np.ndarray) -> Bend:
    """Fit the weights and the nearest normal in turn, since each is easy given the other."""
    x, g, count = x[:, places], g[:, places], len(x)
    knots = np.quantile(x[:, 0], _LEVELS)
    knots[[0, -1]] += (_REACH - 1) * (knots[[0, -1]] - knots[knots.size // 2])
    knots = np.unique(knots)
    shapes, slopes = features(x[:, 0], knots)
    shapes, weights = centred(shapes), np.zeros((places.size - 1, knots.size))
    y, gy, is_curved = x.copy(), g.copy(), np.arange(knots.size) > 0
    for _ in range(_ITERATIONS):
        factor = nearest_normal(y, gy)
        noise = np.mean(misfits(y, gy, factor) ** 2) + 1e-9
        width, others = factor[0, 0], factor[1:, 1:]
        pulls = g[:, 1:] @ others
        across = centred(x[:, 1:] @ np.linalg.inv(others).T + pulls)
        along = centred(x[:, 0] / width + g[:, 0] * width)
        design = centred((pulls[:, :, None] * slopes[:, None]).reshape(count, -1))
        own = shapes.T @ shapes / width**2 + np.diag(_SHRINKAGE * noise * is_curved + 1e-9)
        normal = np.kron(np.eye(len(others)), own) + design.T @ design
        right = (across.T @ shapes / width).ravel() - along @ design
        weights = others @ np.linalg.solve(normal, right).reshape(weights.shape) / width
        y[:, 1:] = x[:, 1:] - shapes @ weights.T
        gy[:, 0] = g[:, 0] + np.vecdot(g[:, 1:] @ weights, slopes)
    return Bend(places, knots, weights.ravel())
