"""Targets in plain NumPy, for tests of the sampler that need no PyMC model."""

import numpy as np
from scipy import stats

from pymc_dmh.adaptation.options import Options
from pymc_dmh.adaptation.posterior import Posterior
from pymc_dmh.chain.chain import Chain
from pymc_dmh.step import STEP_DEFAULTS


def banded(size, correlation):
    """Correlations ρ^|i−j|."""
    return correlation ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))


class Gaussian:
    pointer = None

    def __init__(self, covariance):
        self.size = len(covariance)
        self.covariance = covariance
        self._precision = np.linalg.inv(covariance)
        self._root = np.linalg.cholesky(covariance)

    def __call__(self, x, gradient):
        gradient[:] = -self._precision @ x
        return float(x @ gradient) / 2

    def from_normals(self, rows):
        return rows @ self._root.T

    def to_normals(self, rows):
        return rows @ np.linalg.inv(self._root).T


class LogGamma:
    """Independent logs of Gamma(2) variables, which are skewed to the left."""

    pointer = None
    marginal = stats.loggamma(2)

    def __init__(self, size):
        self.size = size

    def __call__(self, x, gradient):
        gradient[:] = 2 - np.exp(x)
        return float(np.sum(2 * x - np.exp(x)))

    def from_normals(self, rows):
        return self.marginal.ppf(stats.norm.cdf(rows))

    def to_normals(self, rows):
        return stats.norm.ppf(self.marginal.cdf(rows))


def options(**given):
    return Options(**{name: STEP_DEFAULTS[name] for name in Options.__annotations__} | given)


def new_chain(density, seed=0, work=0.0, **given):
    lacks_gradient = np.zeros(density.size, dtype=bool)
    chain = Chain(
        Posterior(density, lacks_gradient, work), options(**given), np.random.default_rng(seed)
    )
    chain.start(np.zeros(density.size))
    return chain


def one_draw(chain, tune):
    """The statistics of the next draw."""
    (stats,) = chain.draw(tune).stats
    return stats


def tuned(density, draws=300, seed=0, **options):
    chain = new_chain(density, seed, **options)
    for _ in range(draws):
        chain.draw(tune=True)
    return chain


def kept_draws(chain, count=1500):
    rows = [(one_draw(chain, tune=False), chain.walker.x) for _ in range(count)]
    return np.array([[x for _, x in rows]]), rows[-1][0]
