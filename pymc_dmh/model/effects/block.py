"""A block of normal effects: its deviation u, and the prior precision of that."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_dmh.model.graphs import as_tensor

# A correlated block has at most this many effects in a group. More is a Gaussian process.
MAX_CORRELATED = 10
# Any scale keeps the chain exact, and one that underflows, as a spectral density can, would not.
_LEAST_SCALE = 1e-30
# A centred effect shrinks by no more than this beyond that, so that it stays a number.
_LEAST_SHRINKAGE = 1e-270


class Precision(NamedTuple):
    """The log prior of u is −uᵀPu/2 + rᵀu, and a term that does not depend on u."""

    # A vector of `size` expressions, of which all entries of P and r are sums.
    values: Any
    size: int
    # Rows of (row, column, value) for one triangle of P, and of (row, value) for r.
    entries: np.ndarray
    linear: np.ndarray = np.empty((2, 0), dtype=np.int64)


def joined(parts: list[Precision], starts: list[int]) -> Precision:
    """The sum of precisions, whose places begin at `starts`."""
    firsts = np.cumsum([0, *(part.size for part in parts)]).tolist()
    shifts = [np.array([[start], [start], [n]]) for start, n in zip(starts, firsts, strict=False)]
    return Precision(
        pt.concatenate([pt.cast(part.values, "float64") for part in parts]),
        firsts[-1],
        np.hstack([part.entries + shift for part, shift in zip(parts, shifts, strict=True)]),
        np.hstack([part.linear + shift[1:] for part, shift in zip(parts, shifts, strict=True)]),
    )


@dataclass
class Block:
    name: str
    value: Any
    shape: tuple[int, ...]

    @property
    def form(self) -> str:
        return "centred"

    @property
    def spread(self) -> list[Any]:
        """The expressions that set the prior of u."""
        raise NotImplementedError

    @property
    def more_priors(self) -> list[Any]:
        """The potentials that are part of its prior."""
        return []

    @property
    def places(self) -> np.ndarray:
        return np.arange(math.prod(self.shape)).reshape(self.shape)

    def deviation(self) -> Any:
        """u, from the value."""
        raise NotImplementedError

    def value_from(self, deviation: Any) -> Any:
        raise NotImplementedError

    def log_jacobian(self, deviation: Any) -> Any:
        """Of `value_from`."""
        return pt.constant(0.0)

    def log_prior(self, deviation: Any) -> Any:
        """The block's term of logp, if the model's own would lose a u far below the mean."""
        return None

    def other_terms(self, deviation: Any) -> list[Any]:
        """Any parts of `log_prior` that `precision` does not stand for, and that it leaves out."""
        return []

    def precision(self) -> Precision:
        raise NotImplementedError

    def batches(self) -> list[tuple[np.ndarray, str]]:
        """The places and the form of each kind of effect, such as the intercepts and the slopes."""
        return [(places, self.form) for places in split_by_kind(self.shape)]


@dataclass
class Independent(Block):
    """u is `multiplier` · (value − `mean`), with the prior scale `multiplier` · `scale`.

    In a centred block the multiplier is None, and in a non-centred one the mean and the scale are
    data. All three broadcast with the value.
    """

    mean: Any
    scale: Any
    multiplier: Any = None
    # Whether a scale of exactly 0 can only be one that has underflowed.
    is_smooth: bool = False

    @property
    def form(self) -> str:
        return "centred" if self.multiplier is None else "non-centred"

    @property
    def spread(self) -> list[Any]:
        return [part for part in (self.scale, self.multiplier) if part is not None]

    @property
    def _unit(self) -> Any:
        """value − `mean` where u is 1."""
        if self.multiplier is not None:
            return 1 / _safe(self.multiplier)
        return pt.clip(self.scale.astype("float64") / _LEAST_SCALE, _LEAST_SHRINKAGE, 1.0)

    @property
    def deviation_scale(self) -> Any:
        return pt.atleast_Nd(math.prod(map(_safe, self.spread)), n=len(self.shape))

    def deviation(self) -> Any:
        return self.deviation_of(as_tensor(self.value))

    def deviation_of(self, value: Any) -> Any:
        return (value - self.mean) / self._unit

    def value_from(self, deviation: Any) -> Any:
        return self.mean + deviation * self._unit

    def log_jacobian(self, deviation: Any) -> Any:
        return _summed_over(self.shape, pt.log(self._unit))

    def log_prior(self, deviation: Any) -> Any:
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
        return Precision(values, count, np.array([places, places, sources.ravel()]))


@dataclass
class Correlated(Block):
    """Groups of effects with one covariance, whose Cholesky factor is `factor`.

    If it is centred, u is value − `mean`. If not, the value is standard normal up to its mean, and
    u is `factor` times each group of that.
    """

    mean: Any
    factor: Any
    # Places in the flattened value, with a row for each group.
    groups: np.ndarray
    # None if it is not centred.
    covariance: Any = None

    @property
    def form(self) -> str:
        return "non-centred" if self.covariance is None else "centred"

    @property
    def spread(self) -> list[Any]:
        return [self.factor]

    def deviation(self) -> Any:
        return self._acted_on(as_tensor(self.value) - self.mean, _triangle)

    def value_from(self, deviation: Any) -> Any:
        return self.mean + self._acted_on(deviation, _inverse)

    def log_jacobian(self, deviation: Any) -> Any:
        if self.covariance is not None:
            return pt.constant(0.0)
        return -_summed_over(self.shape, pt.log(_safe(_diagonal(self.factor))))

    def log_prior(self, deviation: Any) -> Any:
        if self.covariance is None:
            return None
        return pm.logp(pm.MvNormal.dist(np.zeros(self.shape[-1]), self.covariance), deviation)

    def precision(self) -> Precision:
        width = self.groups.shape[1]
        whitening = _inverse(self.factor, width)
        rows, columns = np.tril_indices(width)
        sources = np.broadcast_to(rows * width + columns, (len(self.groups), rows.size))
        entries = np.array([self.groups[:, rows], self.groups[:, columns], sources]).reshape(3, -1)
        return Precision(pt.dot(whitening.T, whitening).ravel(), width**2, entries)

    def batches(self) -> list[tuple[np.ndarray, str]]:
        return [(places, self.form) for places in self.groups.T]

    def _acted_on(self, array: Any, matrix_of: Any) -> Any:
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


def distinct_entries(tensor: Any, shape: tuple[int, ...]) -> tuple[Any, int, np.ndarray]:
    """A tensor as a vector, the length of that, and its place behind each entry of `shape`."""
    tensor = pt.atleast_Nd(tensor, n=len(shape))
    lengths = zip(tensor.type.broadcastable, shape, strict=True)
    own = tuple(1 if is_one else length for is_one, length in lengths)
    count = math.prod(own)
    return tensor.reshape((count,)), count, np.broadcast_to(np.arange(count).reshape(own), shape)


def _summed_over(shape: tuple[int, ...], tensor: Any) -> Any:
    """The sum that it would have if it were repeated to fill `shape`."""
    return tensor.sum() * (math.prod(shape) / tensor.size.astype("float64"))


def _safe(scale: Any) -> Any:
    return pt.maximum(pt.abs(scale.astype("float64")), _LEAST_SCALE)


def _diagonal(matrix: Any) -> Any:
    return (matrix * pt.eye(matrix.shape[0])).sum(axis=1)


def _triangle(matrix: Any, width: int) -> Any:
    return matrix * np.tri(width, k=-1) + np.eye(width) * _safe(_diagonal(matrix))


def _inverse(matrix: Any, width: int) -> Any:
    """Of `_triangle`, as (I + N + N² + ...)D⁻¹. A solver is far slower to compile and call."""
    diagonal = _safe(_diagonal(matrix))
    power = -matrix * np.tri(width, k=-1) / diagonal[:, None]
    total = np.eye(width) + power
    for _ in range(math.ceil(math.log2(width)) - 1):
        power = pt.dot(power, power)
        total = total + pt.dot(total, power)
    return total / diagonal
