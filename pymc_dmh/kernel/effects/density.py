"""A model with group effects, as a density in one chain's own coordinates."""

import functools
import math
from collections.abc import Callable

import numpy as np

from pymc_dmh.base import prices
from pymc_dmh.base.stored import keys
from pymc_dmh.kernel.addresses import Pointer, address_of
from pymc_dmh.kernel.coordinates import Coordinates
from pymc_dmh.kernel.effects import change, evaluation
from pymc_dmh.kernel.effects.change import Change, Parts, Scratch
from pymc_dmh.kernel.effects.cholesky import Pattern
from pymc_dmh.kernel.effects.evaluation import Evaluator, Graphs, Stages
from pymc_dmh.kernel.effects.pattern import distinct, pattern_of, places_in, work_of
from pymc_dmh.kernel.effects.records import Effects, Quadratic, Reported
from pymc_dmh.kernel.effects.rotation import Rotation
from pymc_dmh.kernel.records import table_of_record
from pymc_dmh.kernel.walker import Point, preload

_OTHER_EFFECTS = "The chain's change of variables is for a model with other effects."


def prior_entries(effects: Effects, latents: np.ndarray, size: int) -> tuple[np.ndarray, ...]:
    """The rows and columns of P's lower triangle, in the order of `latents`, or else −1."""
    order = np.full(size, -1)
    order[latents] = np.arange(latents.size)
    first, second = order[effects.prior.rows], order[effects.prior.columns]
    return np.maximum(first, second), np.minimum(first, second)


def _indices(values: np.ndarray) -> np.ndarray:
    return values.astype(np.uint32)


def _floats(values: np.ndarray) -> np.ndarray:
    return np.array(values, dtype=np.float64)


