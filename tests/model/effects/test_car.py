import numpy as np
import pymc as pm
import pytest
from scipy import sparse, stats

from pymc_dmh import DirectionalMetropolis
from tests.support.coordinates import assert_exact_map
from tests.support.montecarlo import assert_follows, marginals_on
from tests.support.running import quick
from tests.support.targets import blocks_of

_at = np.indices((4, 4)).reshape(2, -1).T
BESIDE = (np.abs(_at[:, None] - _at).sum(-1) == 1).astype(int)
Y = np.random.default_rng(0).normal(0.2 * _at.sum(1) - 0.6)


def step_on(neighbours):
    with pm.Model():
        field = pm.CAR("u", np.zeros(16), neighbours, pm.Uniform("alpha"), pm.Gamma("tau", 1, 0.1))
        pm.Normal("y", field, observed=Y)
        return DirectionalMetropolis()


@pytest.mark.parametrize("neighbours", [BESIDE, sparse.csr_matrix(BESIDE)], ids=["dense", "sparse"])
def test_it_is_recognised_and_mapped_exactly(neighbours):
    step = step_on(neighbours)
    assert blocks_of(step) == {"u": "conditional autoregression"}
    assert_exact_map(step)


@pytest.mark.any_pymc
def test_its_scales_follow_quadrature():
    edges = np.linspace(0, 1, 301), np.linspace(-4, 5, 201)
    alpha, log_tau = np.meshgrid(*((edge[1:] + edge[:-1]) / 2 for edge in edges), indexing="ij")
    shape = np.linalg.inv(np.diag(BESIDE.sum(0)) - alpha[:, :1, None, None] * BESIDE)
    covariance = shape * np.exp(-log_tau)[..., None, None] + np.eye(16)
    fit = np.linalg.slogdet(covariance)[1] + np.linalg.solve(covariance, Y) @ Y
    exact = marginals_on(edges, stats.expon.logpdf(np.exp(log_tau), scale=10) + log_tau - fit / 2)
    draws = quick(step_on(BESIDE)).posterior
    assert_follows(draws["alpha"], exact[0], 1000, (0.01, 0.99))
    assert_follows(np.log(draws["tau"]), exact[1], 1000, (0.01, 0.99))
