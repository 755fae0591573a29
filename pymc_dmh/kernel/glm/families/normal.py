"""Normal responses, whose standard deviation is a scalar σ times a known number for each row."""

import math

import numpy as np

from pymc_dmh.base.jit import jit, keep_own_copies, vectorised
from pymc_dmh.base.unsupported import require
from pymc_dmh.kernel.glm.family import Family, Summary


def _summarise(y: np.ndarray, scales: np.ndarray) -> Summary:
    require(scales > 0)
    constant = -np.log(scales).sum() - y.size * math.log(2 * math.pi) / 2
    return Summary(y, scales**-2.0, np.array([y.size, constant]))


@vectorised
def _rows(
    eta: np.ndarray, y: np.ndarray, weights: np.ndarray, scalars: np.ndarray, slopes: np.ndarray
) -> float:
    keep_own_copies()
    precision, squares = 1 / (scalars[0] * scalars[0]), 0.0
    for i in range(eta.size):
        residual = y[i] - eta[i]
        eta[i] = slope = precision * weights[i] * residual
        squares += slope * residual
    slopes[0] += squares / scalars[0]
    return -squares / 2


@jit
def _rest(constants: np.ndarray, scalars: np.ndarray, slopes: np.ndarray) -> float:
    slopes[0] -= constants[0] / scalars[0]
    return constants[1] - constants[0] * math.log(scalars[0])


FAMILIES = [Family("normal", ("identity", "scale"), _summarise, _rows, _rest, "least squares")]
