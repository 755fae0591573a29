"""Gamma responses with one shape α, and η = log scale = log μ − log α."""

import math

import numpy as np

from pymc_dmh.base.jit import jit, keep_own_copies, vectorised
from pymc_dmh.base.unsupported import require
from pymc_dmh.kernel.elementary import exp
from pymc_dmh.kernel.glm.family import Family, Summary, each_row
from pymc_dmh.kernel.glm.special import digamma


def _summarise(y: np.ndarray) -> Summary:
    require(y > 0)
    return Summary(y, each_row(1.0, y), np.array([y.size, np.log(y).sum()]))


@vectorised
def _rows(
    eta: np.ndarray, y: np.ndarray, weights: np.ndarray, scalars: np.ndarray, slopes: np.ndarray
) -> float:
    keep_own_copies()
    alpha, ratios, log_scales = scalars[0], 0.0, 0.0
    for i in range(eta.size):
        ratio = y[i] * exp(-eta[i])
        ratios += ratio
        log_scales += weights[i] * eta[i]
        eta[i] = ratio - alpha * weights[i]
    slopes[0] -= log_scales
    return -alpha * log_scales - ratios


@jit
def _rest(constants: np.ndarray, scalars: np.ndarray, slopes: np.ndarray) -> float:
    count, log_y, alpha = constants[0], constants[1], scalars[0]
    slopes[0] += log_y - count * digamma(alpha)
    return (alpha - 1) * log_y - count * math.lgamma(alpha)


FAMILIES = [Family("gamma", ("scalar", "log"), _summarise, _rows, _rest, "add")]
