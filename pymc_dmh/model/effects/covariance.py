"""The packed Cholesky factor of an LKJ prior, as log standard deviations and correlations.

PyMC leaves the entries below the diagonal as they are, so each shrinks with its row's standard
deviation: a funnel among the scales themselves. Here such an entry is Lᵢᵢ sinh(w), where for two
effects w is Fisher's z of their correlation.
"""

import math

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_dmh.model.graphs.ops import as_tensor
from pymc_dmh.model.tape.values import Given


class Covariance:
    """Maps one such factor, with the methods by which a `Block` replaces its value."""

    def __init__(self, value: Variable, shape: tuple[int, ...]) -> None:
        self.value, self.shape = value, shape
        self._rows, columns = np.tril_indices(math.isqrt(2 * shape[0]))
        self._is_below = self._rows != columns
        self._diagonals = np.flatnonzero(~self._is_below)[self._rows]

    def _log_lengths(self, ratios: TensorVariable) -> TensorVariable:
        """The log of the length of each entry's row, over that row's diagonal."""
        in_row = (self._rows[:, None] == self._rows) & self._is_below
        return pt.log1p((in_row * ratios**2).sum(axis=1)) / 2

    def _log_diagonals(self, free: TensorVariable) -> TensorVariable:
        return free[self._diagonals] - self._log_lengths(pt.sinh(free))

    def deviation(self) -> TensorVariable:
        value = as_tensor(self.value)
        ratios = value * pt.exp(-value[self._diagonals])
        return pt.where(self._is_below, pt.arcsinh(ratios), value + self._log_lengths(ratios))

    def value_from(self, free: TensorVariable) -> TensorVariable:
        logs = self._log_diagonals(free)
        return pt.where(self._is_below, pt.exp(logs) * pt.sinh(free), logs)

    def log_jacobian(self, free: TensorVariable) -> TensorVariable:
        return (self._is_below * (self._log_diagonals(free) + pt.log(pt.cosh(free)))).sum()


def covariances_among(model: Model, values: list[Variable], start: Given) -> list[Covariance]:
    transforms = {v: type(model.rvs_to_transforms[model.values_to_rvs[v]]).__name__ for v in values}
    packed = [v for v in values if transforms[v] == "CholeskyCovPacked" and v.type.ndim == 1]
    return [Covariance(value, start[value].shape) for value in packed]
