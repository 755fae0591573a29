"""Saving and restoring: `sampling_state`, Zarr, netCDF, and an interrupted run."""

import copy
import dataclasses
import pickle
import signal
import warnings
from pathlib import Path

import arviz as az
import numcodecs.pickles
import numpy as np
import pymc as pm
import pytest
import zarr
from pymc.backends.zarr import ZarrTrace

from pymc_dmh import DirectionalMetropolis, compare, plot_tuning
from tests.support.montecarlo import assert_gaussian
from tests.support.ops import BlackBox
from tests.support.running import advance, assert_same_draws, quick, sample

KINDS = {
    "auto": {},
    "admh": {"adapt": "admh", "batch_size": 7},
    "none": {"adapt": "none"},
    "black_box": {},
}
STORED = Path(__file__).with_name("stored")


@pytest.fixture(scope="module")
def models():
    with pm.Model() as plain:
        pm.Normal("x", shape=2)
    with pm.Model() as lacks_gradient:
        pm.Potential("density", BlackBox(lambda x: -x @ x / 2)(pm.Flat("x", shape=2)))
    return dict.fromkeys(KINDS, plain) | {"black_box": lacks_gradient}


def continue_from(step, point, done):
    """Draws and statistics up to draw 200, of which the first 170 tune."""
    points, stats = advance(step, point, max(170 - done, 0))
    step.stop_tuning()
    more_points, more_stats = advance(step, [point, *points][-1], 200 - max(done, 170))
    return points + more_points, stats + more_stats


@pytest.mark.filterwarnings("ignore:This step has made no draw")
@pytest.mark.parametrize("kind", KINDS)
def test_a_restored_step_makes_the_very_same_draws(models, kind):
    model = models[kind]
    first, second = (DirectionalMetropolis(model=model, **KINDS[kind]) for _ in range(2))
    for done in (0, 1, 33, 80, 100, 170, 185):
        first.set_rng(np.random.default_rng(1))
        point = {"x": np.zeros(2)}
        for draw in range(done):
            if draw == 170:
                first.stop_tuning()
            point, _ = first.step(point)
        saved = first.sampling_state
        # Going on first shows that the state is a copy.
        expected = continue_from(first, point, done)
        second.sampling_state = pickle.loads(pickle.dumps(saved))
        np.testing.assert_equal(continue_from(second, point, done), expected)


def test_a_compound_step_is_restored_too(mixture_model):
    def new_step(seed):
        with mixture_model as model:
            gibbs = pm.BinaryMetropolis([model["z"]], rng=seed)
            return pm.step_methods.CompoundStep([DirectionalMetropolis(rng=seed), gibbs])

    def draws(step, point):
        return [point := step.step(point)[0] for _ in range(50)]

    first, second = new_step(1), new_step(2)
    point = draws(first, mixture_model.initial_point())[-1]
    second.sampling_state = pickle.loads(pickle.dumps(first.sampling_state))
    np.testing.assert_equal(draws(second, point), draws(first, point))


@pytest.mark.parametrize("kind", KINDS)
def test_the_state_is_plain_numbers_and_arrays(models, kind):
    step = DirectionalMetropolis(model=models[kind], **KINDS[kind])
    advance(step, {"x": np.zeros(2)}, 90)
    saved = step.sampling_state
    assert saved.format_version == 5
    assert {type(value) for value in saved.chain.values()} == {bool, int, float, np.ndarray}


# What served only the warps and the rival chains, and a log that had one more column.
RETIRED = (
    "warps.",
    "rival_cost",
    "origin",
    "start_is_given",
    "reported_grad",
    "adapter.unseen",
)
RENAMED = {".logps": ".logp", ".positions": ".x", ".gradients": ".gradient", ".held": ".schur_size"}


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("kind", KINDS)
def test_a_state_of_each_released_format_opens(models, kind, version):
    """The files hold a step's state after 90 tuning draws. They must never be written again."""
    saved = pickle.loads((STORED / f"format_{version}_{kind}.pickle").read_bytes())
    step = DirectionalMetropolis(model=models[kind], **KINDS[kind])
    step.sampling_state = saved
    kept = {key: value for key, value in saved.chain.items() if not key.startswith(RETIRED)}
    for old, new in RENAMED.items():
        kept = {key.replace(old, new): value for key, value in kept.items()}
    np.testing.assert_equal({key: step.sampling_state.chain[key] for key in kept}, kept)
    step.stop_tuning()
    points, _ = advance(step, {"x": saved.chain["walker.x"]}, 3000)
    assert_gaussian([[point["x"] for point in points]], 0, np.eye(2))


@pytest.mark.parametrize("kind", ["auto", "black_box"])
@pytest.mark.parametrize("tuning", [True, False])
def test_a_state_of_format_1_goes_on_with_its_own_metric_and_kernel(models, kind, tuning):
    saved = pickle.loads((STORED / f"format_1_{kind}.pickle").read_bytes())
    step = DirectionalMetropolis(model=models[kind])
    step.sampling_state = dataclasses.replace(saved, tune=tuning)
    points, stats = advance(step, {"x": saved.chain["walker.x"]}, 50)
    assert stats[0]["drift"] == min(np.exp(saved.chain["adapter.step_size.log_step"]), 1)
    assert stats[0]["stretch"] == saved.chain["adapter.stretch"]
    assert stats[0]["n_steps"] == stats[0]["n_moves"]
    for key in ("adapter.metric.scales", "adapter.metric.cholesky"):
        np.testing.assert_array_equal(step.sampling_state.chain[key], saved.chain[key])
    # Through the ends of two windows, if it is still tuning.
    points, _ = advance(step, points[-1], 200)
    step.stop_tuning()
    points, _ = advance(step, points[-1], 2000)
    assert_gaussian([[point["x"] for point in points]], 0, np.eye(2))


