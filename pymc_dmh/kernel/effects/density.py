"""A model with group effects, as a density in one chain's own coordinates."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_dmh.kernel.addresses import Pointer, address_of, call_pointer, table_of
from pymc_dmh.kernel.effects import evaluation
from pymc_dmh.kernel.effects.change import Change, Work
from pymc_dmh.kernel.effects.evaluation import Evaluator, Graphs
from pymc_dmh.kernel.effects.pattern import distinct, pattern_of, places_in, work_of
from pymc_dmh.kernel.effects.rotation import NO_ROTATION, Rotation
from pymc_dmh.kernel.effects.warp import NO_WARPS, Warps
from pymc_dmh.kernel.walker import Point, Walker, preload

_OTHER_EFFECTS = "The chain's change of variables is for a model with other effects."


class Batch(NamedTuple):
    """Latent values of one kind, such as a factor's intercepts: Gelman's batch of coefficients.

    They are likely to be independent given the rest.
    """

    places: np.ndarray
    # "centred" or "non-centred" as the user wrote the effects, "fixed" for what is in no block,
    # "series" for levels along time, which P links, and "first" for the values that those start at.
    form: str


class Predictor(NamedTuple):
    """Part of logp, as a function of η = Au + c."""

    # η at a position, with a row for each observation and a column for each of its predictors.
    values: np.ndarray
    # A, with a row for each entry of η and a column for each place in the flat vector.
    design: sparse.csr_array
    # The slopes of logp in η, at any η.
    slopes: Callable[[np.ndarray], np.ndarray]
    # If not, the slopes of one row may depend on the other rows.
    is_known_by_row: bool
    # Then the likelihood's weight s does not act on it.
    is_prior: bool = False


class Effects(NamedTuple):
    """What the model's graph says of its effects."""

    graphs: Graphs
    # Turns a position as PyMC knows it into one with u.
    deviations: Callable[[np.ndarray], np.ndarray]
    # At a position with u: all of logp that depends on u but for P, or None if that is not known.
    predictors: Callable[[np.ndarray], list[Predictor] | None]
    batches: list[Batch]
    precision_count: int
    # The entries in one triangle of P: their places in the flat vector, and their precisions.
    rows: np.ndarray
    columns: np.ndarray
    sources: np.ndarray
    # The places and the sources of the prior's linear term r.
    linear: np.ndarray
    # The relative precision of the model's arithmetic.
    rounding: float
    # Whether they were found by the rules of release 0.2.0, for a chain that it stored.
    as_in_0_2: bool


class Quadratic(NamedTuple):
    """The learned stand-in for the likelihood."""

    # Places in the flat vector, in the order of elimination. The rest is indexed as these are.
    latents: np.ndarray
    centre: np.ndarray
    slope: np.ndarray
    # The lower triangle of H.
    rows: np.ndarray
    columns: np.ndarray
    curvature: np.ndarray
    # For this many of the last latents, `curvature` is the Schur complement at a typical θ.
    schur_size: int = 0
    # The diagonal curvature and the slope of priors that P lacks, which s does not weigh. Two rows,
    # or none if there are no such priors.
    unweighted: np.ndarray = np.empty((0, 0))
    # All of the above is in the basis that this gives.
    rotation: Rotation = NO_ROTATION


def recentred(quadratic: Quadratic, chosen: np.ndarray) -> Quadratic:
    """The same quadratic, expanded around 0 in the `chosen` latents."""
    _, centre, slope, rows, columns, curvature, _, unweighted, _ = quadratic
    shift, mirrored = np.where(chosen, centre, 0.0), curvature * (rows != columns)
    slope = slope + np.bincount(rows, curvature * shift[columns], slope.size)
    slope = slope + np.bincount(columns, mirrored * shift[rows], slope.size)
    if unweighted.size:
        unweighted = np.array([unweighted[0], unweighted[1] + unweighted[0] * shift])
    return quadratic._replace(centre=centre - shift, slope=slope, unweighted=unweighted)


