"""The density that a chain moves on: its layers, around any change of variables for effects."""

import math
from typing import NamedTuple

import numpy as np

from pymc_dmh.base.stored import Saved
from pymc_dmh.kernel.addresses import Pointer, address_of
from pymc_dmh.kernel.coordinates import AsWritten, Coordinates
from pymc_dmh.kernel.effects.density import EffectsDensity
from pymc_dmh.kernel.effects.records import Quadratic
from pymc_dmh.kernel.walker import Density, Point, Walker
from pymc_dmh.layers import stack
from pymc_dmh.layers.layer import CHAIN_RULE, FORWARD, Layers
from pymc_dmh.layers.marginal import Marginal
from pymc_dmh.layers.stack import Stack
from pymc_dmh.layers.storage import loaded_layers, saved_layers


class Fit(NamedTuple):
    """All that a chain has learned of its coordinates."""

    # None for a model with no effects.
    quadratic: Quadratic | None
    layers: Layers


class LayeredDensity(Coordinates):
    """The layers, around the model's own coordinates or the change of variables for its effects."""

    def __init__(self, density: Density, size: int) -> None:
        self.effects = density if isinstance(density, EffectsDensity) else None
        self.inner: Coordinates = self.effects or AsWritten(density, size)
        self.size, self.extras = size, self.inner.extras
        self.layers: Layers = ()
        self._last: Stack | None = None

    @property
    def fit(self) -> Fit:
        return Fit(self.inner.fit, self.layers)

    @fit.setter
    def fit(self, fit: Fit) -> None:
        self.inner.fit, self.layers = fit

    def save(self, prefix: str = "") -> Saved:
        return saved_layers(self.layers, prefix)

    def load(self, saved: Saved, prefix: str = "") -> None:
        self.layers = loaded_layers(saved, prefix)

    @property
    def is_plain(self) -> bool:
        """Whether its coordinates are PyMC's."""
        return self.effects is None and not self.layers

    @property
    def _stack(self) -> Stack:
        last, inner = self._last, self.inner.pointer
        if last is None or last.layers is not self.layers or last.inner is not inner:
            last = self._last = Stack(self.layers, self.size, inner)
        return last

    @property
    def pointer(self) -> Pointer | None:
        return self._stack.pointer if self.layers else self.inner.pointer

    @property
    def work(self) -> float:
        return sum(layer.work for layer in self.layers) + self.inner.work

    def __call__(self, x: np.ndarray, out: np.ndarray) -> float:
        return super().__call__(x, out) if self.layers else self.inner(x, out)

    def _interpreted(self, y: np.ndarray, out: np.ndarray) -> float:
        own = self._stack
        own.position[:] = y
        if not math.isfinite(log_jacobian := stack.act(FORWARD, own.table, own.position)):
            return -math.inf
        logp = self.inner(own.position, out)
        stack.act(CHAIN_RULE, own.table, out)
        return logp + log_jacobian

    def inside(self, points: Point) -> Point:
        """The points in the coordinates of the density inside the layers."""
        return _converted(self._stack, points, inward=True) if self.layers else points

    def as_given(self, points: Point) -> tuple[np.ndarray, np.ndarray]:
        # Coordinates that have extras read the answer off those.
        return self.inner.as_given(points if self.extras else self.inside(points))

    def coordinates_of(self, x: np.ndarray) -> np.ndarray:
        x = self.inner.coordinates_of(x)
        return self._stack.converted(x, x, inward=False)[0] if self.layers else x

    def translated(self, points: Point, old: Fit) -> Point:
        if old.quadratic is not self.inner.fit:
            points = self.inner.translated(points, old.quadratic)
        elif old.layers:
            points = _converted(Stack(old.layers, self.size), points, inward=True)
        if self.layers:
            points = _converted(self._stack, points, inward=False)
        return points.with_direction()

    def adopt(self, fit: Fit, walker: Walker) -> None:
        """Change coordinates with the walker in its place, unless the new ones fail there."""
        old, self.fit = self.fit, fit
        point = self.translated(Point(*(np.array([part]) for part in walker.point)), old).rows(0)
        # Evaluated again, so that the walker's point is to the last bit what the density gives.
        if point.is_finite and math.isfinite((point := walker.evaluate(point.x)).logp):
            walker.place(point)
        else:
            self.fit = old


def _converted(own: Stack, points: Point, inward: bool) -> Point:
    x, gradient, change = own.converted(points.x, points.gradient, inward)
    return Point(points.logp + change, x, gradient, points.extras)


def load_layers() -> None:
    """Load from Numba's cache what nearly every model with effects needs."""
    address_of(stack.evaluate)
    layer = Marginal(np.arange(1), np.zeros(1), np.ones(1), np.zeros(1), np.zeros(1))
    Stack((layer,), 1).converted(np.zeros(1), np.zeros(1), inward=True)
