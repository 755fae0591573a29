import sys

import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from pymc_dmh import iact, min_ess, msjd, multi_ess
from tests.support.montecarlo import Z_LIMIT
from tests.support.results import as_results

MEASURES = [iact, msjd, multi_ess]


def autoregression(correlations, chains, draws, seed=0):
    """Independent AR(1) components with unit variance, shaped (chain, draw, component)."""
    noise = np.random.default_rng(seed).normal(size=(len(correlations), chains, draws + 200))
    series = [
        lfilter([np.sqrt(1 - rho**2)], [1, -rho], shocks)[:, 200:]
        for rho, shocks in zip(correlations, noise, strict=True)
    ]
    return np.stack(series, axis=-1)


def assert_unbiased(estimates, expected, bias=0.0):
    """The mean of independent estimates, against their own standard error."""
    error = np.std(estimates, ddof=1) / np.sqrt(len(estimates))
    assert abs(np.mean(estimates) - expected) <= Z_LIMIT * error + bias


def test_iact_of_independent_draws_is_one():
    np.testing.assert_array_equal(iact(autoregression([0, 0, 0], 4, 5000)), 1)


@pytest.mark.parametrize(("rho", "last_lag"), [(0.5, 4), (0.8, 13)])
def test_iact_of_an_autoregression_is_the_sum_up_to_the_cut(rho, last_lag):
    assert rho**last_lag > 0.05 > rho ** (last_lag + 1)
    estimates = iact(autoregression([rho] * 20, 2, 50_000))
    assert_unbiased(estimates, 1 + 2 * np.sum(rho ** np.arange(1, last_lag + 1)))


def test_msjd_of_independent_normals_is_twice_the_dimension():
    assert_unbiased([msjd(autoregression([0, 0, 0], 4, 500, seed)) for seed in range(20)], 6)


def test_no_jump_or_lag_spans_two_chains():
    assert msjd(np.array([[0, 1, 3], [100, 101, 103]])) == 2.5
    draws = autoregression([0.9, 0.5], 3, 50)
    for measure in MEASURES:
        np.testing.assert_allclose(measure(draws[[1, 0, 2]]), measure(draws))


def test_multi_ess_of_a_vector_autoregression():
    transition = np.array([[0.6, 0.3], [-0.2, 0.4]])
    rng, count = np.random.default_rng(0), 10_000
    draws = rng.normal(size=(20, 4, count + 100, 2))
    for step in range(1, count + 100):
        draws[:, :, step] += draws[:, :, step - 1] @ transition.T
    stationary = np.linalg.solve(np.eye(4) - np.kron(transition, transition), np.eye(2).ravel())
    asymptotic = np.linalg.det(np.eye(2) - transition) ** -2
    expected = 4 * count * np.sqrt(np.linalg.det(stationary.reshape(2, 2)) / asymptotic)
    estimates = [multi_ess(run[:, 100:]) for run in draws]
    # Batches of 100 miss the correlation across their ends, about 2 lags' worth.
    assert_unbiased(estimates, expected, bias=0.02 * expected)


def test_multi_ess_is_the_formula():
    draws = autoregression([0.5, 0.2, 0.7], 2, 103)
    means = draws[:, :100].reshape(40, 5, 3).mean(axis=1)
    ratio = np.linalg.det(np.cov(draws.reshape(-1, 3).T)) / np.linalg.det(5 * np.cov(means.T))
    assert multi_ess(draws, batch_size=5) == pytest.approx(206 * ratio ** (1 / 3))
    assert multi_ess(draws) == multi_ess(draws, batch_size=10)


