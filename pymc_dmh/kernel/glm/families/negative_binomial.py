"""Negative binomial counts, with η = logit p = log α − log μ: a binomial with α successes."""

import numpy as np
from scipy.special import gammaln

from pymc_dmh.base.jit import jit, keep_own_copies, vectorised
from pymc_dmh.base.unsupported import require
from pymc_dmh.kernel.elementary import log1p
from pymc_dmh.kernel.glm.family import Family, Summary, are_counts, each_row
from pymc_dmh.kernel.glm.logistic import logistic_parts
from pymc_dmh.kernel.glm.special import log_rising


def _summarise(y: np.ndarray) -> Summary:
    require(are_counts(y))
    # Γ(y + α) is needed only once for each distinct count.
    counts, times = np.unique(y[y > 0], return_counts=True)
    constants = np.concatenate([[-times @ gammaln(counts + 1)], counts, times])
    return Summary(y, each_row(1.0, y), constants)


@vectorised
def _rows(
    eta: np.ndarray, y: np.ndarray, weights: np.ndarray, scalars: np.ndarray, slopes: np.ndarray
) -> float:
    keep_own_copies()
    alpha, total, log_p = scalars[0], 0.0, 0.0
    for i in range(eta.size):
        successes = alpha * weights[i]
        e, linear, slope = logistic_parts(eta[i], successes, y[i])
        softplus = log1p(e)
        total += linear - (successes + y[i]) * softplus
        log_p += weights[i] * ((eta[i] if eta[i] < 0 else 0.0) - softplus)
        eta[i] = slope
    slopes[0] += log_p
    return total


@jit
def _rest(constants: np.ndarray, scalars: np.ndarray, slopes: np.ndarray) -> float:
    total, distinct = constants[0], constants.size // 2
    for k in range(1, 1 + distinct):
        value, slope = log_rising(scalars[0], constants[k])
        total += constants[distinct + k] * value
        slopes[0] += constants[distinct + k] * slope
    return total


FAMILIES = [Family("negative_binomial", ("scalar", "logit"), _summarise, _rows, _rest, "add")]
