"""Poisson counts, with η = log μ."""

import numpy as np
from scipy.special import gammaln

from pymc_dmh.base.jit import jit, keep_own_copies, vectorised
from pymc_dmh.base.unsupported import require
from pymc_dmh.kernel.elementary import exp
from pymc_dmh.kernel.glm.family import Family, Summary, are_counts, each_row
from pymc_dmh.kernel.glm.logistic import times


def _summarise(y: np.ndarray) -> Summary:
    require(are_counts(y))
    return Summary(y, each_row(1.0, y), np.array([-gammaln(y + 1).sum()]))


@vectorised
def _rows(
    eta: np.ndarray, y: np.ndarray, weights: np.ndarray, scalars: np.ndarray, slopes: np.ndarray
) -> float:
    keep_own_copies()
    total = 0.0
    for i in range(eta.size):
        mean = weights[i] * exp(eta[i])
        total += times(y[i], eta[i]) - mean
        eta[i] = y[i] - mean
    return total


@jit
def _rest(constants: np.ndarray, scalars: np.ndarray, slopes: np.ndarray) -> float:
    return constants[0]


FAMILIES = [Family("poisson", ("log",), _summarise, _rows, _rest, "add")]
