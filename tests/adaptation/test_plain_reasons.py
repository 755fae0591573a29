"""Models that would be slow for a plain reason: a circle, a staircase or a minor mode."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_dmh import DirectionalMetropolis
from tests.support.montecarlo import assert_follows, marginals_on
from tests.support.ops import BlackBox
from tests.support.running import advance, assert_same_draws, pymcs_sample, quick

pytestmark = [pytest.mark.any_pymc, pytest.mark.filterwarnings("error:The posterior of")]

TAILS = (0.01, 0.05, 0.95, 0.99)
TICKS = np.arange(60)
COUNTS = np.random.default_rng(0).poisson(np.where(np.c_[[22, 30, 37]] > TICKS, 3.0, 1.4))


@pytest.mark.parametrize("has_effects", [False, True])
def test_angles_mix_on_the_circle(has_effects):
    rng, site = np.random.default_rng(0), np.repeat(np.arange(4), [40, 6, 2, 1])
    y = rng.vonmises(np.pi, 2.0, site.size)
    with pm.Model():
        pm.VonMises("y", pm.VonMises("mu", 0, 0.1, shape=4)[site], 2.0, observed=y)
        if has_effects:
            effects = pm.Normal("u", 0, pm.HalfNormal("tau"), shape=4)
            pm.Normal("other", effects, observed=np.ones(4))
        idata = quick(DirectionalMetropolis())
    assert idata.sample_stats["n_moves"].max() < 40
    for k, pull in enumerate(0.1 + 2 * np.exp(1j * y) @ (site[:, None] == np.arange(4))):
        turned = np.angle(np.exp(1j * idata.posterior["mu"].values[..., k]) / pull)
        assert_follows(turned, stats.vonmises(abs(pull)), 1000, TAILS)


def change_points():
    with pm.Model() as model:
        early, change = pm.Exponential("early", 0.5), pm.Uniform("change", 10, 50, shape=3)
        pm.Poisson("y", pt.switch(change[:, None] > TICKS, early, 1.4), observed=COUNTS)
    return model


def test_change_points_follow_their_exact_posterior():
    edges = np.linspace(1.5, 5, 701), np.arange(10, 51)
    early = (edges[0][1:] + edges[0][:-1])[:, None, None] / 2
    rates = np.where(edges[1][1:, None] > TICKS, early, 1.4)
    fits = stats.poisson.logpmf(COUNTS[:, None, None], rates).sum(axis=-1)
    others = special.logsumexp(fits[1:], axis=-1).sum(axis=0)[:, None]
    exact = marginals_on(edges, fits[0] + others - 0.5 * early[..., 0])
    idata = quick(DirectionalMetropolis(model=change_points()))
    assert_follows(idata.posterior["early"], exact[0], 1000, TAILS)
    assert_follows(idata.posterior["change"][..., 0], exact[1], 1000, TAILS)
    assert not idata.sample_stats["diverging"].any()


def test_a_chain_with_steps_is_stored_and_does_not_depend_on_who_runs_it():
    with change_points() as model:
        first, second = (DirectionalMetropolis(rng=1) for _ in range(2))
        point = advance(first, model.initial_point(), 90)[0][-1]
        second.sampling_state = saved = first.sampling_state
        assert sorted(saved.chain["adapter.steps.places"]) == [1, 2, 3]
        np.testing.assert_equal(advance(second, point, 80), advance(first, point, 80))
        run = {"draws": 30, "tune": 100, "chains": 2, "var_names": ["early"]}
        assert_same_draws(quick(first, **run), pymcs_sample(second, **run))


def test_a_kink_or_a_wall_is_no_step():
    with pm.Model() as model:
        x = pm.Laplace("x", 0, 1, shape=2)
        pm.Normal("y", x[0] ** 2 + x[1], 0.05, observed=1.0)
        pm.Gamma("rate", 0.01, 0.01)
        pm.Potential("wall", pt.switch(x[0] > -0.5, 0, -np.inf))
        step = DirectionalMetropolis(reparameterize=False, rng=1)
    advance(step, model.initial_point(), 170)
    assert step._sampler._chain.adapter.tuning.mixing_time > 20
    assert not step.sampling_state.chain["adapter.steps.places"].size


def mirror_image(first):
    rng = np.random.default_rng(13)
    y = np.outer(rng.normal(size=100), [0.7, 0.95, 0.6, 0.5])
    y += [0.7, 0.8, 0.8, 0.85] * rng.normal(size=(100, 4))
    with pm.Model() as model:
        loadings = pt.concatenate([first("first")[None], pm.Normal("others", shape=3)])
        noise = pm.TruncatedNormal("noise", lower=0.4, shape=4)
        pm.Normal("y", pt.outer(pm.Normal("score", shape=100), loadings), noise, observed=y)
    return model


def signs_after_the_start(model):
    step = DirectionalMetropolis(model=model)
    idata = quick(step, draws=1, tune=1, chains=24, compute_convergence_checks=False)
    return idata.posterior["others"].values[:, 0].sum(axis=-1) > 0


def test_no_chain_of_a_large_model_stays_in_a_minor_mode():
    assert signs_after_the_start(mirror_image(pm.HalfNormal)).all()


def test_but_chains_spread_over_modes_of_like_mass():
    signs = signs_after_the_start(mirror_image(pm.Normal))
    assert stats.binomtest(signs.sum(), signs.size).pvalue > 1e-4


def test_a_black_box_trusts_the_start_that_it_was_given():
    t, best = np.linspace(0, 20, 40), np.array([3.0, 0.6, 0.08, 1.0, 5.0])

    def curve(p):
        return p[0] * np.exp(-p[2] * t) * np.sin(p[1] * t + p[3]) + p[4]

    y = np.random.default_rng(0).normal(curve(best), 0.3)
    with pm.Model():
        p = pm.TruncatedNormal("p", best, 0.2 * best, lower=0, initval=best)
        pm.Potential("fit", BlackBox(lambda p: -np.sum((y - curve(p)) ** 2) / 0.18)(p))
        idata = quick(None, discard_tuned_samples=False)
    assert idata.warmup_sample_stats["n_steps"][:, 0].max() < 1000
    assert abs(idata.posterior["p"][..., 1] - 0.6).max() < 0.1
