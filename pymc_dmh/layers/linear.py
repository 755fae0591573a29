"""A change of axes. It changes no score, but gives the next layer a direction as a coordinate."""

from typing import Any, NamedTuple

import numpy as np

from pymc_dmh.base import prices
from pymc_dmh.base.jit import jit
from pymc_dmh.kernel.records import Indices, Vector, record_reader
from pymc_dmh.layers.layer import CHAIN_RULE, FORWARD, INVERSE
from pymc_dmh.layers.score import centred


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


def with_axis(places: np.ndarray, axis: np.ndarray, g: np.ndarray) -> Linear:
    """A layer whose last place moves x along `axis`, and holds the sum that its slope depends on.

    `g` has rows of gradients at the `places`.
    """
    weights = centred(g).T @ (g @ axis)
    order, shears = np.argsort(np.abs(axis * weights)), np.zeros((places.size, places.size))
    axis, weights = axis[order], weights[order] / weights[order[-1]]
    shears[:, -1], shears[-1] = axis / (weights @ axis), -weights
    return Linear(places[order], shears.ravel())
