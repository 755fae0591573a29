"""A block of effects: its deviation u, and the prior precision of that."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_dmh.kernel.effects.records import Batch, BlockLabel, PriorTerms
from pymc_dmh.model.graphs.ops import as_tensor

# A correlated block has at most this many effects in a group. More is a Gaussian process.
MAX_CORRELATED = 10
ABSOLUTE = "centred on a bounded mean"
# Any scale keeps the chain exact, and one that underflows, as a spectral density can, would not.
_LEAST_SCALE = 1e-30
# A centred effect shrinks by no more than this beyond that, so that it stays a number.
_LEAST_SHRINKAGE = 1e-270
# The square of anything smaller is a number, with room to spare.
_HUGE = 1e100


class Precision(NamedTuple):
    """The log prior of u, which is −uᵀPu/2 + pᵀu and a term that does not depend on u."""

    # A vector of `size` expressions, of which all entries of P and p are sums.
    values: TensorVariable
    size: int
    terms: PriorTerms


def joined(parts: list[Precision], starts: list[int]) -> Precision:
    """The sum of precisions, whose places begin at `starts`."""
    shifted, size = [], 0
    for part, start in zip(parts, starts, strict=True):
        shifts = PriorTerms(start, start, size, start, size)  # type: ignore[arg-type]
        shifted.append(list(map(np.add, part.terms, shifts)))
        size += part.size
    values = pt.concatenate([pt.cast(part.values, "float64") for part in parts])
    return Precision(values, size, PriorTerms(*map(np.concatenate, zip(*shifted, strict=True))))


@dataclass
class Block:
    """A random variable of effects, its value variable, and the shape of that."""

    rv: TensorVariable
    value: Variable
    shape: tuple[int, ...]
    # The numbers of the model's potentials that are part of its prior.
    potentials: list[int] = field(default_factory=list, kw_only=True)

    @property
    def label(self) -> BlockLabel:
        return BlockLabel(str(self.rv.name), self.form)

    @property
    def form(self) -> str:
        return "centred"

    @property
    def is_normal(self) -> bool:
        """Whether its prior is a normal, and not one that a normal stands in for."""
        return True

    @property
    def spread(self) -> list[TensorVariable]:
        """The expressions that set the prior of u."""
        raise NotImplementedError

    @property
    def places(self) -> np.ndarray:
        return np.arange(math.prod(self.shape)).reshape(self.shape)

    def deviation(self) -> TensorVariable:
        """The expression of u in the value variable."""
        raise NotImplementedError

    def value_from(self, deviation: TensorVariable) -> TensorVariable:
        raise NotImplementedError

    def log_jacobian(self, deviation: TensorVariable) -> TensorVariable:
        """The log determinant of the Jacobian of `value_from`."""
        return pt.constant(0.0)

    def log_prior(self, deviation: TensorVariable) -> TensorVariable | None:
        """The block's term of logp, if the model's own would lose a u far below the mean."""
        return None

    def other_terms(self, deviation: TensorVariable) -> list[TensorVariable]:
        """Any parts of `log_prior` that `precision` does not stand for, and that it leaves out."""
        return []

    def precision(self) -> Precision:
        raise NotImplementedError

    def batches(self) -> list[Batch]:
        """The places and the form of each kind of effect, such as the intercepts and the slopes."""
        return [Batch(places, self.form) for places in split_by_kind(self.shape)]


@dataclass
class Independent(Block):
    """u is `multiplier` · (value − `mean`), with the prior scale `multiplier` · `scale`.

    In a centred block the multiplier is None, and in a non-centred one the mean and the scale are
    data. All three broadcast with the value.
    """

    mean: TensorVariable
    scale: TensorVariable
    multiplier: TensorVariable | None = None
    # Whether a scale of exactly 0 can only be one that has underflowed.
    is_smooth: bool = False

    @property
    def form(self) -> str:
        return "centred" if self.multiplier is None else "non-centred"

    @property
    def spread(self) -> list[TensorVariable]:
        return [part for part in (self.scale, self.multiplier) if part is not None]

    @property
    def _unit(self) -> TensorVariable:
        """The value less its mean, where u is 1."""
        if self.multiplier is not None:
            return 1 / safe_multiplier(self.multiplier)
        return pt.clip(self.scale.astype("float64") / _LEAST_SCALE, _LEAST_SHRINKAGE, 1.0)

    @property
    def deviation_scale(self) -> TensorVariable:
        scale = safe_scale(self.scale)
        if self.multiplier is not None:
            scale = scale * safe_multiplier(self.multiplier)
        return pt.atleast_Nd(scale, n=len(self.shape))

    def deviation(self) -> TensorVariable:
        return self.deviation_of(as_tensor(self.value))

    def deviation_of(self, value: TensorVariable) -> TensorVariable:
        return (value - self.mean) / self._unit

    def value_from(self, deviation: TensorVariable) -> TensorVariable:
        return self.mean + deviation * self._unit

    def log_jacobian(self, deviation: TensorVariable) -> TensorVariable:
        return _summed_over(self.shape, pt.log(self._unit))

    def log_prior(self, deviation: TensorVariable) -> TensorVariable | None:
        if self.multiplier is not None:
            return None
        scale = self.deviation_scale
        constants = pt.log(scale) + pt.log(self._unit) + math.log(2 * math.pi) / 2
        logp = -((deviation / scale) ** 2).sum() / 2 - _summed_over(self.shape, constants)
        return pt.switch(
            pt.all(self.scale >= 0 if self.is_smooth else self.scale > 0), logp, -np.inf
        )

    def precision(self) -> Precision:
        values, count, sources = distinct_entries(self.deviation_scale**-2, self.shape)
        places = self.places.ravel()
        return Precision(values, count, PriorTerms(places, places, sources.ravel()))

    def _pulled_toward(self, mean: TensorVariable, own: Precision) -> Precision:
        """The precision with the linear term that gives u that `mean`."""
        values, count, sources = distinct_entries(mean / self.deviation_scale**2, self.shape)
        terms = PriorTerms(*own.terms[:3], self.places.ravel(), own.size + sources.ravel())
        return Precision(pt.concatenate([own.values, values]), own.size + count, terms)


@dataclass
class Absolute(Independent):
    """A centred block whose u is its value. The mean is then part of the prior, as the scale is.

    That suits a mean that is far from linear in the chain's coordinates.
    """

    @property
    def form(self) -> str:
        return ABSOLUTE

    @property
    def spread(self) -> list[TensorVariable]:
        return [self.scale, self.mean]

    def deviation(self) -> TensorVariable:
        return as_tensor(self.value)

    def value_from(self, deviation: TensorVariable) -> TensorVariable:
        return deviation

    def log_jacobian(self, deviation: TensorVariable) -> TensorVariable:
        return pt.constant(0.0)

    def log_prior(self, deviation: TensorVariable) -> TensorVariable | None:
        return None

    def precision(self) -> Precision:
        return self._pulled_toward(self.mean, super().precision())

    def batches(self) -> list[Batch]:
        return [batch._replace(form="centred") for batch in super().batches()]


@dataclass
class Correlated(Block):
    """Groups of effects with one covariance, whose Cholesky factor is `factor`.

    If it is centred, u is value − `mean`. If not, the value is standard normal up to its mean, and
    u is `factor` times each group of that.
    """

    mean: TensorVariable
    factor: TensorVariable
    # Places in the flattened value, with a row for each group.
    groups: np.ndarray
    # None if it is not centred.
    covariance: TensorVariable | None = None

    @property
    def form(self) -> str:
        return "non-centred" if self.covariance is None else "centred"

    @property
    def spread(self) -> list[TensorVariable]:
        return [self.factor]

    def deviation(self) -> TensorVariable:
        return self._acted_on(as_tensor(self.value) - self.mean, _triangle)

    def value_from(self, deviation: TensorVariable) -> TensorVariable:
        return self.mean + self._acted_on(deviation, _inverse)

    def log_jacobian(self, deviation: TensorVariable) -> TensorVariable:
        if self.covariance is not None:
            return pt.constant(0.0)
        return -_summed_over(self.shape, pt.log(safe_scale(_diagonal(self.factor))))

    def log_prior(self, deviation: TensorVariable) -> TensorVariable | None:
        if self.covariance is None:
            return None
        return pm.logp(pm.MvNormal.dist(np.zeros(self.shape[-1]), self.covariance), deviation)

    def precision(self) -> Precision:
        width = self.groups.shape[1]
        whitening = _inverse(self.factor, width)
        rows, columns = np.tril_indices(width)
        sources = np.broadcast_to(rows * width + columns, (len(self.groups), rows.size))
        terms = PriorTerms(
            self.groups[:, rows].ravel(), self.groups[:, columns].ravel(), sources.ravel()
        )
        return Precision(pt.dot(whitening.T, whitening).ravel(), width**2, terms)

    def batches(self) -> list[Batch]:
        return [Batch(places, self.form) for places in self.groups.T]

    def _acted_on(
        self, array: TensorVariable, matrix_of: Callable[[TensorVariable, int], TensorVariable]
    ) -> TensorVariable:
        if self.covariance is not None:
            return array
        width = self.groups.shape[1]
        matrix = matrix_of(self.factor, width)
        acted = pt.dot(array.ravel()[self.groups.ravel()].reshape((-1, width)), matrix.T)
        return acted.ravel()[np.argsort(self.groups.ravel())].reshape(self.shape)


def split_by_kind(shape: tuple[int, ...]) -> np.ndarray:
    """Rows of places, one for each index of the short axes."""
    places = np.arange(math.prod(shape))
    if not shape or places.size > MAX_CORRELATED * max(shape):
        return places[None]
    return np.moveaxis(places.reshape(shape), int(np.argmax(shape)), -1).reshape(-1, max(shape))


def distinct_entries(
    tensor: TensorVariable, shape: tuple[int, ...]
) -> tuple[TensorVariable, int, np.ndarray]:
    """A tensor as a vector, the length of that, and its place behind each entry of `shape`."""
    tensor = pt.atleast_Nd(tensor, n=len(shape))
    lengths = zip(tensor.type.broadcastable, shape, strict=True)
    own = tuple(1 if is_one else length for is_one, length in lengths)
    count = math.prod(own)
    return tensor.reshape((count,)), count, np.broadcast_to(np.arange(count).reshape(own), shape)


def _summed_over(shape: tuple[int, ...], tensor: TensorVariable) -> TensorVariable:
    """The sum of a tensor that is repeated to fill `shape`."""
    return tensor.sum() * (math.prod(shape) / tensor.size.astype("float64"))


def safe_scale(scale: TensorVariable) -> TensorVariable:
    return pt.maximum(pt.abs(scale.astype("float64")), _LEAST_SCALE)


def or_else(tensor: TensorVariable, stand_in: np.ndarray | float) -> TensorVariable:
    """The tensor, with a stand-in where it is NaN or overflows. Only the map may use it."""
    return pt.switch(pt.abs(tensor) < _HUGE, tensor, stand_in)


def safe_multiplier(multiplier: TensorVariable) -> TensorVariable:
    return safe_scale(or_else(multiplier.astype("float64"), 1.0))


def _diagonal(matrix: TensorVariable) -> TensorVariable:
    return (matrix * pt.eye(matrix.shape[0])).sum(axis=1)


def _triangle(matrix: TensorVariable, width: int) -> TensorVariable:
    return matrix * np.tri(width, k=-1) + np.eye(width) * safe_scale(_diagonal(matrix))


def _inverse(matrix: TensorVariable, width: int) -> TensorVariable:
    """The inverse of `_triangle`, as (I + N + N² + ...)D⁻¹, which is faster than a solver."""
    diagonal = safe_scale(_diagonal(matrix))
    power = -matrix * np.tri(width, k=-1) / diagonal[:, None]
    total = np.eye(width) + power
    for _ in range(math.ceil(math.log2(width)) - 1):
        power = pt.dot(power, power)
        total = total + pt.dot(total, power)
    return total / diagonal