class EffectsDensity(Coordinates):
    """logp and its gradient in y, under the quadratic `fit`. `Reported` has the extras."""

    stored = keys(fit="", labels="blocks")
    fit: Quadratic

    def __init__(self, effects: Effects, size: int) -> None:
        self.effects, self.size, self.extras = effects, size, 3 * size + 2
        # Until something is learned, the effects are all but non-centred.
        zeros, diagonal = np.zeros(effects.order.size), np.arange(effects.order.size)
        self.fit = Quadratic(
            effects.order,
            centre=zeros,
            slope=zeros,
            rows=diagonal,
            columns=diagonal,
            curvature=zeros,
        )
        # A row for each block with its name and its form, as a chain's state has them.
        self.labels = np.array(list(effects.blocks), dtype=str)
        # The places of θ: all that is in no batch.
        self.scales = np.delete(
            np.arange(size), np.concatenate([s.places for s in effects.batches])
        )
        self._built_for: Quadratic | None = None
        self._table_for: list[object] = []

    @property
    def _evaluator(self) -> Evaluator:
        if self._built_for is not self.fit:
            own = self._change()
            lengths = dict.fromkeys(Scratch._fields, own.latents.size)
            lengths |= dict.fromkeys(("factor", "factor_slopes"), own.curvature.size)
            work = Scratch(**{name: np.zeros(length) for name, length in lengths.items()})
            parts = Parts(own, work, self._rotation())
            table = table_of_record(parts)
            stages = Stages(*((address_of(getattr(change, k)), table) for k in Stages._fields))
            argument, result = (
                np.zeros(self.size + self.effects.precision_count),
                np.zeros(self.size),
            )
            self._built = Evaluator(self.effects.graphs, stages, argument, result)
            self._parts = parts
            self._built_for = self.fit
        return self._built

    def _rotation(self) -> Rotation:
        places, basis = self.fit.rotation
        is_block = (
            np.isin(places, self.effects.order).all() and distinct(places).size == places.size
        )
        if not is_block or basis.shape != (places.size**2,):
            raise ValueError(_OTHER_EFFECTS)
        return Rotation(_indices(places), _floats(basis))

    def _is_valid(self, quadratic: Quadratic) -> bool:
        """Whether every index is in range, since the quadratic may come from a file."""
        latents, rows, columns = quadratic.latents, quadratic.rows, quadratic.columns
        return bool(
            latents.shape == quadratic.centre.shape == quadratic.slope.shape
            and latents.shape == distinct(latents).shape
            and quadratic.unweighted.shape in ((0, 0), (2, latents.size))
            and rows.shape == columns.shape == quadratic.curvature.shape
            and np.all((columns >= 0) & (columns <= rows) & (rows < latents.size))
            and np.all((latents >= 0) & (latents < self.size) & ~np.isin(latents, self.scales))
            and np.isin(self.effects.order, latents).all()
            and np.isin(quadratic.as_written, np.concatenate([latents[:0], *self.optional])).all()
        )

    def _checked(self) -> Quadratic:
        """The quadratic, with the u₀ of its effects at 0."""
        if not self._is_valid(fitted := self.fit):
            raise ValueError(_OTHER_EFFECTS)
        if fitted.as_written.size:
            scaled = (b.places for b in self.effects.batches if b.form == "non-centred")
            fitted = fitted.as_applied(np.concatenate([fitted.as_written[:0], *scaled]))
        # A Schur complement is no part of H, so its latents keep their u₀.
        is_outside = np.arange(fitted.latents.size) < fitted.latents.size - fitted.schur_size
        return fitted.recentred(np.isin(fitted.latents, self.effects.order) & is_outside)

    def _change(self) -> Change:
        fitted, prior = self._checked(), self.effects.prior
        latents, count = fitted.latents, fitted.latents.size
        rows, columns = prior_entries(self.effects, latents, self.size)
        is_mapped, is_pulled = columns >= 0, np.isin(prior.linear_rows, latents)
        rows, columns = rows[is_mapped], columns[is_mapped]
        entries = np.append(fitted.rows, rows), np.append(fitted.columns, columns)
        pattern = pattern_of(count, *entries, fitted.schur_size)
        places = places_in(pattern, fitted.rows, fitted.columns)
        ranks = np.zeros(self.size, dtype=np.int64)
        ranks[latents] = np.arange(count)
        unweighted = fitted.unweighted if fitted.unweighted.size else np.zeros((2, count))
        return Change(
            pattern=pattern,
            latents=_indices(latents),
            curvature=_floats(np.bincount(places, fitted.curvature, pattern.rows.size)),
            slope=_floats(fitted.slope),
            centre=_floats(fitted.centre),
            prior_curvature=_floats(unweighted[0]),
            prior_slope=_floats(unweighted[1]),
            sources=_indices(prior.sources[is_mapped]),
            places=_indices(places_in(pattern, rows, columns)),
            rows=_indices(rows),
            columns=_indices(columns),
            linear_rows=_indices(ranks[prior.linear_rows[is_pulled]]),
            linear_sources=_indices(prior.linear_sources[is_pulled]),
        )

    @property
    def pointer(self) -> Pointer | None:
        parts = [self._evaluator, *(graph.pointer for graph in self.effects.graphs)]
        if any(part is None for part in parts):
            return None
        if list(map(id, parts)) != list(map(id, self._table_for)):
            table = table_of_record(self._evaluator._replace(graphs=Graphs(*parts[1:])))
            self._pointer = address_of(evaluation.compiled_evaluate), table
            self._table_for = parts
        return self._pointer

    @functools.cached_property
    def optional(self) -> list[np.ndarray]:
        """The places that may be left as written: each batch of fixed effects, and each block."""
        batches, none = self.effects.batches, np.empty(0, dtype=np.int64)
        plain = np.concatenate([none, *(b.places for b in batches if b.form.endswith("centred"))])
        blocks = (np.arange(place.start, place.stop) for place in self.effects.blocks.values())
        # The dense map of a process has every prior in it.
        kept = [] if self.effects.processes else [b for b in blocks if np.isin(b, plain).all()]
        return [*(batch.places for batch in batches if batch.form == "fixed"), *kept]

    @property
    def pattern(self) -> Pattern:
        """Where the Cholesky factor has entries."""
        _ = self._evaluator
        return self._parts.change.pattern

    @property
    def work(self) -> float:
        return work_of(self.pattern) + prices.ROTATION_ENTRY * self.fit.rotation.basis.size

    def _interpreted(self, x: np.ndarray, out: np.ndarray) -> float:
        return evaluation.evaluate(self._evaluator, x, out)

    def load_code(self) -> None:
        """Load what tuning calls from Python from Numba's cache."""
        preload(self)
        if self.pointer is not None:
            address_of(evaluation.compiled_express)

    def reported(self, points: Point) -> Reported:
        extras, size = points.extras, self.size
        position, gradient = extras[..., :size], extras[..., size : 2 * size]
        return Reported(position, gradient, extras[..., 2 * size : -2], extras[..., -2])

    def as_given(self, points: Point) -> tuple[np.ndarray, np.ndarray]:
        reported = self.reported(points)
        return reported.x, reported.logp

    def coordinates_of(self, x: np.ndarray) -> np.ndarray:
        y, out = np.empty(self.size), np.zeros(self.size + self.extras)
        out[self.size : 2 * self.size] = self.effects.deviations(x)
        return y if math.isfinite(self._expresser()(y, out)) else np.full(self.size, np.nan)

    def translated(self, points: Point, old: Quadratic | None = None) -> Point:
        # The extras have the points with u, whatever the old quadratic was.
        express, out = self._expresser(), np.empty(self.size + self.extras)
        xs, gradients = np.empty((2, *points.x.shape))
        new = Point(np.empty(len(xs)), xs, gradients, points.extras)
        for row, extras in enumerate(points.extras):
            out[self.size :] = extras
            new.logp[row] = express(new.x[row], out)
            new.gradient[row] = out[: self.size]
        return new

    def _expresser(self) -> Callable[[np.ndarray, np.ndarray], float]:
        if (pointer := self.pointer) is not None:
            return lambda y, out: evaluation.compiled_express(y, pointer[1], out)
        return lambda y, out: evaluation.express(self._evaluator, y, out)
