"""The density that a chain moves on: its layers, around any change of variables for effects."""

import math
from typing import NamedTuple

import numpy as np

from pymc_dmh.kernel.addresses import Pointer, address_of, call_pointer
from pymc_dmh.kernel.effects.density import EffectsDensity
from pymc_dmh.kernel.effects.records import Quadratic
from pymc_dmh.kernel.walker import Density, Point, Walker
from pymc_dmh.layers import stack
from pymc_dmh.layers.layer import CHAIN_RULE, FORWARD, Layers
from pymc_dmh.layers.marginal import Marginal
from pymc_dmh.layers.stack import Stack


class Fit(NamedTuple):
    """All that a chain has learned of its coordinates."""

    # None for a model with no effects.
    quadratic: Quadratic | None
    layers: Layers


class LayeredDensity:
    """logp and its gradient in the chain's own coordinates. It reports what `inner` does."""

    def __init__(self, inner: Density, size: int) -> None:
        self.inner, self.size = inner, size
        self.layers: Layers = ()
        self.effects = inner if isinstance(inner, EffectsDensity) else None
        self.extras = self.effects.extras if self.effects else 0
        self._last: Stack | None = None

    @property
    def fit(self) -> Fit:
        return Fit(self.effects.quadratic if self.effects else None, self.layers)

    @fit.setter
    def fit(self, fit: Fit) -> None:
        self.layers = fit.layers
        if self.effects is not None and fit.quadratic is not None:
            self.effects.quadratic = fit.quadratic

    @property
    def is_plain(self) -> bool:
        """Whether its coordinates are PyMC's."""
        return self.effects is None and not self.layers

    @property
    def _stack(self) -> Stack:
        last, inner = self._last, self.inner.pointer
        if last is None or last.layers is not self.layers or last.inner is not inner:
            last = self._last = Stack(self.layers, self.size, inner)
            self._pointer = inner and (address_of(stack.evaluate), last.table)
        return last

    @property
    def pointer(self) -> Pointer | None:
        if not self.layers:
            return self.inner.pointer
        _ = self._stack
        return self._pointer

    @property
    def work(self) -> float:
        """Nanoseconds that the coordinates add to an evaluation, roughly."""
        return sum(part.work for part in (*self.layers, self.effects) if part is not None)

    def __call__(self, x: np.ndarray, out: np.ndarray) -> float:
        if not self.layers:
            return self.inner(x, out)
        if (x.shape, out.shape) != ((self.size,), (self.size + self.extras,)):
            raise ValueError(f"Expected {self.size} numbers, and room for all that is reported.")
        own = self._stack
        if self._pointer is not None:
            return call_pointer(*self._pointer, np.ascontiguousarray(x), out)
        own.position[:] = x
        if not math.isfinite(log_jacobian := stack.act(FORWARD, own.table, own.position)):
            return -math.inf
        logp = self.inner(own.position, out)
        stack.act(CHAIN_RULE, own.table, out)
        return logp + log_jacobian

    def inside(self, points: Point) -> Point:
        """The points in the coordinates of the density inside the layers."""
        return _converted(self._stack, points, inward=True) if self.layers else points

    def as_given(self, points: Point) -> tuple[np.ndarray, np.ndarray]:
        """The positions and logps as PyMC knows them."""
        if self.effects is not None:
            return self.effects.as_given(points)
        inner = self.inside(points)
        return inner.x, inner.logp

    def coordinates_of(self, x: np.ndarray) -> np.ndarray:
        """The chain's coordinates y of a position as PyMC knows it."""
        x = self.effects.coordinates_of(x) if self.effects else x
        return self._stack.converted(x, x, inward=False)[0] if self.layers else x

    def translated(self, points: Point, old: Fit) -> Point:
        """Express rows of points from under the `old` fit in today's coordinates."""
        if self.effects is not None and old.quadratic is not self.effects.quadratic:
            points = self.effects.translated(points)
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
