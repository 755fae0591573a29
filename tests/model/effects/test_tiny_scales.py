"""Effects whose scale can be far smaller than their mean, or than what the data suggest."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_dmh import DirectionalMetropolis
from tests.support.montecarlo import assert_each_follows, assert_expectation, assert_follows
from tests.support.multilevel import EFFECTS, ERRORS
from tests.support.running import advance, quick
from tests.support.targets import blocks_of


def by_quadrature(edges, logp):
    logps = np.array([logp(middle) for middle in (edges[1:] + edges[:-1]) / 2])
    return stats.rv_histogram((np.exp(logps - logps.max()), edges), density=True)


@pytest.mark.parametrize("level", [0.0, 1e6])
@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.any_pymc
def test_eight_schools_with_much_of_the_scale_near_zero(centred, level):
    with pm.Model():
        mu, tau = pm.Normal("mu", pm.Data("level", level), 5), pm.Gamma("tau", 0.1, 0.1)
        if centred:
            theta = pm.Normal("theta", mu, tau, shape=8)
        else:
            theta = mu + tau * pm.Normal("z", shape=8)
        pm.Normal("y", theta, ERRORS, observed=level + EFFECTS)
        posterior = quick(DirectionalMetropolis(), draws=4000).posterior

    def logp(log_tau):
        covariance = 25 + np.diag(ERRORS**2 + np.exp(2 * log_tau))
        return 0.1 * (log_tau - np.exp(log_tau)) + stats.multivariate_normal.logpdf(
            EFFECTS, cov=covariance
        )

    exact = by_quadrature(np.linspace(-200, 6, 2061), logp)
    assert_follows(np.log(posterior["tau"]), exact, least_ess=1000)
    if not centred:
        tiny = posterior["z"].values[posterior["tau"].values < 1e-15]
        assert_each_follows(tiny[None], [stats.norm()] * 8, least_ess=50)


def test_an_hsgp_whose_spectral_density_underflows():
    rng = np.random.default_rng(0)
    x = np.linspace(-5, 5, 40)[:, None]
    y = rng.normal(0.2 * x[:, 0], 0.5)

    def basis_and_scales(length):
        gp = pm.gp.HSGP(m=[20], L=[15.0], cov_func=pm.gp.cov.ExpQuad(1, ls=length))
        return gp.prior_linearized(x)

    with pm.Model():
        basis, scales = basis_and_scales(pm.LogNormal("length", 1.5, 0.7))
        pm.Normal("y", basis @ (scales * pm.Normal("z", shape=20)), 0.5, observed=y)
        step = DirectionalMetropolis()
    assert blocks_of(step)
    length = pt.dscalar()
    basis, scales = basis_and_scales(length)
    design = pytensor.function([length], basis * scales, mode="FAST_COMPILE")

    def logp(log_length):
        scaled = design(np.exp(log_length))
        covariance = scaled @ scaled.T + np.eye(40) / 4
        return stats.norm.logpdf(log_length, 1.5, 0.7) + stats.multivariate_normal.logpdf(
            y, cov=covariance
        )

    draws = np.log(quick(step, draws=2000).posterior["length"])
    assert_follows(draws, by_quadrature(np.linspace(-2, 5, 701), logp))


@pytest.mark.any_pymc
def test_effects_that_a_discrete_variable_switches_off():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(30, 4))
    y = rng.normal(design[:, 0], 1)
    with pm.Model():
        k, z = pm.Categorical("k", np.ones(4) / 4), pm.Normal("z", shape=4)
        pm.Normal("y", design @ (z * (pm.HalfNormal("tau") * (pt.arange(4) <= k))), 1, observed=y)
        step = DirectionalMetropolis()
    assert not blocks_of(step)
    posterior = quick(step, draws=3000, cores=1).posterior
    is_off = posterior["k"].values < 3
    assert_follows(posterior["z"].values[..., 3][is_off][None], stats.norm())
    taus = np.linspace(0.005, 5, 500)
    masses = [
        sum(
            stats.halfnorm.pdf(tau)
            * stats.multivariate_normal.pdf(y, cov=np.eye(30) + tau**2 * part @ part.T)
            for tau in taus
        )
        for part in (design[:, : k + 1] for k in range(4))
    ]
    assert_expectation(posterior["k"] == 0, masses[0] / sum(masses), least_ess=100)


def test_a_small_change_by_another_step_is_seen_in_single_precision():
    y = np.random.default_rng(0).normal(size=20_000).astype("f4")
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        effects = pm.Normal("e", 0, pm.HalfNormal("s"), shape=2)
        pm.Normal("y", effects[np.arange(y.size) % 2], 1, observed=y)
        pm.Potential("tilt", pm.Bernoulli("on", 0.5).astype("float32") * np.float32(1.8))
        # Every move is rejected, so the reported logp is the one that the step started from.
        step = DirectionalMetropolis(scale=1e6, steps_per_draw=1, rng=1)
        point = advance(step, model.initial_point(), 2)[0][-1]
    assert blocks_of(step)
    off, on = (step.step(point | {"on": np.array(k)})[1][0]["lp"] for k in (0, 1))
    assert on - off == pytest.approx(1.8, abs=0.01)
