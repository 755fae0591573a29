"""Deterministics: their types, how often they are computed, and a Ctrl-C among them."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_dmh import DirectionalMetropolis
from pymc_dmh.sampling import results, stopping
from tests.support.ops import BlackBox
from tests.support.running import quick


def with_deterministic(op):
    with pm.Model():
        pm.Deterministic("total", op(pm.Normal("x", shape=2)))
        return DirectionalMetropolis()


def assert_whole(idata, draws):
    assert idata.posterior["total"].shape == (4, draws)
    np.testing.assert_allclose(idata.posterior["total"], idata.posterior["x"].values.sum(axis=-1))


def test_each_is_computed_once_for_each_draw_that_is_kept():
    step = with_deterministic(op := BlackBox(np.sum))
    idata = quick(step, draws=20, tune=500, target_ess=400)
    assert op.calls == 4 * idata.posterior.sizes["draw"] > 4 * 40
    assert_whole(idata, op.calls // 4)


def test_complex_and_large_integer_values_are_exact():
    with pm.Model():
        x, k = pm.Normal("x"), pm.DiscreteUniform("k", 2**60, 2**60 + 3)
        pm.Deterministic("turn", pt.complex(x, 2 * x))
        pm.Deterministic("large", (x > 0) + np.int64(2**62))
        pm.Deterministic("small", (k - np.int64(2**60)).astype("float64"))
        run = {"draws": 50, "tune": 50, "cores": 1, "initvals": {"k": 2**60 + 1}}
        with pytest.warns(UserWarning, match="max_draws"):
            idata = quick(DirectionalMetropolis(), target_ess=10**4, max_draws=50, **run)
    posterior = {name: values.values for name, values in idata.posterior.items()}
    np.testing.assert_array_equal(posterior["turn"], posterior["x"] * (1 + 2j))
    np.testing.assert_array_equal(posterior["large"] - 2**62, posterior["x"] > 0)
    np.testing.assert_array_equal(posterior["small"], posterior["k"] - 2**60)


def test_a_ctrl_c_while_they_are_computed_keeps_the_draws():
    def total(x):
        if op.calls == 150:
            raise KeyboardInterrupt
        return x.sum()

    idata = quick(with_deterministic(op := BlackBox(total)), draws=50, tune=50)
    assert idata.posterior["total"].size >= 100
    np.testing.assert_allclose(idata.posterior["total"], idata.posterior["x"].values.sum(axis=-1))


@pytest.mark.parametrize(("module", "run"), [(results, {}), (stopping, {"target_ess": 10**4})])
def test_a_ctrl_c_in_the_checks_keeps_the_draws(module, run, monkeypatch):
    def press(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(module, "ess_and_rhat", press)
    assert_whole(quick(with_deterministic(pt.sum), draws=200, tune=50, **run), 200)
