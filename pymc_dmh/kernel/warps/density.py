"""The density that a chain moves on: its warps, around any change of variables for effects."""

import math
from typing import NamedTuple, TypeVar

import numpy as np

from pymc_dmh.kernel.addresses import Pointer, address_of, call_pointer
from pymc_dmh.kernel.effects.density import EffectsDensity
from pymc_dmh.kernel.effects.records import Quadratic
from pymc_dmh.kernel.records import table_of_record
from pymc_dmh.kernel.walker import Density, Point, Walker
from pymc_dmh.kernel.warps import actions, evaluation, hyperbola, knee, shear
from pymc_dmh.kernel.warps.evaluation import NO_WARPS, Evaluator, Warps

# Nanoseconds that each warp adds to an evaluation, roughly.
_WARP_WORK = 100.0
_NO_POINTER = 0, np.empty(0, dtype=np.int64)

Record = TypeVar("Record", bound=tuple)


class Fit(NamedTuple):
    """All that a chain has learned of its coordinates."""

    # None for a model with no effects.
    quadratic: Quadratic | None
    warps: Warps


class Warping:
    """Some warps of a vector of `size`, laid out for compiled code."""

    def __init__(self, warps: Warps, size: int, inner: Pointer | None = None) -> None:
        # The warps may come from a file, and compiled code checks no bounds.
        hyperbolas, sheared, knees = warps
        groups = hyperbolas, sheared[:4], knees[:3], knees[3:]
        if not (
            all(len(set(map(np.shape, group))) == 1 for group in groups)
            and sheared.loadings.size == sheared.followers.size * sheared.members.size
            and knees.counts.min(initial=1) >= 1
            and knees.counts.sum() == knees.knots.size
            and all(((part.places >= 0) & (part.places < size)).all() for part in warps)
        ):
            raise ValueError("The chain's warps are for a model with other variables.")
        self.warps, self.inner = warps, inner
        work = knee.Work(*np.zeros((len(knee.Work._fields), knees.knots.size)))
        # The tables hold only their addresses.
        self._records = (
            _typed(hyperbolas),
            shear.Parts(_typed(sheared), np.zeros(sheared.members.size)),
            knee.Parts(_typed(knees), work),
        )
        stages = [
            (address_of(kind.act, actions.ARGUMENTS), table_of_record(record))
            if own[0].size
            else _NO_POINTER
            for kind, record, own in zip(
                (hyperbola, shear, knee), self._records, warps, strict=True
            )
        ]
        self.evaluator = Evaluator(inner or _NO_POINTER, *stages, np.zeros(size))  # type: ignore
        self.table = table_of_record(self.evaluator)

    def converted(self, points: Point, inward: bool) -> Point:
        """Points in y as those of the density inside the warps, or the other way."""
        if not self.warps.size:
            return points
        size = self.evaluator.position.size
        if points.x.shape != points.gradient.shape or points.x.shape[-1] != size:
            raise ValueError(f"Expected points of {size} numbers.")
        logp, x, gradient = (np.array(part, np.float64, order="C") for part in points[:3])
        rows = logp.reshape(-1), x.reshape(-1, size), gradient.reshape(-1, size)
        evaluation.convert(self.table, *rows, inward)
        return Point(logp[()], x, gradient, points.extras)


def _typed(record: Record) -> Record:
    return type(record)(
        *(np.array(part, np.float64 if part.dtype.kind == "f" else np.uint32) for part in record)
    )


