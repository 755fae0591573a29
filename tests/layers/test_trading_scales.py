"""Scales whose variances the data fix only as a sum."""

import numpy as np
import pytest

from pymc_dmh import DirectionalMetropolis
from tests.support.montecarlo import assert_follows, marginals_on
from tests.support.priors import trading_off
from tests.support.running import quick

pytestmark = pytest.mark.any_pymc

ARMS = (0.002, 0.01, 0.05, 0.95)


@pytest.mark.parametrize("kind", ["rare repeats", "kinship"])
def test_the_ends_of_both_arms_have_the_mass_that_quadrature_gives(kind):
    rows = np.r_[0:100, 0:4] if kind == "rare repeats" else np.arange(60)
    root = (
        np.linalg.cholesky(np.kron(np.eye(12), (np.eye(5) + 1) / 2)) if kind == "kinship" else None
    )
    model, design, y = trading_off(rows, root)
    edges = [np.linspace(-20, 1.5, 1501)] * 2
    log_tau, log_sigma = np.meshgrid(*((edge[1:] + edge[:-1]) / 2 for edge in edges), indexing="ij")
    eigenvalues, vectors = np.linalg.eigh(design @ design.T)
    taus, sigmas, eigenvalues = np.exp(2 * log_tau), np.exp(2 * log_sigma), eigenvalues.round(9)
    logp = log_tau + log_sigma - (taus + sigmas) / 8
    for value in np.unique(eigenvalues):
        parts, variance = (y @ vectors)[eigenvalues == value], value * taus + sigmas
        logp -= (parts.size * np.log(variance) + parts @ parts / variance) / 2
    draws = quick(DirectionalMetropolis(model=model), draws=5000).posterior
    for name, exact in zip(("tau", "sigma"), marginals_on(edges, logp), strict=True):
        assert_follows(np.log(draws[name]), exact, 1000, tails=ARMS)
