"""A checkpoint refuses a model that has changed in any part, and accepts its own."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError

from pymc_dmh import DirectionalMetropolis
from pymc_dmh.sampling.checkpoint import identity
from tests.sampling.test_sample import black_box
from tests.support.running import assert_same_draws, quick

RUN = {"draws": 60, "tune": 30, "chains": 1}
OPTIONS = {"compile_kwargs": {"mode": "FAST_COMPILE"}}


def a_discrete_slope(changed):
    z = pm.Bernoulli("z", 0.3)
    pm.Normal("x", -(2 * z) if changed else 2 * z)
    return DirectionalMetropolis(**OPTIONS)


def a_narrower_bound(changed):
    pm.Potential("wall", pt.switch(pm.Normal("x", 0, 2) < (1.5 if changed else 5), 0, -np.inf))
    return DirectionalMetropolis(**OPTIONS)


def a_wider_bound(changed):
    pm.Potential("wall", pt.switch(pm.Normal("x", 0, 9) < (6 if changed else 5), 0, -np.inf))
    return DirectionalMetropolis(**OPTIONS)


def a_predictor_of_a_later_step(changed):
    x = np.linspace(-1, 2, 5)
    pm.Normal("y", pm.Normal("a") + pm.Normal("b") * (x[::-1] if changed else x), observed=x)
    return DirectionalMetropolis(blocked=False, **OPTIONS)


def a_prior_beside_much_data(changed):
    y = np.random.default_rng(0).normal(0, 10, 100_000).astype("f4")
    with pytensor.config.change_flags(floatX="float32"):
        pm.Normal("y", (pm.Laplace if changed else pm.Normal)("a", 0, 1), 1, observed=y)
        return DirectionalMetropolis(**OPTIONS)


def assert_refused(define, folder, after_first=lambda: None):
    def run(changed):
        with pm.Model():
            quick(define(changed), checkpoint=folder, **RUN)

    run(False)
    after_first()
    run(False)
    with pytest.raises(ValueError, match="differs in its model"):
        run(True)


SHOWN_BY_DRAWS = [a_discrete_slope, a_narrower_bound, a_predictor_of_a_later_step]


@pytest.mark.parametrize("define", [*SHOWN_BY_DRAWS, a_wider_bound, a_prior_beside_much_data])
def test_a_changed_model_is_refused(define, tmp_path):
    assert_refused(define, tmp_path)


@pytest.mark.parametrize("define", SHOWN_BY_DRAWS)
def test_the_stored_draws_alone_show_a_change_as_they_must_for_format_1(
    define, tmp_path, monkeypatch
):
    monkeypatch.setattr(identity, "_probes_agree", lambda *_: True)
    assert_refused(define, tmp_path)


def test_the_terms_show_a_change_after_an_upgrade(tmp_path, monkeypatch):
    assert_refused(
        a_prior_beside_much_data, tmp_path, lambda: monkeypatch.setattr(pm, "__version__", "99")
    )


def test_a_solver_with_a_little_noise_goes_on(tmp_path):
    rng = np.random.default_rng(0)
    step = DirectionalMetropolis(model=black_box(lambda x: rng.normal(-x @ x / 2, 1e-4)))
    first, second = (quick(step, checkpoint=tmp_path, **RUN | {"draws": n}) for n in (30, 60))
    np.testing.assert_array_equal(first.posterior["x"], second.posterior["x"][:, :30])


def test_a_run_that_failed_before_any_draw_leaves_nothing_to_refuse(tmp_path):
    with pm.Model():
        pm.Poisson("y", pm.Exponential("rate"), observed=pm.Data("counts", [2, -1]))
        with pytest.raises(SamplingError):
            quick(None, checkpoint=tmp_path, **RUN | {"chains": 2, "random_seed": None})
        pm.set_data({"counts": [2, 1]})
        for _ in range(2):
            assert_same_draws(quick(None, checkpoint=tmp_path, **RUN), quick(None, **RUN))