class WarpedDensity:
    """logp and its gradient in the chain's own coordinates. It reports what `inner` does."""

    def __init__(self, inner: Density, size: int) -> None:
        self.inner, self.size, self.warps = inner, size, NO_WARPS
        self.effects = inner if isinstance(inner, EffectsDensity) else None
        self.extras = self.effects.extras if self.effects else 0
        self._last: Warping | None = None

    @property
    def fit(self) -> Fit:
        return Fit(self.effects.quadratic if self.effects else None, self.warps)

    @fit.setter
    def fit(self, fit: Fit) -> None:
        self.warps = fit.warps
        if self.effects is not None and fit.quadratic is not None:
            self.effects.quadratic = fit.quadratic

    @property
    def is_plain(self) -> bool:
        """Whether its coordinates are PyMC's."""
        return self.effects is None and not self._is_warped

    @property
    def _is_warped(self) -> bool:
        return self.warps is not NO_WARPS and self.warps.size > 0

    @property
    def _warping(self) -> Warping:
        last, inner = self._last, self.inner.pointer
        if last is None or last.warps is not self.warps or last.inner is not inner:
            last = self._last = Warping(self.warps, self.size, inner)
            self._pointer = inner and (address_of(evaluation.evaluate), last.table)
        return last

    @property
    def pointer(self) -> Pointer | None:
        if not self._is_warped:
            return self.inner.pointer
        _ = self._warping
        return self._pointer

    @property
    def work(self) -> float:
        """Nanoseconds that the coordinates add to an evaluation, roughly."""
        return _WARP_WORK * self.warps.size + (self.effects.work if self.effects else 0.0)

    def __call__(self, x: np.ndarray, out: np.ndarray) -> float:
        if not self._is_warped:
            return self.inner(x, out)
        if (x.shape, out.shape) != ((self.size,), (self.size + self.extras,)):
            raise ValueError(f"Expected {self.size} numbers, and room for all that is reported.")
        warping, x = self._warping, np.ascontiguousarray(x)
        if self._pointer is not None:
            return call_pointer(*self._pointer, x, out)
        (position := warping.evaluator.position)[:] = x
        if not math.isfinite(
            log_jacobian := evaluation.act(actions.FORWARD, warping.table, position, out)
        ):
            return -math.inf
        logp = self.inner(position, out)
        evaluation.act(actions.CHAIN_RULE, warping.table, x, out)
        return logp + log_jacobian

    def unwarped(self, points: Point) -> Point:
        """As the density inside the warps has them."""
        return self._warping.converted(points, inward=True) if self._is_warped else points

    def as_given(self, points: Point) -> tuple[np.ndarray, np.ndarray]:
        """The positions and logps as PyMC knows them."""
        if self.effects is not None:
            return self.effects.as_given(points)
        inner = self.unwarped(points)
        return inner.x, inner.logp

    def coordinates_of(self, x: np.ndarray) -> np.ndarray:
        """The chain's coordinates y of a position as PyMC knows it."""
        x = self.effects.coordinates_of(x) if self.effects else x
        if not self._is_warped:
            return x
        return self._warping.converted(Point(0.0, x, x, x), inward=False).x

    def translated(self, points: Point, old: Fit) -> Point:
        """Express rows of points from under the `old` fit in today's coordinates."""
        if self.effects is not None and old.quadratic is not self.effects.quadratic:
            inner = self.effects.translated(points)
        elif old.warps.size:
            inner = Warping(old.warps, self.size).converted(points, inward=True)
        else:
            inner = points
        found = self._warping.converted(inner, inward=False) if self._is_warped else inner
        return found.with_direction()

    def adopt(self, fit: Fit, walker: Walker) -> None:
        """Change coordinates with the walker in its place, unless the new ones fail there."""
        old, self.fit = self.fit, fit
        point = self.translated(Point(*(np.array([part]) for part in walker.point)), old).rows(0)
        # Evaluated again, so that the walker's point is to the last bit what the density gives.
        if point.is_finite and (point := walker.evaluate(point.x)).is_finite:
            walker.place(point)
        else:
            self.fit = old


def load_warps() -> None:
    """Load from Numba's cache what nearly every model with effects needs."""
    address_of(hyperbola.act, actions.ARGUMENTS)
    address_of(evaluation.evaluate)
    evaluation.convert(Warping(NO_WARPS, 1).table, np.empty(0), *np.empty((2, 0, 1)), True)
