import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import signal

from pymc_dmh import compare, iact, msjd, multi_ess, summary
from tests.support.montecarlo import Z_LIMIT


def test_summary_is_arvizs_table_and_iact(fits):
    idata = fits["Metropolis"]
    table = summary(idata, round_to="none")
    expected = az.summary(idata, round_to="none")
    pd.testing.assert_frame_equal(pd.DataFrame(table.drop(columns="iact")), pd.DataFrame(expected))
    np.testing.assert_allclose(table["iact"], iact(idata)["cost_$^$"])


def test_summary_passes_options_to_arviz():
    rng = np.random.default_rng(0)
    draws = az.convert_to_dataset({name: rng.normal(size=(2, 50)) for name in ("ab", "ac", "d")})
    assert list(summary(draws, var_names="d").index) == ["d"]
    table = summary(draws, var_names="a", filter_vars="like", kind="stats")
    assert list(table.index) == ["ab", "ac"]
    assert "r_hat" not in table
    assert table["iact"].notna().all()


def test_compare_has_a_row_for_each_sampler(fits):
    table = compare(fits)
    assert list(table.index) == list(fits)
    idata, row = fits["DMH $^$"], table.loc["DMH $^$"]
    draws, stats = idata.posterior["cost_$^$"].values, idata.sample_stats
    kinds = ({"method": "bulk"}, {"method": "tail", "prob": (0.05, 0.95)})
    least = min(float(az.ess(draws[..., i], **kind)) for i in range(2) for kind in kinds)
    gradients = stats["n_steps"].sum() + idata.warmup_sample_stats["n_steps"].sum()
    assert row.to_dict() == pytest.approx(
        {
            "acceptance_rate": float(stats["acceptance_rate"].mean()),
            "multi_ess": multi_ess(draws),
            "least_ess": least,
            "msjd": msjd(draws),
            "ess_per_second": least / stats.attrs["sampling_time"],
            "ess_per_gradient": least / float(gradients),
        }
    )
    assert list(table.columns[table.loc["Metropolis"].isna()]) == ["ess_per_gradient"]


def test_a_stuck_chain_has_no_effective_samples():
    draws = np.random.default_rng(0).normal(size=(2, 100, 2))
    draws[..., 1] = 3
    table = summary(draws)
    assert list(table["ess_bulk"] == 0) == list(table["iact"] == np.inf) == [False, True]
    with pytest.warns(UserWarning, match="never moved"):
        row = compare({"stuck": draws}).loc["stuck"]
    assert row["least_ess"] == row["multi_ess"] == 0


def test_compare_has_a_multivariate_ess_where_deterministics_outnumber_the_batches():
    rng, rho = np.random.default_rng(0), 0.5
    free = signal.lfilter([1], [1, -rho], rng.normal(size=(4, 1000, 20)), axis=1)
    wide = np.concatenate([free, np.tanh(free @ rng.normal(0, 0.1, (20, 300)))], axis=-1)
    # 128 batches estimate the variance in each of 16 directions, and are themselves a little short.
    error = Z_LIMIT * np.sqrt(2 / 128 / 16) + 0.1
    expected = 4000 * (1 - rho) / (1 + rho)
    assert compare({"wide": wide}).loc["wide", "multi_ess"] == pytest.approx(expected, rel=error)


def test_compare_needs_names(fits):
    with pytest.raises(TypeError, match="dict of results"):
        compare(fits["Metropolis"])
