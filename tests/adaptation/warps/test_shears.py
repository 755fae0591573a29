"""Scales whose variances the data fix only as a sum."""

import numpy as np
import pymc as pm
import pytest

from pymc_dmh import DirectionalMetropolis
from tests.support.montecarlo import assert_follows, marginals_on
from tests.support.priors import trading_off
from tests.support.running import advance, quick

pytestmark = pytest.mark.any_pymc

ARMS = (0.002, 0.01, 0.05, 0.95)


def tuned_shear(model):
    step = DirectionalMetropolis(model=model, rng=1)
    advance(step, model.initial_point(), 170)
    shear = step._sampler._chain.density.warps.shear
    return dict(zip(step._sampler.layout.names_at(shear.members), shear.powers, strict=True))


def test_only_scales_that_trade_off_are_sheared():
    assert tuned_shear(trading_off(np.r_[0:100, 0:4])[0]) == {"tau": 2, "sigma": 2}
    assert not tuned_shear(trading_off(np.arange(300) % 30)[0])
    with pm.Model() as model:
        effects = pm.Normal("u", 0, tau=pm.Gamma("precision", 1, 0.3), shape=100)
        y = np.random.default_rng(0).normal(0, 1.4, 100)
        pm.Normal("y", effects, pm.Exponential("variance", 0.3) ** 0.5, observed=y)
    assert tuned_shear(model) == {"precision": -1, "variance": 1}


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