class Fit(NamedTuple):
    quadratic: Quadratic
    warps: Warps


class Reported(NamedTuple):
    """The extras of a point."""

    position: np.ndarray
    gradient: np.ndarray
    x: np.ndarray
    logp: np.ndarray


def prior_entries(effects: Effects, latents: np.ndarray, size: int) -> tuple[np.ndarray, ...]:
    """The rows and columns of P's lower triangle, in the order of `latents`."""
    order = np.full(size, -1)
    order[latents] = np.arange(latents.size)
    first, second = order[effects.rows], order[effects.columns]
    return np.maximum(first, second), np.minimum(first, second)


class EffectsDensity:
    def __init__(self, effects: Effects, size: int) -> None:
        self.effects, self.size, self.extras = effects, size, 3 * size + 2
        # Until something is learned, the effects are all but non-centred.
        latents = distinct(effects.rows)
        zeros, diagonal = np.zeros(latents.size), np.arange(latents.size)
        self.fit = Fit(Quadratic(latents, zeros, zeros, diagonal, diagonal, zeros), NO_WARPS)
        # The places of θ: all that is in no batch.
        self.scales = np.delete(
            np.arange(size), np.concatenate([s.places for s in effects.batches])
        )
        self._built_for: Fit | None = None
        self._table_for: list[object] = []

    @property
    def _evaluator(self) -> Evaluator:
        if self._built_for is not self.fit:
            change = self._change()
            entries, latents = change.curvature.size, change.latents.size
            work = Work(*np.zeros((2, entries)), *np.zeros((4, latents)))
            room = np.zeros(self.size + self.effects.precision_count), np.zeros(self.size)
            self._built = Evaluator(
                self.effects.graphs, change, work, self._warps(), self._rotation(), *room
            )
            self._built_for = self.fit
        return self._built

    def _warps(self) -> Warps:
        places, *rest = self.fit.warps
        if not np.isin(places, self.scales).all() or any(v.shape != places.shape for v in rest):
            raise ValueError(_OTHER_EFFECTS)
        return Warps(places.astype(np.uint32), *(np.array(v, dtype=np.float64) for v in rest))

    def _rotation(self) -> Rotation:
        places, basis = self.fit.quadratic.rotation
        if not np.isin(places, self.effects.rows).all() or basis.shape != (places.size**2,):
            raise ValueError(_OTHER_EFFECTS)
        return Rotation(places.astype(np.uint32), np.array(basis, dtype=np.float64))

    def _change(self) -> Change:
        """With every index checked, since the quadratic may come from a file."""
        latents, centre, slope, rows, columns, curvature, schur_size, unweighted, _ = (
            self.fit.quadratic
        )
        count = latents.size
        valid = (
            latents.shape == centre.shape == slope.shape == distinct(latents).shape
            and unweighted.shape in ((0, 0), (2, count))
            and rows.shape == columns.shape == curvature.shape
            and np.all((columns >= 0) & (columns <= rows) & (rows < count))
            and np.all((latents >= 0) & (latents < self.size) & ~np.isin(latents, self.scales))
        )
        prior = prior_entries(self.effects, latents, self.size) if valid else None
        if prior is None or prior[1].min() < 0:
            raise ValueError(_OTHER_EFFECTS)
        # A Schur complement is no part of H, so its latents keep their u₀.
        is_group_effect = np.isin(latents, self.effects.rows) & (
            np.arange(count) < count - schur_size
        )
        _, centre, slope, *_, unweighted, _ = recentred(self.fit.quadratic, is_group_effect)
        pattern = pattern_of(
            count, np.append(rows, prior[0]), np.append(columns, prior[1]), schur_size
        )
        values = np.bincount(places_in(pattern, rows, columns), curvature, pattern.rows.size)
        order = np.zeros(self.size, dtype=np.int64)
        order[latents] = np.arange(count)
        linear = order[self.effects.linear[0]], self.effects.linear[1]
        indices = (latents, self.effects.sources, places_in(pattern, *prior), *prior, *linear)
        unsigned = [part.astype(np.uint32) for part in indices]
        floats = [np.array(part, dtype=np.float64) for part in (values, slope, centre)]
        floats += list(
            np.array(unweighted, np.float64, order="C") if unweighted.size else np.zeros((2, count))
        )
        return Change(pattern, unsigned[0], *floats, *unsigned[1:])

    @property
    def pointer(self) -> Pointer | None:
        parts = [self._evaluator, *(graph.pointer for graph in self.effects.graphs)]
        if any(part is None for part in parts):
            return None
        if list(map(id, parts)) != list(map(id, self._table_for)):
            pointers = Graphs(*parts[1:])
            arrays = evaluation.arrays_of(self._evaluator._replace(graphs=pointers))
            table = table_of([address for address, _ in pointers], arrays)
            self._pointer = address_of(evaluation.compiled_evaluate), table
            self._table_for = parts
        return self._pointer

    @property
    def work(self) -> float:
        return work_of(self._evaluator.change.pattern) + self.fit.quadratic.rotation.basis.size / 2

    def __call__(self, x: np.ndarray, out: np.ndarray) -> float:
        if (x.shape, out.shape) != ((self.size,), (self.size + self.extras,)):
            raise ValueError(f"Expected {self.size} numbers, and room for all that is reported.")
        if (pointer := self.pointer) is not None:
            return call_pointer(*pointer, np.ascontiguousarray(x), out)
        return evaluation.evaluate(self._evaluator, x, out)

    def load_code(self) -> None:
        """What tuning calls from Python, from Numba's cache."""
        preload(self)
        if self.pointer is not None:
            address_of(evaluation.compiled_express)

    def reported(self, points: Point) -> Reported:
        extras, size = points.extras, self.size
        position, gradient = extras[..., :size], extras[..., size : 2 * size]
        return Reported(position, gradient, extras[..., 2 * size : -2], extras[..., -2])

    def as_given(self, points: Point) -> tuple[np.ndarray, np.ndarray]:
        """The positions and logps as PyMC knows them."""
        return self.reported(points)[2:]

    def coordinates_of(self, x: np.ndarray) -> np.ndarray:
        """y, for a position as PyMC knows it."""
        y, out = np.empty(self.size), np.zeros(self.size + self.extras)
        out[self.size : 2 * self.size] = self.effects.deviations(x)
        return y if math.isfinite(self._expresser()(y, out)) else np.full(self.size, np.nan)

    def translated(self, points: Point) -> Point:
        """Rows of points from under another fit, in today's coordinates. It costs no logp."""
        express, out = self._expresser(), np.empty(self.size + self.extras)
        xs, gradients = np.empty((2, *points.x.shape))
        new = Point(np.empty(len(xs)), xs, gradients, points.extras)
        for row, extras in enumerate(points.extras):
            out[self.size :] = extras
            new.logp[row] = express(new.x[row], out)
            new.gradient[row] = out[: self.size]
        return new

    def adopt(self, fit: Fit, walker: Walker) -> None:
        """Change coordinates with the walker in its place, unless the new ones fail there."""
        old, self.fit = self.fit, fit
        point = self.translated(Point(*(np.array([part]) for part in walker.point))).rows(0)
        # Evaluated again, so that the walker's point is to the last bit what the density gives.
        if point.is_finite and (point := walker.evaluate(point.x)).is_finite:
            walker.place(point)
        else:
            self.fit = old

    def _expresser(self) -> Callable[[np.ndarray, np.ndarray], float]:
        if (pointer := self.pointer) is not None:
            return lambda y, out: evaluation.compiled_express(y, pointer[1], out)
        return lambda y, out: evaluation.express(self._evaluator, y, out)
