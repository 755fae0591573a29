"""A change of variables for what only looks like effects does no harm."""

import pickle

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_dmh import DirectionalMetropolis
from pymc_dmh.adaptation.effects.settings import best_setting
from tests.support.coordinates import assert_exact_map
from tests.support.montecarlo import assert_follows, assert_same_posterior, marginals_on
from tests.support.multilevel import eight_schools
from tests.support.running import advance, assert_same_draws, pymcs_sample, quick
from tests.support.targets import blocks_of

pytestmark = pytest.mark.filterwarnings("ignore:Data in", "ignore:A chain")


def thresholds():
    """Two blocks that multiply each other, so that no one curvature fits their likelihood."""
    rng, group = np.random.default_rng(0), np.repeat(np.arange(3), 400)
    dose = rng.geometric(0.3, group.size)
    chance = 1 / (1 + np.exp(np.array([0.7, 0.6, 0.4])[group] * (dose - 4 - 2 * group)))
    means, spreads = pm.Uniform("means", 0, [10, 60]), pm.Uniform("spreads", 0, [10, 60])
    slope = pm.Normal("slope", means[0], spreads[0], shape=3)
    midpoint = pm.Normal("midpoint", means[1], spreads[1], shape=3)
    logits = slope[group] * (midpoint[group] - dose)
    pm.Bernoulli("alive", logit_p=logits, observed=rng.random(group.size) < chance)


def curve():
    """Its imputed responses look like centred effects."""
    rng = np.random.default_rng(3)
    week = np.sort(rng.gamma(2.0, 5.5, 26))
    height = 5.0 - 2.0 * 0.88**week + rng.normal(0, 0.19, week.size)
    height[[1, 25]] = np.nan
    top, gap, keep = pm.Uniform("top", 0, 200), pm.Uniform("gap", 0, 200), pm.Uniform("keep", 0, 1)
    pm.Normal("height", top - gap * keep**week, pm.HalfNormal("noise", 1), observed=height)


@pytest.mark.any_pymc
@pytest.mark.parametrize(("define", "name"), [(curve, "noise"), (thresholds, "slope")])
def test_they_mix_as_well_as_they_do_as_written(define, name):
    with pm.Model():
        define()
        step = DirectionalMetropolis()
        assert blocks_of(step)
        fits = quick(step), quick(DirectionalMetropolis(reparameterize=False), random_seed=2)
    ours, plain = (fit.sample_stats["n_moves"].values for fit in fits)
    assert np.median(ours) < np.median(plain)
    assert_same_posterior(
        *(fit.posterior[name].values.reshape(4, 1000, -1)[..., 0] for fit in fits)
    )


@pytest.mark.any_pymc
def test_the_outcome_does_not_depend_on_how_the_chain_is_run(tmp_path):
    with pm.Model() as model:
        thresholds()
        step, run = DirectionalMetropolis(), {"draws": 20, "tune": 200, "chains": 2}
        run |= {"var_names": ["slope", "midpoint"]}
        expected = quick(step, checkpoint=tmp_path, **run)
        assert_same_draws(pymcs_sample(step, **run), expected)
        assert_same_draws(pymcs_sample(DirectionalMetropolis(), cores=2, **run), expected)
        longer = run | {"draws": 40}
        assert_same_draws(quick(None, checkpoint=tmp_path, **longer), quick(step, **longer))
    step.set_rng(1)
    point = advance(step, model.initial_point(), 70)[0][-1]
    other = DirectionalMetropolis(model=model)
    other.sampling_state = pickle.loads(pickle.dumps(step.sampling_state))
    np.testing.assert_equal(advance(other, point, 120), advance(step, point, 120))


@pytest.mark.any_pymc
def test_a_funnel_beside_them_keeps_its_change_of_variables():
    with pm.Model():
        curve()
        pm.Normal("neck", 0, pm.math.exp(pm.Normal("v", 0, 3) / 2), shape=9)
        draws = quick(DirectionalMetropolis()).posterior
    assert_follows(draws["v"], stats.norm(0, 3), 1000, tails=(0.01, 0.99))


@pytest.mark.any_pymc
def test_a_block_whose_map_bends_the_posterior_is_left_as_written():
    """A quadratic with the wrong centre is as harmful as a likelihood that has none."""
    step = DirectionalMetropolis(model=eight_schools(False), rng=1)
    advance(step, step._sampler.model.initial_point(), 300)
    chain = step._sampler._chain
    points, effects = chain.density.inside(chain.adapter.tuning.points), chain.effects
    assert not best_setting(effects, points).size
    right = effects.fit
    effects.fit = right._replace(curvature=1e3 * right.curvature, centre=right.centre + 30)
    assert np.isin(effects.effects.order, best_setting(effects, effects.translated(points))).all()


@pytest.mark.any_pymc
def test_a_few_effects_around_a_bounded_mean():
    with pm.Model():
        mean = pm.Uniform("mean", 0, 10)
        effects = pm.Normal("u", mean, pm.HalfNormal("tau", 3), shape=3)
        pm.Normal("y", effects, 0.3, observed=[0.5, 1.0, 3.0])
        step = DirectionalMetropolis()
    assert blocks_of(step) == {"u": "centred on a bounded mean"}
    assert_exact_map(step)
    edges = np.linspace(0, 10, 801), np.linspace(0, 15, 801)
    mean, tau = np.meshgrid(*((edge[1:] + edge[:-1]) / 2 for edge in edges), indexing="ij")
    logp = sum(stats.norm.logpdf(y, mean, np.hypot(tau, 0.3)) for y in (0.5, 1.0, 3.0))
    draws = quick(step).posterior
    for name, exact in zip(("mean", "tau"), marginals_on(edges, logp - tau**2 / 18), strict=True):
        assert_follows(draws[name], exact, 1000, tails=(0.01, 0.99))
