"""The change of variables is kept only where it pays."""

import pickle

import numpy as np
import pymc as pm
import pytest

from pymc_dmh import DirectionalMetropolis
from pymc_dmh.adaptation.mixing import Mixing
from pymc_dmh.chain import rivals
from tests.support.montecarlo import assert_follows, assert_same_posterior
from tests.support.multilevel import eight_schools, exact_tau
from tests.support.running import advance, assert_same_draws, quick, sample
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
def test_a_change_of_variables_that_does_harm_is_dropped(define, name):
    with pm.Model():
        define()
        step = DirectionalMetropolis()
        assert blocks_of(step)
        fits = quick(step), quick(DirectionalMetropolis(reparameterize=False), random_seed=2)
    ours, plain = (fit.sample_stats["n_moves"].values for fit in fits)
    # As written too, a rare chain ends its tuning in a slow tail and makes ten times the moves.
    assert np.median(ours) < 3 * np.median(plain)
    assert_same_posterior(
        *(fit.posterior[name].values.reshape(4, 1000, -1)[..., 0] for fit in fits)
    )


def test_the_outcome_does_not_depend_on_how_the_chain_is_run(tmp_path):
    with pm.Model() as model:
        thresholds()
        step, run = DirectionalMetropolis(), {"draws": 20, "tune": 200, "chains": 2}
        run |= {"var_names": ["slope", "midpoint"]}
        expected = quick(step, checkpoint=tmp_path, **run)
        assert_same_draws(sample(step, **run), expected)
        assert len(blocks_of(step)) < 2
        assert_same_draws(sample(DirectionalMetropolis(), cores=2, **run), expected)
        longer = run | {"draws": 40}
        assert_same_draws(quick(None, checkpoint=tmp_path, **longer), quick(step, **longer))
    step.set_rng(1)
    point = advance(step, model.initial_point(), 70)[0][-1]
    other = DirectionalMetropolis(model=model)
    other.sampling_state = pickle.loads(pickle.dumps(step.sampling_state))
    np.testing.assert_equal(advance(other, point, 120), advance(step, point, 120))


@pytest.mark.any_pymc
def test_a_block_that_pays_is_kept_beside_one_that_does_not():
    with pm.Model() as model:
        curve()
        pm.Normal("neck", 0, pm.math.exp(pm.Normal("v", 0, 3) / 2), shape=9)
    step, kept = DirectionalMetropolis(model=model), []
    for seed in range(20):
        step.set_rng(seed)
        advance(step, model.initial_point(), 330)
        kept.append(list(blocks_of(step)))
    # A trial is short, so about one chain in a hundred is misled.
    assert sum("neck" not in names for names in kept) <= 1
    assert ["neck"] in kept


@pytest.mark.any_pymc
def test_a_funnel_keeps_its_change_of_variables_even_if_it_is_tried(monkeypatch):
    step = DirectionalMetropolis(model=eight_schools(True))
    usual = quick(step, discard_tuned_samples=False)
    monkeypatch.setattr(rivals, "_SUSPECT", 0.0)
    tried = quick(step, discard_tuned_samples=False)
    before, after = (fit.warmup_sample_stats["n_steps"].sum() for fit in (usual, tried))
    assert after > 2 * before
    assert_follows(tried.posterior["tau"], exact_tau(), least_ess=1000)


@pytest.mark.any_pymc
def test_one_slow_window_does_not_cost_a_chain_its_change_of_variables(monkeypatch):
    def close_window(self, walker, draws):
        self.finish()
        if draws == 80 and self.tuning.problem.effects is not None:
            self.tuning.mixing_time = 1e4

    monkeypatch.setattr(Mixing, "close_window", close_window)
    model = eight_schools(False)
    step = DirectionalMetropolis(model=model)
    for seed in range(4):
        step.set_rng(seed)
        advance(step, model.initial_point(), 100)
        assert blocks_of(step)


@pytest.mark.any_pymc
def test_a_rival_that_hardly_moves_neither_wins_nor_speaks(caplog):
    """A horseshoe on collinear channels. As written, its moves are far cheaper and go nowhere."""
    rng, channels = np.random.default_rng(0), np.linspace(0, 1, 100)
    peaks = np.exp(-(((channels - rng.random((12, 1))) / 0.15) ** 2))
    amounts = rng.normal(size=(200, 12))
    spectra = rng.normal(size=(200, 1)) + 0.05 * amounts @ peaks
    with pm.Model() as model:
        scales = pm.HalfStudentT("tau", 2, 0.1) * pm.HalfCauchy("local", 1, shape=channels.size)
        slab = pm.InverseGamma("slab", 2, 8)
        shrunk = scales * pm.math.sqrt(slab / (slab + scales**2))
        mean = spectra @ (shrunk * pm.Normal("z", shape=channels.size))
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=rng.normal(amounts[:, 0], 0.02))
    step = DirectionalMetropolis(model=model)
    for seed in range(6):
        step.set_rng(seed)
        advance(step, model.initial_point(), 81)
        assert step._sampler._chain.rival_cost > 0, "no rival was tried"
        assert blocks_of(step)
    assert "mixing slowly" not in caplog.text
