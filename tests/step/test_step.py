"""The step inside `pm.sample`: its draws, statistics and loops."""

import sys

import numpy as np
import pymc as pm
import pytest
from pymc.blocking import DictToArrayBijection

from pymc_dmh import DirectionalMetropolis
from pymc_dmh.kernel import loop
from pymc_dmh.model.target import Target
from tests.support.montecarlo import assert_small_posterior
from tests.support.running import advance, assert_same_draws, pymcs_sample


@pytest.fixture(scope="module")
def idata(small_model):
    with small_model:
        return pm.sample(
            step=DirectionalMetropolis(), chains=4, random_seed=1, discard_tuned_samples=False
        )


def test_the_bare_call_gives_the_posterior(idata):
    assert_small_posterior(idata, least_ess=1000)


def test_the_statistics_arrive(idata, small_model):
    stats = idata.sample_stats
    names = {
        "acceptance_rate",
        "lp",
        "scale",
        "drift",
        "stretch",
        "diverging",
        "n_steps",
        "n_moves",
    }
    assert set(stats.data_vars) == names
    assert all(stats[name].dims == ("chain", "draw") for name in names)
    assert ((stats["acceptance_rate"] >= 0) & (stats["acceptance_rate"] <= 1)).all()
    assert not stats["diverging"].any()
    assert (stats["n_steps"] == stats["n_moves"]).all()
    for name in ("scale", "drift", "stretch", "n_moves"):
        assert (stats[name] == stats[name].isel(draw=0)).all()
    last = idata.posterior.isel(chain=0, draw=-1)
    logp = small_model.compile_logp()({"x": last["x"].values, "s_log__": np.log(last["s"].values)})
    assert stats["lp"].values[0, -1] == pytest.approx(logp)


def test_chains_start_apart(small_model):
    # With so small a scale, the first draw is all but the start.
    step = DirectionalMetropolis(model=small_model, scale=1e-6)
    with small_model:
        idata = pymcs_sample(step, draws=1, tune=1, chains=20, discard_tuned_samples=False)
    assert (idata.warmup_posterior["x"].std("chain").values > [0.25, 1.5]).all()


@pytest.mark.parametrize(
    "options",
    [
        {"adapt": "none", "scale": 0.7, "drift": 0.3, "stretch": 2.5},
        {"adapt": "admh", "scale": 0.9, "stretch": 0.5, "batch_size": 20},
    ],
    ids=["none", "admh"],
)
def test_the_papers_algorithms_give_the_posterior(small_model, options):
    with small_model:
        step = DirectionalMetropolis(metric=[0.25, 9, 0.4], steps_per_draw=5, **options)
        assert_small_posterior(pymcs_sample(step))


def test_the_papers_defaults_are_one_unwhitened_langevin_move(small_model):
    with small_model:
        stats = pymcs_sample(DirectionalMetropolis(adapt="none", scale=0.6), draws=5).sample_stats
    first = {name: values.values[0, 0] for name, values in stats.items()}
    assert [first[name] for name in ("scale", "drift", "stretch", "n_moves")] == [0.6, 0.18, 1, 1]


def test_admh_warns_when_it_ends_far_from_its_target(small_model):
    with small_model, pytest.warns(UserWarning, match="far from target_accept"):
        pymcs_sample(DirectionalMetropolis(adapt="admh", scale=0.01), draws=5)


def test_the_compiled_loop_is_the_default(small_model, monkeypatch):
    step = DirectionalMetropolis(model=small_model)
    monkeypatch.delattr(loop, "interpreted_moves")
    points, _ = advance(step, small_model.initial_point(), 20)
    assert len({float(point["s_log__"]) for point in points}) > 10


def test_both_loops_give_the_same_draws(small_model, monkeypatch):
    with small_model:
        step = DirectionalMetropolis()
        compiled = pymcs_sample(step, draws=100, tune=100)
        monkeypatch.setattr(Target, "pointer", None)
        monkeypatch.delattr(loop, "compiled_moves")
        interpreted = pymcs_sample(step, draws=100, tune=100)
    for name in ("x", "s"):
        np.testing.assert_allclose(compiled.posterior[name], interpreted.posterior[name], rtol=1e-6)


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_compile_kwargs_choose_the_backend(small_model, mode):
    options = {"model": small_model, "adapt": "none", "scale": 0.5, "rng": 1}
    chosen = DirectionalMetropolis(compile_kwargs={"mode": mode}, **options)
    assert (chosen._sampler.target.pointer is not None) == (mode == "NUMBA")
    start = small_model.initial_point()
    ends = [advance(step, start, 100)[0][-1] for step in (chosen, DirectionalMetropolis(**options))]
    assert (ends[0]["x"] != start["x"]).all()
    np.testing.assert_allclose(ends[0]["x"], ends[1]["x"])


def test_astep_is_step_on_a_flat_vector(small_model):
    first, second = (DirectionalMetropolis(model=small_model, rng=1) for _ in range(2))
    start = small_model.initial_point()
    flat, _ = first.astep(DictToArrayBijection.map(start))
    np.testing.assert_array_equal(flat.data, DictToArrayBijection.map(second.step(start)[0]).data)


def test_the_progress_bar_shows_acceptance_scale_and_moves(small_model, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    # PyMC binds the stream on import.
    monkeypatch.setattr("pymc.progress_bar.rich_progress.stderr", sys.stderr)
    with small_model:
        shown = pymcs_sample(DirectionalMetropolis(), draws=20, tune=20, progressbar=True)
        assert_same_draws(shown, pymcs_sample(DirectionalMetropolis(), draws=20, tune=20))
    output = "".join(capsys.readouterr())
    assert all(header in output for header in ("Acceptance", "Scale", "Moves"))
