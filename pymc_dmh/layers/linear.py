"""A change of axes. It changes no score, but gives the next layer a direction as a coordinate."""

from typing import Any, NamedTuple

import numpy as np

from pymc_dmh.base import prices
from pymc_dmh.base.jit import jit
from pymc_dmh.kernel.records import Indices, Vector, record_reader
from pymc_dmh.layers.layer import CHAIN_RULE, FORWARD, INVERSE
from pymc_dmh.layers.score import centred, nearest_normal

_ITERATIONS = 12


class Linear(NamedTuple):
    """x = Ly, where L is a product of shears: of a unit upper triangle, and then of a lower one."""

    places: Indices
    # Both triangles in one matrix, row by row. Its diagonal is not read.
    shears: Vector

    @property
    def is_sound(self) -> bool:
        return self.places.ndim == 1 and self.shears.shape == (self.places.size**2,)

    @property
    def act(self) -> Any:
        return _act

    @property
    def room(self) -> int:
        return 0

    @property
    def work(self) -> float:
        return prices.LAYER + prices.LAYER_WEIGHT * self.shears.size

    def leeway(self, widths: np.ndarray) -> dict[str, np.ndarray]:
        return {"shears": (np.outer(widths, 1 / widths) * (1 - np.eye(widths.size))).ravel()}


_linear_in = record_reader(Linear)


@jit
def _act(action: int, table: np.ndarray, work: np.ndarray, vector: np.ndarray) -> float:
    own = _linear_in(table)
    size, is_gradient = own.places.size, action > INVERSE
    multiplies = action in (FORWARD, CHAIN_RULE)
    # A product takes the upper triangle first, also of the transpose, and a solve the lower one.
    for is_upper in (multiplies, not multiplies):
        for step in range(size):
            row, total = step if is_upper == multiplies else size - 1 - step, 0.0
            for column in range(row + 1 if is_upper else 0, size if is_upper else row):
                entry = column * size + row if is_gradient else row * size + column
                total += own.shears[entry] * vector[own.places[column]]
            vector[own.places[row]] += total if multiplies else -total
    return 0.0


def with_driver(weights: np.ndarray, widths: np.ndarray) -> Linear:
    """A layer whose first place holds the sum of the columns with those `weights`."""
    order = np.argsort(-np.abs(weights * widths), kind="stable")[: np.count_nonzero(weights)]
    shears = np.zeros((order.size, order.size))
    shears[0, 1:] = -weights[order[1:]] / weights[order[0]]
    return Linear(order, shears.ravel())


def with_axis(places: np.ndarray, axis: np.ndarray, weights: np.ndarray) -> Linear:
    """A layer whose last place holds the sum with those `weights`, and moves x along `axis`."""
    order, shears = np.argsort(np.abs(axis * weights)), np.zeros((places.size, places.size))
    axis, weights = axis[order], weights[order] / weights[order[-1]]
    shears[:, -1], shears[-1] = axis / (weights @ axis), -weights
    return Linear(places[order], shears.ravel())


def with_axes(places: np.ndarray, axes: np.ndarray) -> Linear:
    """A layer whose coordinates move x along the columns of `axes`, each at a place it moves."""
    widths, size = np.linalg.norm(axes, axis=1), len(axes)
    shears, order = axes / widths[:, None], np.arange(size)
    for k in range(size):
        row, column = np.unravel_index(np.abs(shears[k:, k:]).argmax(), (size - k, size - k))
        shears[[k, k + row]], order[[k, k + row]] = shears[[k + row, k]], order[[k + row, k]]
        shears[:, [k, k + column]] = shears[:, [k + column, k]]
        shears[:, k] /= shears[k, k]
        shears[k + 1 :, k + 1 :] -= np.outer(shears[k + 1 :, k], shears[k, k + 1 :])
    return Linear(places[order], (shears * np.outer(widths[order], 1 / widths[order])).ravel())


def independent_axes(x: np.ndarray, g: np.ndarray) -> np.ndarray:
    """Columns along which the points are least like a normal's, as in independent components."""
    factor = nearest_normal(x, g)
    z = centred(x) @ np.linalg.inv(factor).T
    values, vectors = np.linalg.eigh(z.T @ z / len(z))
    z, factor = z @ vectors / np.sqrt(values), factor @ vectors * np.sqrt(values)
    turn = np.linalg.eigh((z.T * np.vecdot(z, z)) @ z)[1]
    for _ in range(_ITERATIONS):
        left, _, right = np.linalg.svd(z.T @ (z @ turn) ** 3 / len(z) - 3 * turn)
        turn = left @ right
    return factor @ turn
