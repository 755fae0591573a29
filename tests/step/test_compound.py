"""Beside other steps, each time with the progress bar on."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_dmh import DirectionalMetropolis
from tests.support.montecarlo import assert_expectation, assert_follows, assert_gaussian
from tests.support.running import sample


class TwoNormals:
    @staticmethod
    def cdf(x):
        return 0.7 * stats.norm.cdf(x) + 0.3 * stats.norm.cdf(x - 2)


@pytest.mark.parametrize("cores", [1, 2])
def test_pymc_assigns_the_discrete_variables(mixture_model, cores):
    with mixture_model:
        idata = sample(DirectionalMetropolis(), draws=4000, cores=cores, progressbar=True)
    assert_expectation(idata.posterior["x"], 0.6)
    assert_expectation(idata.posterior["z"], 0.3)
    assert_follows(idata.posterior["x"], TwoNormals)
    assert not idata.sample_stats["diverging"].any()


def test_logp_is_refreshed_when_another_step_moves(mixture_model):
    # Every move is rejected, so the reported logp is the one that the step started from.
    step = DirectionalMetropolis(model=mixture_model, adapt="none", scale=1e6, rng=1)
    for z in (0, 1, 0):
        _, (draw_stats,) = step.step({"z": np.array(z), "x": np.array(0.5)})
        expected = stats.bernoulli(0.3).logpmf(z) + stats.norm(2 * z).logpdf(0.5)
        assert draw_stats["lp"] == pytest.approx(expected)


def test_imputed_counts():
    counts = np.ma.masked_equal([3, 5, -1, 4, 6, -1, 2], -1)
    with pm.Model(), warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.exceptions.ImputationWarning)
        pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=counts)
        idata = sample(DirectionalMetropolis(), draws=3000, progressbar=True)
    assert_follows(idata.posterior["rate"], stats.gamma(2 + 20, scale=1 / (1 + 5)))
    assert_expectation(idata.posterior["y_unobserved"][..., 0], 22 / 6)


@pytest.fixture(scope="module")
def chained_model():
    with pm.Model() as model:
        pm.Normal("b", pm.Normal("a"), 1, shape=2)
    return model


@pytest.mark.parametrize(
    "make_steps",
    [
        lambda a, b: DirectionalMetropolis([b]),
        lambda a, b: [pm.NUTS([b]), DirectionalMetropolis([a])],
        lambda a, b: [DirectionalMetropolis([b]), DirectionalMetropolis(a)],
        lambda a, b: DirectionalMetropolis(blocked=False),
        lambda a, b: [DirectionalMetropolis([b]), pm.Metropolis([a])],
    ],
    ids=["nuts-assigned", "nuts-given", "two-of-ours", "unblocked", "metropolis"],
)
def test_a_share_of_the_variables(chained_model, make_steps):
    with chained_model as model:
        idata = sample(
            make_steps(model["a"], model["b"]),
            draws=3000,
            tune=500,
            progressbar=True,
            compute_convergence_checks=True,
        )
    draws = np.dstack([idata.posterior["a"], idata.posterior["b"]])
    assert_gaussian(draws, 0, np.ones((3, 3)) + np.diag([0, 1, 1]))


def test_unblocked_steps_keep_their_options(chained_model):
    compound = DirectionalMetropolis(model=chained_model, blocked=False, stretch=2.5)
    assert [step.var_names for step in compound.methods] == [("a",), ("b",)]
    _, both = compound.step(chained_model.initial_point())
    assert [draw_stats["stretch"] for draw_stats in both] == [2.5, 2.5]