def test_multi_ess_ignores_a_linear_map():
    draws = autoregression([0.5, 0.2, 0.7], 2, 1000)
    mixing = np.random.default_rng(1).normal(size=(3, 3)) * [1e-8, 1, 1e8]
    assert multi_ess(draws @ mixing + [0, 5, 1e9]) == pytest.approx(multi_ess(draws))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_multi_ess_of_a_simplex_is_that_of_its_free_components(dtype):
    draws = np.random.default_rng(0).dirichlet([2, 3, 4], size=(2, 1000)).astype(dtype)
    assert multi_ess(draws) == pytest.approx(multi_ess(draws[..., :2]), rel=1e-4)


def test_multi_ess_with_more_parameters_than_batches():
    with pytest.raises(ValueError, match="30 parameters and 20 batches"):
        multi_ess(autoregression([0] * 30, 2, 100))


def test_min_ess():
    assert (min_ess(2), min_ess(5)) == (7529, 8605)
    assert min_ess(1, alpha=0.1, eps=0.02) == round(4 * 1.6448536**2 / 0.02**2)
    assert min_ess(10**9) == pytest.approx(2 * np.pi * np.e / 0.05**2, rel=1e-3)
    for bad in ({"p": 0}, {"p": 1.5}, {"alpha": 1}, {"eps": 0}):
        with pytest.raises(ValueError, match=f"`{next(iter(bad))}`"):
            min_ess(**{"p": 2} | bad)


def test_every_container_gives_the_same_answer_and_keeps_its_names():
    draws = autoregression([0.5, 0.8], 2, 400)
    array = xr.DataArray(draws, {"k": ["a", "b"]}, ("chain", "draw", "k"), name="beta")
    dataset = xr.Dataset({"beta": array, "other": array.sum("k")})
    containers = [
        dataset,
        as_results(posterior=dataset),
        xr.DataTree.from_dict({"posterior": dataset}),
    ]
    expected = xr.DataArray(iact(draws), {"k": ["a", "b"]}, "k", name="beta")
    xr.testing.assert_identical(iact(array.transpose("k", "draw", "chain")), expected)
    for container in containers:
        for names in ("beta", ["beta"], "~other"):
            xr.testing.assert_identical(iact(container, var_names=names), expected.to_dataset())
            assert msjd(container, var_names=names) == msjd(array) == msjd(draws)
            assert multi_ess(container, var_names=names) == multi_ess(array) == multi_ess(draws)


def test_a_chain_that_never_moved_never_scores_well():
    draws = autoregression([0, 0], 4, 400)
    draws[2, :, 0] = 0.1
    assert list(iact(draws) == np.inf) == [True, False]
    with pytest.warns(UserWarning, match="never moved"):
        assert multi_ess(draws) == 0


def test_chains_that_disagree_score_badly():
    draws = autoregression([0], 4, 400) + np.arange(4)[:, None, None] * 10
    assert iact(draws) > 400
    assert multi_ess(draws) < 100


@pytest.mark.parametrize("measure", MEASURES)
def test_bad_draws_get_a_clear_error(measure):
    draws = autoregression([0, 0], 2, 100)
    with pytest.raises(ValueError, match="too short"):
        measure(draws[:, :1])
    with pytest.raises(KeyError, match="missing"):
        measure(draws, var_names="missing")
    with pytest.raises(ValueError, match="'chain' and 'draw'"):
        measure(xr.DataArray(draws))
    with pytest.raises(ValueError, match="no posterior group"):
        measure(as_results(prior=az.convert_to_dataset(draws)))
    with pytest.raises(TypeError, match="got str"):
        measure("fit.nc")
    draws[0, 3, 1] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        measure(draws)


@pytest.mark.parametrize("measure", MEASURES)
def test_a_long_trace_takes_no_more_python_calls_than_a_short_one(measure):
    """A loop over lags, which would make the time quadratic, shows as calls."""

    def calls(length):
        draws, events = autoregression([0.999] * 3, 4, length), []
        sys.setprofile(lambda *_: events.append(None))
        try:
            measure(draws)
        finally:
            sys.setprofile(None)
        return len(events)

    calls(100)
    assert calls(10_000) < 1.2 * calls(1000)
