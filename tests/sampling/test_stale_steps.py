"""A step that is used again follows its model, or is refused."""

import gc

import bambi
import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

from pymc_dmh import DirectionalMetropolis
from tests.support.montecarlo import assert_expectation, assert_follows
from tests.support.running import quick, sample


def test_pymcs_steps_follow_a_new_number_of_categories():
    with pm.Model():
        pm.Normal("x", pm.Categorical("c", pm.Data("p", np.ones(3) / 3)) / 10)
        step = DirectionalMetropolis()
        quick(step, draws=10, tune=10, cores=1)
        pm.set_data({"p": np.ones(6) / 6})
        draws = quick(step, tune=100, cores=1).posterior["c"]
    for level in range(6):
        assert_expectation(draws == level, 1 / 6)


@pytest.mark.parametrize("run", [sample, quick])
def test_terms_added_to_the_model_are_taken_up(run):
    with pm.Model():
        x, step = pm.Normal("x"), DirectionalMetropolis()
        run(step, draws=10, tune=10)
        pm.Normal("y", x, 1, observed=4.0)
        assert_follows(run(step).posterior["x"], stats.norm(2, 0.5**0.5))
        pm.Potential("tilt", 2 * x)
        assert_follows(run(step, cores=2).posterior["x"], stats.norm(3, 0.5**0.5))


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
