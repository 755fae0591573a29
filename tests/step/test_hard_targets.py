"""Bad starts, bad scales, and regions where the model is not finite."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_dmh import DirectionalMetropolis
from tests.support.montecarlo import (
    assert_each_follows,
    assert_follows,
    assert_gaussian,
    assert_same_posterior,
    assert_small_posterior,
)
from tests.support.running import sample


@pytest.mark.any_pymc
def test_scales_eight_orders_apart():
    scales = np.array([1e-4, 1, 1e4])
    with pm.Model():
        pm.Normal("x", 1, scales)
        assert_gaussian(sample(DirectionalMetropolis()).posterior["x"], 1, np.diag(scales**2))


@pytest.mark.any_pymc
def test_correlation_near_one():
    covariance = np.array([[1, 0.999], [0.999, 1]])
    with pm.Model():
        x = pm.Flat("x", shape=2)
        pm.Potential("density", -x @ np.linalg.inv(covariance) @ x / 2)
        assert_gaussian(sample(DirectionalMetropolis()).posterior["x"], 0, covariance)


@pytest.mark.any_pymc
def test_duplicated_predictors():
    rng = np.random.default_rng(0)
    column = rng.normal(50, 10, 200)
    design, y = np.column_stack([np.ones(200), column, column]), rng.normal(2 * column)
    covariance = np.linalg.inv(np.eye(3) / 100 + design.T @ design)
    with pm.Model():
        pm.Normal("y", design @ pm.Normal("beta", 0, 10, shape=3), 1, observed=y)
        draws = sample(DirectionalMetropolis()).posterior["beta"]
    assert_gaussian(draws, covariance @ design.T @ y, covariance)


@pytest.mark.any_pymc
def test_a_laplace_started_at_100():
    with pm.Model():
        pm.Laplace("x", 0, 1)
        idata = sample(DirectionalMetropolis(), initvals={"x": 100.0})
    assert_follows(idata.posterior["x"], stats.laplace())


@pytest.mark.any_pymc
def test_a_poisson_glm_on_an_unscaled_predictor_started_at_10():
    rng = np.random.default_rng(0)
    age = rng.uniform(20, 60, 100)
    counts = rng.poisson(np.exp(0.5 + 0.03 * age))
    with pm.Model():
        beta = pm.Flat("beta", shape=2)
        pm.Poisson("y", pm.math.exp(beta[0] + beta[1] * age), observed=counts)
        draws = sample(DirectionalMetropolis(), initvals={"beta": [10.0, 10.0]}).posterior["beta"]
    # Given the slope, the total rate is Gamma; and the slope's marginal has a closed form.
    intercept, slope = np.moveaxis(draws.values, -1, 0)
    total = np.exp(intercept[..., None] + slope[..., None] * age).sum(axis=-1)
    assert_follows(total, stats.gamma(counts.sum()))
    edges = np.linspace(0, 0.06, 2001)
    grid = (edges[1:] + edges[:-1]) / 2
    logp = grid * (counts @ age) - counts.sum() * np.log(np.exp(np.outer(grid, age)).sum(axis=1))
    assert_follows(slope, stats.rv_histogram((np.exp(logp - logp.max()), edges), density=True))


@pytest.mark.parametrize("options", [{}, {"adapt": "none", "stretch": 2, "steps_per_draw": 10}])
def test_a_start_where_the_gradient_is_nan(options):
    with pm.Model():
        x = pm.Flat("x", shape=2)
        pm.Potential("cone", -pt.sqrt(x @ x))
        draws = sample(DirectionalMetropolis(**options)).posterior["x"]
    assert_follows(np.linalg.norm(draws, axis=-1), stats.gamma(2))


@pytest.mark.any_pymc
def test_a_flat_box_whose_gradient_is_always_zero():
    with pm.Model():
        pm.Uniform("x", 0, np.array([1.0, 100.0]), default_transform=None)
        idata = sample(DirectionalMetropolis())
    assert_each_follows(idata.posterior["x"], [stats.uniform(0, 1), stats.uniform(0, 100)])


@pytest.mark.any_pymc
def test_200_parameters_with_50_tuning_draws():
    scales = np.logspace(-1, 1, 200)
    with pm.Model():
        pm.Normal("x", 3, scales)
        white = (sample(DirectionalMetropolis(), tune=50).posterior["x"].values - 3) / scales
    assert_each_follows(white[..., ::20], [stats.norm()] * 10)
    assert_follows(np.sum(white**2, axis=-1), stats.chi2(200))


def test_no_tuning(small_model):
    with small_model:
        idata = sample(DirectionalMetropolis(), tune=0)
    assert_small_posterior(idata)
    assert (idata.sample_stats["scale"] == idata.sample_stats["scale"].isel(draw=0)).all()


@pytest.mark.parametrize("outside", [np.nan, -np.inf])
def test_proposals_where_logp_is_not_finite_are_rejected(outside):
    with pm.Model():
        x = pm.Normal("x", initval=1.0)
        pm.Potential("wall", pt.switch(x > 0, 0.0, pm.Data("outside", outside)))
        idata = sample(DirectionalMetropolis())
    assert_follows(idata.posterior["x"], stats.halfnorm())
    assert idata.sample_stats["scale"].min() > 0.1
    assert not idata.sample_stats["diverging"].any()


@pytest.mark.parametrize("options", [{}, {"tape": False}, {"gradient": "numeric"}], ids=str)
def test_a_region_where_only_the_gradient_is_nan_is_sampled(options):
    with pm.Model():
        x = pm.Normal("x")
        # Zero everywhere, but past 1 its gradient is 0 times infinity. On the tape, that is zero.
        pm.Potential("trap", pt.sqrt(pt.maximum(1 - x, 0)) * pm.Data("zero", 0.0))
        whole = sample(DirectionalMetropolis(**options))
    assert_follows(whole.posterior["x"], stats.norm())


def test_a_start_whose_logp_is_not_finite_is_searched_around():
    with pm.Model():
        pm.Uniform("seen", 0, pm.Pareto("upper", 3, 1), observed=50.0)
        draws = sample(DirectionalMetropolis()).posterior["upper"]
    assert_follows(draws, stats.pareto(4, scale=50))


def test_censored_weibull_times_whose_start_underflows():
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    times = np.minimum(np.exp(3 + 0.5 * x) * rng.weibull(2.5, 300), 25)
    with pm.Model():
        scale = pm.math.exp(pm.Normal("a", 0, 5) + pm.Normal("b", 0, 2) * x)
        lifetime = pm.Weibull.dist(pm.Gamma("shape", 2, 0.5), scale)
        pm.Censored("t", lifetime, lower=None, upper=25, observed=times)
        step = DirectionalMetropolis()
        searched = sample(step).posterior
        guided = sample(step, random_seed=2, initvals={"a": 3.0, "shape": 2.5}).posterior
    for name in ("a", "b", "shape"):
        assert_same_posterior(searched[name].values, guided[name].values)


@pytest.mark.filterwarnings("ignore:A chain of")
@pytest.mark.parametrize("size", [4, 55])
@pytest.mark.any_pymc
def test_a_start_in_the_corner_of_many_walls(size):
    with pm.Model():
        x = pm.Normal("x", shape=size)
        pm.Potential("walls", pt.switch((x >= 0).all(), 0.0, -np.inf))
        step = DirectionalMetropolis(steps_per_draw=50)
        draws = sample(step, tune=200, draws=500).posterior["x"].values
    assert (draws > 0).all()
    assert np.ptp(draws, axis=1).all()
    # So many walls leave a chain too slow for more than that.
    if size < 10:
        assert_each_follows(draws, [stats.halfnorm()] * size)


def test_a_proposal_at_which_linear_algebra_fails_is_rejected():
    y = np.array([0.5, -0.3, 0.2])
    with pm.Model():
        r = pm.Uniform("r", -1, 1)
        whitening = pt.linalg.inv(pt.linalg.cholesky((1 - r) * np.eye(3) + r))
        pm.Potential("y", pt.log(pt.diag(whitening)).sum() - ((whitening @ y) ** 2).sum() / 2)
        draws = sample(DirectionalMetropolis()).posterior["r"]
    edges = np.linspace(-0.5, 1, 1501)
    heights = [
        stats.multivariate_normal.pdf(y, cov=(1 - r) * np.eye(3) + r)
        for r in (edges[1:] + edges[:-1]) / 2
    ]
    assert_follows(draws, stats.rv_histogram((heights, edges), density=True))
