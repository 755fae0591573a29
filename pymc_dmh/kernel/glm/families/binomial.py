"""Bernoulli and binomial responses, with η = logit p."""

import math

import numpy as np
from scipy.special import gammaln

from pymc_dmh.base.jit import jit, keep_own_copies, vectorised
from pymc_dmh.base.unsupported import require
from pymc_dmh.kernel.elementary import log1p
from pymc_dmh.kernel.glm.family import Family, Summary, are_counts, each_row
from pymc_dmh.kernel.glm.logistic import logistic_parts


def _binomial(y: np.ndarray, trials: np.ndarray) -> Summary:
    failures = trials - y
    require(are_counts(y) & are_counts(failures))
    choices = gammaln(trials + 1) - gammaln(y + 1) - gammaln(failures + 1)
    return Summary(y, trials, np.array([choices.sum()]))


def _bernoulli(y: np.ndarray) -> Summary:
    require((y == 0) | (y == 1))
    return Summary(y, each_row(1.0, y), np.zeros(1))


@vectorised
def _rows(
    eta: np.ndarray,
    successes: np.ndarray,
    trials: np.ndarray,
    scalars: np.ndarray,
    slopes: np.ndarray,
) -> float:
    keep_own_copies()
    total, product, several = 0.0, 1.0, False
    for i in range(eta.size):
        several |= trials[i] != 1
    if several:
        for i in range(eta.size):
            e, linear, eta[i] = logistic_parts(eta[i], successes[i], trials[i] - successes[i])
            total += linear - trials[i] * log1p(e)
        return total
    # With one trial a row, one logarithm serves the block. Each factor is at most 2.
    for i in range(eta.size):
        e, linear, eta[i] = logistic_parts(eta[i], successes[i], trials[i] - successes[i])
        total += linear
        product *= 1 + e
    return total - math.log(product)


@jit
def _rest(constants: np.ndarray, scalars: np.ndarray, slopes: np.ndarray) -> float:
    return constants[0]


FAMILIES = [
    Family("bernoulli", ("logit",), _bernoulli, _rows, _rest, "add"),
    Family("binomial", ("data", "logit"), _binomial, _rows, _rest, "add"),
]
