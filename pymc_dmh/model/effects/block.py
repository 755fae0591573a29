"""A block of normal effects, however it is written."""

import math
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_dmh.model.graphs import as_tensor

# A correlated block has at most this many effects in a group. More is a Gaussian process.
MAX_CORRELATED = 10
# Any scale keeps the chain exact, and one that underflows, as a spectral density can, would not.
_LEAST_SCALE = 1e-30


class Block(NamedTuple):
    """u is `multiplier` · (value − `mean`), with the prior scale `multiplier` · `scale`.

    In a centred block the multiplier is None, and in a non-centred one the mean and the scale are
    data. Without `groups`, all three broadcast with the value. With them, the one of the last two
    that varies is a lower triangular matrix that acts on each group, and the other is None.
    """

    name: str
    value: Any
    shape: tuple[int, ...]
    mean: Any
    scale: Any
    multiplier: Any = None
    # Places in the flattened value, with a row for each group.
    groups: np.ndarray | None = None
    # The distribution of u, where value − `mean` would lose a u far smaller than the mean.
    prior: Any = None

    @property
    def form(self) -> str:
        return "centred" if self.multiplier is None else "non-centred"

    @property
    def spread(self) -> list[Any]:
        """The expressions that set the prior precision of u."""
        return [part for part in (self.scale, self.multiplier) if part is not None]

    def deviation(self) -> Any:
        """u, from the value."""
        centred = as_tensor(self.value) - self.mean
        return centred if self.multiplier is None else self._acted_on(centred, inverse=False)

    def value_from(self, deviation: Any) -> Any:
        centred = deviation if self.multiplier is None else self._acted_on(deviation, inverse=True)
        return self.value.type.filter_variable((self.mean + centred).astype(self.value.dtype))

    def log_jacobian(self, deviation: Any) -> Any:
        """Of `value_from`."""
        if self.multiplier is None:
            return pt.constant(0.0)
        logs = pt.log(_safe(self.multiplier if self.groups is None else _diagonal(self.multiplier)))
        return -logs.sum() * (math.prod(self.shape) / logs.size.astype("float64"))

    def precision(self) -> tuple[Any, int, np.ndarray]:
        """The distinct entries of u's prior precision, their count, and the places of each."""
        if self.groups is None:
            scale = pt.atleast_Nd(math.prod(map(_safe, self.spread)), n=len(self.shape))
            lengths = zip(scale.type.broadcastable, self.shape, strict=True)
            own = tuple(1 if is_one else length for is_one, length in lengths)
            count, places = math.prod(own), np.arange(math.prod(self.shape))
            sources = np.broadcast_to(np.arange(count).reshape(own), self.shape).ravel()
            return (scale**-2).reshape((count,)), count, np.array([places, places, sources])
        width = self.groups.shape[1]
        whitening = _inverse(self.spread[0], width)
        rows, columns = np.tril_indices(width)
        sources = np.broadcast_to(rows * width + columns, (len(self.groups), rows.size))
        entries = np.array([self.groups[:, rows], self.groups[:, columns], sources]).reshape(3, -1)
        return pt.dot(whitening.T, whitening).ravel(), width**2, entries

    def _acted_on(self, array: Any, inverse: bool) -> Any:
        if self.groups is None:
            return array / _safe(self.multiplier) if inverse else array * _safe(self.multiplier)
        width = self.groups.shape[1]
        matrix = (_inverse if inverse else _triangle)(self.multiplier, width)
        acted = pt.dot(array.ravel()[self.groups.ravel()].reshape((-1, width)), matrix.T)
        return acted.ravel()[np.argsort(self.groups.ravel())].reshape(self.shape)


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
