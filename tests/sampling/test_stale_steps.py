"""A step that is used again follows its model, or is refused."""

import gc

import bambi
import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.model.transform import optimization
from scipy import stats

from pymc_dmh import DirectionalMetropolis
from tests.support.montecarlo import assert_expectation, assert_follows
from tests.support.running import PYMC_6, assert_same_draws, pymcs_sample, quick


def test_pymcs_steps_follow_a_new_number_of_categories():
    with pm.Model():
        pm.Normal("x", pm.Categorical("c", pm.Data("p", np.ones(3) / 3)) / 10)
        step = DirectionalMetropolis()
        quick(step, draws=10, tune=10, cores=1)
        pm.set_data({"p": np.ones(6) / 6})
        draws = quick(step, tune=100, cores=1).posterior["c"]
    for level in range(6):
        assert_expectation(draws == level, 1 / 6)


@pytest.mark.parametrize("run", [pymcs_sample, quick])
def test_terms_added_to_the_model_are_taken_up(run):
    with pm.Model():
        x, step = pm.Normal("x"), DirectionalMetropolis()
        run(step, draws=10, tune=10)
        pm.Normal("y", x, 1, observed=4.0)
        assert_follows(run(step).posterior["x"], stats.norm(2, 0.5**0.5))
        pm.Potential("tilt", 2 * x)
        assert_follows(run(step, cores=2).posterior["x"], stats.norm(3, 0.5**0.5))


def power_law():
    """Compiled, its gradient is NaN where x is 0."""
    with pm.Model() as model:
        x, group = pm.Data("x", np.linspace(0.5, 2, 24)), pm.Data("group", np.arange(24) % 4)
        curve = (pm.HalfNormal("k") * x) ** pm.Beta("p", 2, 2)
        effects = pm.Normal("e", 0, pm.HalfNormal("s"), shape=4)
        pm.Normal("y", curve + effects[group], 0.3, observed=pm.Data("seen", np.ones(24)))
    zeros = np.where(np.arange(24) % 5, x.get_value(), 0.0)
    return model, [{"x": x.get_value()}, {"x": zeros}, {"seen": np.arange(24) / 20}]


def exposed_counts():
    """Its data decide whether the likelihood is a GLM's, and which scale each effect meets."""
    rows = np.arange(24)
    with pm.Model() as model:
        scales = pm.HalfNormal("scales", shape=2)[pm.Data("kind", rows % 4 // 2)]
        eta = pm.Normal("a") + scales * pm.Normal("z", shape=4)[pm.Data("group", rows % 4)]
        rate = pm.Data("exposure", np.ones(24)) * pm.math.exp(eta)
        pm.Poisson("y", rate, observed=rows % 3)
    changes = [{"exposure": np.ones(24)}, {"exposure": (rows > 0) * 1.0}]
    return model, [*changes, *({"kind": kind} for kind in (rows % 4 // 2, rows % 2, rows // 12))]


@pytest.mark.any_pymc
@pytest.mark.parametrize(
    ("define", "tape"), [(power_law, True), (power_law, False), (exposed_counts, True)]
)
def test_a_fit_depends_on_no_earlier_data(define, tape):
    model, changes = define()
    rng, short = np.random.default_rng(0), {"draws": 10, "tune": 20, "chains": 2}
    with model:
        step = DirectionalMetropolis(tape=tape)
        for k in [0, 1, 0, *rng.integers(len(changes), size=6 if tape else 0)]:
            pm.set_data(changes[k])
            fresh = quick(DirectionalMetropolis(tape=tape), **short)
            for run in rng.permutation([quick, pymcs_sample]):
                again = run(step, **short)
                for name in ("lp", "n_steps"):
                    np.testing.assert_array_equal(
                        again.sample_stats[name], fresh.sample_stats[name]
                    )
            assert_same_draws(quick(step, **short), fresh)


def test_the_default_tune_follows_the_size_of_the_model():
    with pm.Model():
        pm.Normal("x", pm.Data("mean", np.zeros(3)))
        step = DirectionalMetropolis()
        for size, tune in [(3, 350), (300, 1000), (3, 350)]:
            pm.set_data({"mean": np.zeros(size)})
            assert step.default_tune_steps == tune
            for run in [pymcs_sample] * PYMC_6 + [quick]:
                assert run(step, draws=5, tune=None, chains=1).posterior.tuning_steps == tune


@pytest.mark.parametrize("rows", [4, 4000])
@pytest.mark.parametrize("likelihood", [pm.Normal, pm.Logistic])
def test_new_data_may_hold_a_nan_that_the_model_guards(rows, likelihood, tmp_path):
    with pm.Model():
        x = pm.Data("x", np.ones(rows))
        guarded = pm.math.where(pt.isnan(x), 0, x)
        likelihood("y", pm.Deterministic("mean", pm.Normal("b") * guarded), observed=np.ones(rows))
        step, short = DirectionalMetropolis(), {"draws": 20, "tune": 20}
        pm.set_data({"x": np.arange(rows) % 2 * 1.0})
        expected = quick(step, **short)
        pm.set_data({"x": np.where(np.arange(rows) % 2, 1.0, np.nan)})
        for again in (quick(step, checkpoint=tmp_path, **short), quick(None, **short)):
            np.testing.assert_allclose(again.posterior["b"], expected.posterior["b"])


@pytest.mark.skipif(not hasattr(optimization, "freeze_model"), reason="new in PyMC 6.5")
@pytest.mark.parametrize("run", [pymcs_sample, quick])
def test_a_frozen_model_is_sampled_and_follows_its_data(run):
    with pm.Model() as model:
        effects = pm.Normal("e", pm.Normal("m"), pm.Data("scale", 1.0), shape=3)
        pm.Normal("y", effects, observed=pm.Data("seen", np.zeros(3)))
    with optimization.freeze_model(model):
        step = DirectionalMetropolis()
        for seen in (0.0, 5.0):
            pm.set_data({"seen": np.full(3, seen)})
            assert_follows(run(step).posterior["m"], stats.norm(0.6 * seen, 0.4**0.5))
    assert "reparameterized effects e" in repr(step)


def test_a_step_is_refused_in_the_context_of_another_model(small_model, mixture_model):
    step = DirectionalMetropolis(model=small_model)
    with mixture_model:
        with pytest.raises(ValueError, match="another model than the one in the context"):
            quick(step)
        assert "s" in quick(step, model=small_model, draws=10).posterior


def bambi_model():
    rng = np.random.default_rng(0)
    x = rng.normal(50, 1, 60)
    return bambi.Model("y ~ x", pd.DataFrame({"x": x, "y": rng.normal(0.7 + 2 * x, 0.001)}))


@pytest.mark.parametrize("blocked", [True, False])
def test_a_step_keeps_its_bambi_model(blocked):
    step = DirectionalMetropolis(model=bambi_model(), blocked=blocked)
    gc.collect()
    intercept = quick(step, draws=100, tune=100, cores=1).posterior["Intercept"]
    assert abs(intercept.mean() - 0.7) < 4 * intercept.std() < 0.1


def test_a_step_is_refused_once_its_bambi_model_has_changed_or_is_gone():
    step = DirectionalMetropolis(model=(model := bambi_model()))
    with pytest.raises(ValueError, match="pickled without its Bambi model"):
        quick(cloudpickle.loads(cloudpickle.dumps(step)))
    model.set_priors({"x": bambi.Prior("Normal", mu=0, sigma=0.1)})
    for _ in range(2):
        with pytest.raises(ValueError, match="Bambi model has changed"):
            quick(step)
        model.build()
