"""Never silently wrong."""

import numpy as np
import pymc as pm
import pytest
from pymc.exceptions import SamplingError
from scipy import stats

from pymc_dmh import DirectionalMetropolis
from tests.support.montecarlo import assert_follows
from tests.support.running import sample


@pytest.mark.parametrize(("adapt", "seen"), [("auto", -5.0), ("none", 5.0)])
def test_a_start_that_the_data_rule_out_is_refused(adapt, seen):
    with pm.Model():
        pm.Normal("fine")
        pm.Uniform("seen", 0, pm.Exponential("upper", 1), observed=seen)
        with pytest.raises(SamplingError, match=r"not finite: the logp of seen is -inf\. Pass"):
            sample(DirectionalMetropolis(adapt=adapt))


def test_a_start_outside_the_support_is_refused(small_model):
    with small_model, pytest.raises(SamplingError, match="s starts outside its support"):
        sample(DirectionalMetropolis(), initvals={"s": -1.0})


def test_a_chain_that_never_moves_makes_pymc_warn(small_model, caplog):
    with small_model:
        step = DirectionalMetropolis(adapt="none", scale=1e3)
        # The step's own warning also reaches those whose trace hides the statistic from PyMC.
        with pytest.warns(UserWarning, match="was stuck"):
            idata = sample(step, draws=200, compute_convergence_checks=True)
    assert idata.sample_stats["diverging"].all()
    assert "divergences" in caplog.text


def funnel():
    v = pm.Normal("v", 0, 3)
    pm.Normal("x", 0, pm.math.exp(v / 2), shape=9)
    return "v", stats.norm(0, 3)


def centred_eight_schools():
    effects = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
    pm.Normal("y", theta, errors, observed=effects)
    edges = np.linspace(0, 100, 2001)
    heights = [
        stats.halfcauchy.pdf(tau, scale=5)
        * stats.multivariate_normal.pdf(effects, cov=25 + np.diag(errors**2 + tau**2))
        for tau in (edges[1:] + edges[:-1]) / 2
    ]
    return "tau", stats.rv_histogram((heights, edges), density=True)


@pytest.mark.parametrize("define", [funnel, centred_eight_schools])
@pytest.mark.any_pymc
def test_a_funnel_left_as_written_is_right_or_flagged(define):
    with pm.Model():
        name, marginal = define()
        step = DirectionalMetropolis(reparameterize=False)
        for seed in range(2):
            idata = sample(step, random_seed=seed)
            if not idata.sample_stats["diverging"].any():
                assert_follows(idata.posterior[name], marginal)
