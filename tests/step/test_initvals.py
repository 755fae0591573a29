"""A start that the user gave stands, unless its mass is negligible."""

import numpy as np
import pymc as pm
import pytest

from pymc_dmh import DirectionalMetropolis, as_default
from tests.support.running import advance, quick, sample

STARTS = [0.0, 0.0, 0.1, 0.1]
RUN = {"draws": 5, "tune": 20, "chains": 4, "compute_convergence_checks": False}


def two_modes(has_effects=False, **kwargs):
    """The first is at PyMC's default start, so only the call can tell that a user chose it."""
    with pm.Model() as model:
        x, weights = pm.Flat("x", **kwargs), pm.Data("weights", [0.5, 0.5])
        modes = pm.NormalMixture.dist(weights, [0, 0.1], sigma=[0.003, 0.006])
        pm.Potential("modes", pm.logp(modes, x))
        if has_effects:
            pm.Normal("e", 0, pm.HalfNormal("s"), shape=3)
    return model


@pytest.fixture(scope="module")
def model():
    return two_modes()


def modes_of(idata):
    return np.round(idata.posterior["x"].values.mean(axis=1), 1).tolist()


@pytest.mark.parametrize("has_effects", [False, True])
@pytest.mark.any_pymc
def test_chains_stay_in_the_modes_that_they_were_started_in(has_effects):
    step = DirectionalMetropolis(model=two_modes(has_effects))
    for seed in range(20):
        # Off the very top, where a first step would be long.
        initvals = [{"x": x + 0.002 * (seed % 2)} for x in STARTS]
        assert modes_of(quick(step, initvals=initvals, random_seed=seed, **RUN)) == STARTS


@pytest.mark.parametrize(("cores", "method"), [(1, None), (2, "fork"), (2, "spawn")])
def test_so_they_do_in_pm_sample(model, cores, method):
    run = RUN | {"chains": 3 if method == "spawn" else 12, "initvals": {"x": 0.0}}
    with model:
        step = DirectionalMetropolis()
        idata = sample(step, cores=cores, mp_ctx=method, **run)
    assert set(modes_of(idata)) == {0.0}
    np.testing.assert_array_equal(idata.posterior["x"], quick(step, **run).posterior["x"])


def test_chains_with_no_start_given_still_spread(model):
    with model:
        assert set(modes_of(sample(DirectionalMetropolis(), **RUN | {"chains": 12}))) == {0.0, 0.1}


def test_a_start_in_the_model_or_in_a_direct_call_is_given_too(model):
    step = DirectionalMetropolis(model=two_modes(initval=0.0))
    assert set(modes_of(quick(step, **RUN | {"chains": 12}))) == {0.0}
    step = DirectionalMetropolis(model=model)
    for seed in range(12):
        step.set_rng(seed)
        assert abs(advance(step, {"x": np.array(0.1)}, 5)[0][-1]["x"] - 0.1) < 0.05


@pytest.mark.any_pymc
def test_a_start_of_negligible_mass_is_left():
    with two_modes():
        pm.set_data({"weights": [1e-12, 1 - 1e-12]})
        assert set(modes_of(quick(DirectionalMetropolis(), initvals={"x": 0.0}, **RUN))) == {0.1}


@pytest.mark.parametrize("cores", [1, 2])
def test_a_start_for_one_chain_alone_stands_under_as_default(cores):
    with pm.Model(), as_default():
        pm.NormalMixture("x", [0.5, 0.5], [-0.5, 0.5], sigma=0.01)
        run = RUN | {"chains": 2, "initvals": [{"x": 0.45}, None], "cores": cores}
        found = [modes_of(sample(None, random_seed=seed, **run)) for seed in range(12 // cores)]
    assert {first for first, _ in found} == {0.5}
    assert cores > 1 or {second for _, second in found} == {-0.5, 0.5}