def test_the_state_of_a_step_whose_chains_ran_elsewhere_says_so(small_model):
    with small_model:
        step = DirectionalMetropolis()
        sample(step, draws=5, tune=5, cores=2)
        with pytest.warns(UserWarning, match="holds no tuning.*cores=1"):
            assert step.sampling_state.chain == {}
        with warnings.catch_warnings(record=True, action="always") as caught:
            sample(step, draws=5, tune=5, cores=1)
            assert step.sampling_state.chain["frozen"]
        assert not [warning for warning in caught if "no tuning" in str(warning.message)]
        # That chain is not of the next fit.
        for run in (sample, quick):
            sample(step, draws=5, tune=5, cores=1)
            run(step, draws=5, tune=5, cores=2)
            with pytest.warns(UserWarning, match="holds no tuning"):
                assert step.sampling_state.chain == {}


def test_a_copy_goes_its_own_way(small_model):
    step = DirectionalMetropolis(model=small_model, rng=1)
    with small_model:
        assert_same_draws(*(sample(s, draws=20, tune=20) for s in (copy.deepcopy(step), step)))
    step.reset_tuning()
    point = advance(step, small_model.initial_point(), 15)[0][-1]
    twin, (model, triplet) = copy.deepcopy(step), copy.deepcopy((small_model, step))
    expected = advance(step, point, 30)
    np.testing.assert_equal(advance(twin, point, 30), expected)
    # A copied model adds up its terms in another order.
    np.testing.assert_allclose(advance(triplet, point, 30)[0][-1]["x"], expected[0][-1]["x"])
    assert set(triplet.vars) == set(model.value_vars)


def test_a_state_that_does_not_fit_is_refused(models, small_model):
    step = DirectionalMetropolis(model=models["auto"])
    step.step({"x": np.zeros(2)})
    saved = step.sampling_state
    with pytest.raises(ValueError, match="format version 99"):
        step.sampling_state = dataclasses.replace(saved, format_version=99)
    with pytest.raises(ValueError, match=r"is for x with 2 .* samples x, s with 3.*same model"):
        DirectionalMetropolis(model=small_model).sampling_state = saved
    with pytest.raises(ValueError, match="another `adapt`"):
        DirectionalMetropolis(model=models["auto"], adapt="admh").sampling_state = saved


@pytest.mark.parametrize("cores", [1, 2])
def test_zarr_trace(small_model, tmp_path, monkeypatch, cores):
    # With any step, PyMC 5 reads back the state that it has just pickled into this store.
    monkeypatch.setattr(numcodecs.pickles, "ALLOW_UNSAFE_PICKLE_DECODE", True, raising=False)
    store_type = getattr(zarr.storage, "LocalStore", None) or zarr.DirectoryStore
    trace = ZarrTrace(store=store_type(str(tmp_path / "trace")), draws_per_chunk=25)
    with small_model:
        run = {"draws": 50, "tune": 50, "discard_tuned_samples": False}
        stored = sample(DirectionalMetropolis(), trace=trace, cores=cores, **run)
        plain = sample(DirectionalMetropolis(), **run)
    assert_same_draws(stored, plain)
    table = compare({"stored": stored, "plain": plain})
    assert table.notna().all(axis=None)
    for column in ("acceptance_rate", "ess_per_gradient"):
        assert table[column]["stored"] == pytest.approx(table[column]["plain"])
    lines = [plot_tuning(idata)[0].lines[0].get_ydata() for idata in (stored, plain)]
    np.testing.assert_allclose(*lines)


def test_netcdf(small_model, tmp_path):
    with small_model:
        idata = sample(DirectionalMetropolis(), draws=50, tune=50)
    idata.to_netcdf(tmp_path / "fit.nc")
    loaded = az.from_netcdf(tmp_path / "fit.nc")
    assert_same_draws(idata, loaded)
    for name, values in idata.sample_stats.items():
        np.testing.assert_array_equal(loaded.sample_stats[name], values)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs POSIX timers")
@pytest.mark.parametrize("compile_kwargs", [None, {"mode": "FAST_COMPILE"}])
def test_ctrl_c_as_a_signal_returns_the_draws_so_far(small_model, compile_kwargs):
    def press_soon(trace, draw):
        if draw.draw_idx == 4:
            signal.setitimer(signal.ITIMER_REAL, 0.002)

    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with small_model:
            # Long draws, so that the signal finds the chain in its loop.
            moves = 20 if compile_kwargs else 20_000
            step = DirectionalMetropolis(
                adapt="none", steps_per_draw=moves, compile_kwargs=compile_kwargs
            )
            idata = sample(step, tune=0, chains=1, callback=press_soon)
    finally:
        signal.signal(signal.SIGALRM, previous)
    assert 5 <= idata.posterior.sizes["draw"] < 1000


def test_ctrl_c_inside_a_move_returns_the_draws_so_far():
    def logp(x):
        if op.calls == 2000:
            raise KeyboardInterrupt
        return -x @ x / 2

    op = BlackBox(logp)
    with pm.Model():
        pm.Potential("density", op(pm.Flat("x", shape=2)))
        step = DirectionalMetropolis()
        cut = sample(step, draws=3000, tune=100, chains=1).posterior["x"].values
        whole = sample(step, draws=3000, tune=100, chains=1).posterior["x"].values
    assert 0 < cut.shape[1] < 2000
    np.testing.assert_array_equal(cut, whole[:, : cut.shape[1]])
