"""`target_ess`, and the diagnostics behind it."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy.signal import lfilter

import pymc_dmh
from pymc_dmh import DirectionalMetropolis
from pymc_dmh.sampling.convergence import ess_and_rhat
from tests.support.running import assert_same_draws

RUN = {"tune": 100, "random_seed": 1, "quiet": True}


@pytest.mark.parametrize("shape", [(4, 1000), (2, 301), (4, 12)])
@pytest.mark.parametrize("correlation", [-0.5, 0, 0.6, 0.97])
@pytest.mark.parametrize("change", [np.exp, np.round, lambda x: x + np.arange(len(x))[:, None]])
def test_the_diagnostics_are_arvizs(shape, correlation, change):
    draws = change(lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=shape)))
    bulk, rhat = ess_and_rhat(draws, tails=False)
    assert (bulk, rhat) == pytest.approx((float(az.ess(draws)), float(az.rhat(draws))), rel=1e-6)
    tails = (
        float(az.ess(draws, method="tail", prob=pair)) for pair in [(0.05, 0.95), (0.11, 0.89)]
    )
    assert ess_and_rhat(draws)[0] == pytest.approx(min(bulk, *tails), rel=1e-6)


def test_it_stops_at_the_first_count_that_is_enough(small_model):
    step = DirectionalMetropolis(model=small_model)
    idata = pymc_dmh.sample(100, step=step, target_ess=5000, **RUN)
    table = az.summary(idata, round_to="none")
    assert table[["ess_bulk", "ess_tail"]].min(axis=None) >= 5000
    assert table["r_hat"].max() <= 1.01
    draws = idata.posterior.sizes["draw"]
    assert_same_draws(idata, pymc_dmh.sample(draws, step=step, cores=1, **RUN))
    with pytest.warns(UserWarning, match="stopped at max_draws"):
        pymc_dmh.sample(100, step=step, target_ess=5000, max_draws=int(draws / 1.25), **RUN)


def test_constants_and_discrete_values_do_not_hold_it_up():
    with pm.Model():
        x = pm.Normal("x")
        pm.Deterministic("mixed", pm.math.stack([x, 1.0, pm.math.log(x)]))
        pm.Deterministic("sign", x > 0)
        assert pymc_dmh.sample(target_ess=400, **RUN).posterior.sizes["draw"] == 1000


@pytest.mark.parametrize(("scale", "starts"), [(1.0, [-20.0, 20.0]), (1e6, [20.0, 20.0])])
@pytest.mark.filterwarnings("ignore")
def test_chains_that_disagree_or_never_move_run_to_max_draws(scale, starts):
    with pm.Model():
        pm.NormalMixture("x", [0.5, 0.5], [-20, 20])
        step, initvals = (
            DirectionalMetropolis(adapt="none", scale=scale),
            [{"x": x} for x in starts],
        )
        with pytest.warns(UserWarning, match="max_draws=700.*R-hat"):
            idata = pymc_dmh.sample(
                100, step=step, chains=2, initvals=initvals, target_ess=1, max_draws=700, **RUN
            )
    assert idata.posterior.sizes["draw"] == 700


@pytest.mark.any_pymc
def test_chains_that_disagree_are_not_summed_lag_by_lag():
    """That would take minutes here."""
    draws = np.random.default_rng(0).normal(size=(4, 500_000)) + np.arange(4)[:, None]
    assert ess_and_rhat(draws, tails=False)[0] == pytest.approx(float(az.ess(draws)), rel=1e-6)


def switched(**shape):
    """`on` would have to flip just as `x` leaps, so with a shift of 40 it never does."""
    shift = np.array([40.0, 0.5]) if shape else 40.0
    pm.Normal("x", shift * pm.Bernoulli("on", 0.5, **shape))


def test_a_variable_that_never_moved_has_not_met_the_target():
    with pm.Model():
        switched()
        with pytest.warns(UserWarning, match="max_draws=1500.*not met for on, which never moved"):
            idata = pymc_dmh.sample(target_ess=400, max_draws=1500, var_names=["x"], **RUN)
    assert idata.posterior.sizes["draw"] == 1500


def test_entries_that_never_moved_are_named():
    with pm.Model():
        switched(shape=2)
        with pytest.warns(UserWarning, match="not met for 1 of the 2 entries of on, which never"):
            assert pymc_dmh.sample(target_ess=400, **RUN).posterior.sizes["draw"] == 1000
