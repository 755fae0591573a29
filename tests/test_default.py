"""`as_default`, under a stand-in for a library that makes its model inside `fit`."""

import logging

import numpy as np
import pymc as pm
import pytest
from pymc.model.fgraph import clone_model
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.sampling.mcmc import assign_step_methods
from pymc.step_methods.compound import Competence
from scipy import stats

from pymc_dmh import DirectionalMetropolis, as_default
from tests.support.montecarlo import assert_each_follows, assert_expectation
from tests.support.running import assert_same_draws, sample


def library_fit(prepare=clone_model, **kwargs):
    with pm.Model(coords={"side": ["left", "right"]}) as model:
        pm.Normal("y", pm.Normal("mean", dims="side"), 1, observed=pm.Data("seen", [2.0, -4.0]))
    with prepare(model):
        return sample(None, **kwargs)


def stretch_of(idata):
    """None if another step made the draws."""
    stats = idata.sample_stats
    return float(stats["stretch"][0, 0]) if "stretch" in stats else None


@pytest.mark.parametrize("prepare", [clone_model, freeze_dims_and_data])
def test_a_library_that_copies_its_model_gets_our_step(prepare):
    with as_default():
        idata = library_fit(prepare)
    assert stretch_of(idata)
    assert_each_follows(idata.posterior["mean"], [stats.norm(m, 0.5**0.5) for m in (1, -2)])


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_processes_give_the_same_draws(method):
    with as_default(stretch=1.2):
        found = library_fit(draws=30, tune=30, cores=2, mp_ctx=method)
        assert_same_draws(found, library_fit(draws=30, tune=30))
    assert stretch_of(found) == 1.2


@pytest.mark.parametrize(
    "for_nuts", [{"target_accept": 0.99}, {"nuts": {"target_accept": 0.99, "max_treedepth": 3}}]
)
def test_options_for_nuts_are_ignored_with_one_line(for_nuts, caplog):
    with as_default(), caplog.at_level(logging.INFO, "pymc"):
        assert_same_draws(*(library_fit(draws=30, tune=30, **given) for given in (for_nuts, {})))
    (line,) = [record.message for record in caplog.records if record.name == "pymc.dmh"]
    assert "ignoring target_accept" in line


def test_blocks_nest_and_leave_nothing_behind_even_after_an_error():
    before = list(pm.step_methods.STEP_METHODS)
    with as_default(stretch=2):
        with as_default(stretch=3):
            assert stretch_of(library_fit(draws=5, tune=5)) == 3
        with pytest.raises(KeyError), as_default(stretch=4):
            raise KeyError
        assert stretch_of(library_fit(draws=5, tune=5)) == 2
    assert before == pm.step_methods.STEP_METHODS


def test_an_explicit_step_wins(small_model):
    with small_model, as_default(stretch=2):
        assert stretch_of(sample(DirectionalMetropolis(stretch=3), draws=5, tune=5)) == 3
        assert stretch_of(sample(pm.Slice(), draws=5, tune=5)) is None


def test_discrete_variables_keep_pymcs_steps(mixture_model):
    with mixture_model, as_default():
        idata = sample(None, draws=3000, tune=200, target_accept=0.9)
    assert stretch_of(idata)
    assert_expectation(idata.posterior["z"], 0.3)
    assert_expectation(idata.posterior["x"], 0.6)


def test_a_step_made_for_one_distribution_keeps_it(small_model):
    class ForGammas(pm.Slice):
        @staticmethod
        def competence(var, has_grad):
            return Competence.IDEAL if var.name == "s" else Competence.INCOMPATIBLE

    with as_default():
        _, chosen = assign_step_methods(
            small_model, methods=[*pm.step_methods.STEP_METHODS, ForGammas]
        )
    assert [kind.__name__ for kind in chosen] == ["DirectionalMetropolis", "ForGammas"]


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"scale": -1}, "`scale`"),
        ({"metric": np.ones((2, 3))}, "`metric`"),
        ({"compile_kwargs": "NUMBA"}, "`compile_kwargs`"),
        ({"draws": 10}, "takes no draws"),
        ({"model": None}, "takes no model"),
    ],
)
def test_a_bad_option_is_refused_on_entry(options, named):
    before = list(pm.step_methods.STEP_METHODS)
    with pytest.raises((TypeError, ValueError), match=named), as_default(**options):
        pytest.fail("The block was entered.")
    assert before == pm.step_methods.STEP_METHODS


def test_pymc_refuses_an_external_nuts_in_the_words_that_the_manual_quotes():
    with as_default(), pytest.raises(ValueError, match=r"NUTS alone|requires all variables"):
        library_fit(nuts_sampler="nutpie")
