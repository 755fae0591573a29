"""Student-t responses with one ν, whose scale is a scalar σ times a known number for each row."""

import math

import numpy as np

from pymc_dmh.base.jit import jit, keep_own_copies, vectorised
from pymc_dmh.base.unsupported import require
from pymc_dmh.kernel.elementary import log1p
from pymc_dmh.kernel.glm.family import Family, Summary
from pymc_dmh.kernel.glm.special import log_rising


def _summarise(y: np.ndarray, scales: np.ndarray) -> Summary:
    require(scales > 0)
    return Summary(y, scales**-2.0, np.array([y.size, -np.log(scales).sum()]))


@vectorised
def _rows(
    eta: np.ndarray, y: np.ndarray, weights: np.ndarray, scalars: np.ndarray, slopes: np.ndarray
) -> float:
    keep_own_copies()
    nu, sigma, logs, shares = scalars[0], scalars[1], 0.0, 0.0
    precision = 1 / (nu * sigma * sigma)
    for i in range(eta.size):
        residual = y[i] - eta[i]
        pull = precision * weights[i] * residual
        logs += log1p(pull * residual)
        eta[i] = slope = (nu + 1) * pull / (1 + pull * residual)
        shares += slope * residual
    slopes[0] += (shares / nu - logs) / 2
    slopes[1] += shares / sigma
    return -(nu + 1) / 2 * logs


@jit
def _rest(constants: np.ndarray, scalars: np.ndarray, slopes: np.ndarray) -> float:
    count, nu, sigma = constants[0], scalars[0], scalars[1]
    value, slope = log_rising(nu / 2, 0.5)
    slopes[0] += count * (slope - 1 / nu) / 2
    slopes[1] -= count / sigma
    return constants[1] + count * (value - math.log(math.pi * nu) / 2 - math.log(sigma))


FAMILIES = [Family("t", ("scalar", "identity", "scale"), _summarise, _rows, _rest, None)]
