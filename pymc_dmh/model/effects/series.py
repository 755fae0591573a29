"""Blocks along time. Their u is the levels, so that P is banded and each row of data meets one."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_dmh.kernel.effects.records import Batch, PriorTerms
from pymc_dmh.model.effects.block import Block, Independent, Precision, distinct_entries, joined
from pymc_dmh.model.graphs.ops import as_tensor, in_float64
from pymc_dmh.model.graphs.parameters import distribution_of

# The band grows with the order of an autoregression, and its cost with the square of that.
MAX_AR_ORDER = 6
# P is all but singular, and with this on its diagonal rounding cannot leave it without a factor.
_RIDGE = 1 + 1e-14
# Until the data have their say, explosive coefficients leave it singular to the last digit.
_AR_RIDGE = 1 + 1e-7
# In standard deviations of a step.
_WIDE = 100.0


@dataclass
class Integrated(Block):
    """Effects that the model sums along `axis`, `order` times over."""

    steps: Independent
    axis: int
    order: int

    @property
    def form(self) -> str:
        return f"{self.steps.form} random walk"

    @property
    def is_normal(self) -> bool:
        return self.steps.is_normal

    @property
    def spread(self) -> list[TensorVariable]:
        return self.steps.spread

    def _differenced(self, levels: TensorVariable) -> TensorVariable:
        return differenced(levels, self.axis, self.order)

    def deviation(self) -> TensorVariable:
        return summed(self.steps.deviation(), self.axis, self.order)

    def value_from(self, deviation: TensorVariable) -> TensorVariable:
        return self.steps.value_from(self._differenced(deviation))

    def log_jacobian(self, deviation: TensorVariable) -> TensorVariable:
        return self.steps.log_jacobian(deviation)

    def log_prior(self, deviation: TensorVariable) -> TensorVariable | None:
        return self.steps.log_prior(self._differenced(deviation))

    def precision(self) -> Precision:
        places = np.moveaxis(self.places, self.axis, -1)
        scale = pt.moveaxis(self.steps.deviation_scale, self.axis, -1)
        weights = [(-1.0) ** k * math.comb(self.order, k) for k in range(self.order + 1)]
        return _banded(places, 0, weights, scale**-2)

    def batches(self) -> list[Batch]:
        return [Batch(self.places.ravel(), "series")]


@dataclass
class RandomWalk(Block):
    """A `GaussianRandomWalk`, as its first value and the way from there, which shrinks with σ."""

    first: TensorVariable
    # A block that stands for the value's differences.
    walk: Integrated

    @property
    def form(self) -> str:
        return self.walk.form.removeprefix("centred ")

    @property
    def is_normal(self) -> bool:
        return self.walk.is_normal

    @property
    def spread(self) -> list[TensorVariable]:
        return self.walk.spread

    def deviation(self) -> TensorVariable:
        value, steps = as_tensor(self.value), self.walk.steps
        differences = steps.deviation_of(value[..., 1:] - value[..., :-1])
        return pt.concatenate([value[..., :1], summed(differences, -1, self.walk.order)], axis=-1)

    def value_from(self, deviation: TensorVariable) -> TensorVariable:
        first, steps = deviation[..., :1], self.walk.value_from(deviation[..., 1:])
        return pt.concatenate([first, first + steps.cumsum(axis=-1)], axis=-1)

    def log_jacobian(self, deviation: TensorVariable) -> TensorVariable:
        return self.walk.log_jacobian(deviation[..., 1:])

    def log_prior(self, deviation: TensorVariable) -> TensorVariable | None:
        return self.walk.log_prior(deviation[..., 1:])

    def other_terms(self, deviation: TensorVariable) -> list[TensorVariable]:
        return [pm.logp(self.first, deviation[None, ..., 0])]

    def precision(self) -> Precision:
        own = self.walk.precision()
        places, terms = self.places[..., 1:].ravel(), own.terms
        return own._replace(
            terms=PriorTerms(places[terms.rows], places[terms.columns], terms.sources)
        )

    def batches(self) -> list[Batch]:
        return [
            Batch(self.places[..., 0].ravel(), "first"),
            Batch(self.places[..., 1:].ravel(), "series"),
        ]


@dataclass
class AutoRegression(Block):
    """u is the value itself, but in a forecast it is the innovation.

    No data hold a forecast, which explosive coefficients take beyond the digits of its innovations.
    The parameters broadcast with the value.
    """

    constant: TensorVariable | None
    coefficients: list[TensorVariable]
    scale: TensorVariable
    # The distribution of the first values.
    first: TensorVariable
    is_forecast: np.ndarray

    @property
    def form(self) -> str:
        return "autoregression" + " with a forecast" * bool(self.is_forecast.any())

    @property
    def spread(self) -> list[TensorVariable]:
        parts = (self.constant, *self.coefficients, self.scale, *(self._normal_first or ()))
        return [part for part in parts if part is not None]

    @property
    def _normal_first(self) -> list[TensorVariable] | None:
        """The mean and the scale of the first values, if they are normal."""
        node = self.first.owner
        is_normal = distribution_of(self.first) == "normal"
        return list(map(in_float64, node.op.dist_params(node))) if is_normal else None

    def _expected(self, levels: TensorVariable) -> TensorVariable:
        terms = (rho * _lagged(levels, k + 1) for k, rho in enumerate(self.coefficients))
        return sum(terms, 0.0 if self.constant is None else self.constant)  # type: ignore

    def deviation(self) -> TensorVariable:
        value = as_tensor(self.value)
        if not self.is_forecast.any():
            return value
        return pt.where(self.is_forecast, value - self._expected(value), value)

    def value_from(self, deviation: TensorVariable) -> TensorVariable:
        if not (length := int(self.is_forecast.sum(axis=-1).max())):
            return deviation
        known = pt.where(self.is_forecast, 0.0, deviation)
        pushes = pt.where(self.is_forecast, deviation + self._expected(known), 0.0)[..., -length:]
        return known[..., -length:].inc(_recurrence(pushes, self.coefficients, length))

    def log_prior(self, deviation: TensorVariable) -> TensorVariable | None:
        if not self.is_forecast.any():
            return None
        order = len(self.coefficients)
        innovations = pt.where(self.is_forecast, deviation, deviation - self._expected(deviation))
        later = pm.logp(pm.Normal.dist(0, self.scale), innovations[..., order:], warn_rvs=False)
        return later.sum() + pm.logp(self.first, deviation[..., :order], warn_rvs=False).sum()

    def precision(self) -> Precision:
        order, constant = len(self.coefficients), self.constant
        is_linked = ~self.is_forecast[..., order:] if self.is_forecast.any() else None
        weights = [-rho if is_linked is None else -rho * is_linked for rho in self.coefficients]
        constant = constant if constant is None or is_linked is None else constant * is_linked
        parts = [_banded(self.places, order, [1.0, *weights], self.scale**-2, constant, _AR_RIDGE)]
        # Without some prior on the first values, P would be singular.
        mean, scale = self._normal_first or (None, _WIDE * self.scale)
        parts.append(_banded(self.places[..., :order], 0, [1.0], scale**-2, mean))
        return joined(parts, [0, 0])

    def batches(self) -> list[Batch]:
        return [Batch(self.places.ravel(), "series")]


def _lagged(series: TensorVariable, lag: int) -> TensorVariable:
    """The series moved by `lag`, with zeros before its start."""
    return pt.concatenate([pt.zeros_like(series[..., :lag]), series[..., :-lag]], axis=-1)


def _recurrence(
    pushes: TensorVariable, coefficients: Sequence[TensorVariable], length: int
) -> TensorVariable:
    """x[t] = pushes[t] + Σₖ coefficients[k] x[t − k − 1], in log₂(length) passes and no loop.

    With φ(B)x = pushes, multiplying by φ(−B) leaves a polynomial in B², whose lags are doubled.
    """
    weights, lag = [pt.constant(1.0), *(-rho for rho in coefficients)], 1
    while lag < length:
        turned = [-weight if k % 2 else weight for k, weight in enumerate(weights)]
        terms = [w * _lagged(pushes, k * lag) for k, w in enumerate(turned) if 0 < k * lag < length]
        pairs = list(itertools.product(enumerate(weights), enumerate(turned)))
        weights = [
            pt.add(0.0, *(a * b for (i, a), (j, b) in pairs if i + j == 2 * k))
            for k in range(len(weights))
        ]
        pushes, lag = pt.add(pushes, *terms), 2 * lag
    return pushes


def differenced(levels: TensorVariable, axis: int, order: int) -> TensorVariable:
    """The inverse of `summed`."""
    levels = pt.moveaxis(levels, axis, 0)
    for _ in range(order):
        levels = pt.concatenate([levels[:1], levels[1:] - levels[:-1]])
    return pt.moveaxis(levels, 0, axis)


def summed(steps: TensorVariable, axis: int, order: int) -> TensorVariable:
    for _ in range(order):
        steps = steps.cumsum(axis=axis)
    return steps


def _banded(
    places: np.ndarray,
    start: int,
    weights: Sequence[TensorVariable | float],
    precision: TensorVariable,
    mean: TensorVariable | None = None,
    ridge: float = _RIDGE,
) -> Precision:
    """The precision of a series in which each Σₖ weights[k] u[t − k] is N(mean, 1/precision).

    t runs along the last axis from `start`. Before the first entry, u is 0.
    """
    length = places.shape[-1] - start
    padded = np.concatenate([np.full((*places.shape[:-1], len(weights)), -1), places], axis=-1)
    lagged = [np.roll(padded, k, axis=-1)[..., -length:].ravel() for k in range(len(weights))]
    shape, parts = (*places.shape[:-1], length), []
    for i, j in itertools.combinations_with_replacement(range(len(weights)), 2):
        product = weights[i] * weights[j] * precision * (ridge if i == j else 1.0)
        values, count, sources = distinct_entries(product, shape)
        entries = (part[lagged[j] >= 0] for part in (lagged[i], lagged[j], sources.ravel()))
        parts.append(Precision(values, count, PriorTerms(*entries)))
    for weight, rows in zip(weights, lagged, strict=True) if mean is not None else ():
        values, count, sources = distinct_entries(weight * precision * mean, shape)
        terms = PriorTerms(
            rows[:0], rows[:0], rows[:0], linear_rows=rows, linear_sources=sources.ravel()
        )
        parts.append(Precision(values, count, terms))
    return joined(parts, [0] * len(parts))
