"""`pymc_dmh.sample` returns what `pm.sample` does."""

import gc
import importlib.metadata
import logging
import os
import signal
import sys
import threading
import time
import tracemalloc
import types

import numba.core.event
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from pymc.exceptions import SamplingError

import pymc_dmh
from pymc_dmh import DirectionalMetropolis
from pymc_dmh.sampling import executors
from tests.support.montecarlo import assert_gaussian
from tests.support.multilevel import eight_schools
from tests.support.ops import BlackBox
from tests.support.running import assert_same_draws, pymcs_sample

RUN = {"draws": 120, "tune": 90, "chains": 3, "random_seed": 1, "progressbar": False}


def regression():
    with pm.Model(coords={"side": ["left", "right"]}) as model:
        beta, x = pm.Normal("beta", dims="side"), pm.Data("x", np.array([[1.0, 0], [1, 1], [0, 2]]))
        mean = pm.Deterministic("mean", x @ beta)
        pm.Deterministic("positive", beta > 0, dims="side")
        pm.Normal("y", mean, pm.HalfNormal("noise"), observed=pm.Data("seen", [2.0, -4.0, 1.0]))
    return model


def black_box(function=lambda x: -x @ x / 2):
    with pm.Model() as model:
        pm.Potential("density", BlackBox(function)(pm.Flat("x", shape=2)))
    return model


def discrete():
    with pm.Model() as model:
        mean = pm.Bernoulli("z", 0.3, shape=3) + pm.Categorical("c", [0.2, 0.3, 0.5])
        # Its changes leave logp as it is.
        pm.Bernoulli("coin", 0.5)
        pm.Normal("x", mean + pm.Poisson("n", 2), 1)
    return model


def groups_of(result):
    names = result.children if isinstance(result, xr.DataTree) else result.groups()
    return {name: xr.Dataset(result[name].data_vars, attrs=result[name].attrs) for name in names}


@pytest.mark.parametrize("build", [regression, lambda: eight_schools(False), black_box, discrete])
def test_the_result_is_that_of_pm_sample_for_any_cores_and_rounds(build, monkeypatch):
    with build() as model:
        step, run = DirectionalMetropolis(), RUN | {"discard_tuned_samples": False}
        expected = pymcs_sample(step, **run)
        results = [pymc_dmh.sample(step=step, cores=cores, **run) for cores in (1, 2)]
        for executor in (executors.Caller, executors.Threads, executors.Processes):
            monkeypatch.setattr(executor, "seconds", 0.002)
        results.append(pymc_dmh.sample(step=step, cores=2, **run))
    for result in results:
        assert type(result) is type(expected)
        assert groups_of(result).keys() == groups_of(expected).keys()
        for name, group in groups_of(expected).items():
            found = groups_of(result)[name]
            # PyMC computes Deterministics with other code than the tape, which rounds otherwise.
            computed = [v.name for v in model.deterministics if v.name in group]
            xr.testing.assert_equal(found.drop_vars(computed), group.drop_vars(computed))
            xr.testing.assert_allclose(found[computed], group[computed], rtol=1e-12, atol=1e-12)
            assert found.attrs.keys() >= group.attrs.keys()
            assert found.dtypes == group.dtypes


@pytest.mark.parametrize(
    ("build", "where"), [(regression, "2 threads"), (black_box, "2 processes")]
)
def test_by_default_every_core_is_used(build, where, caplog, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {3, 7}, raising=False)
    with build(), caplog.at_level(logging.INFO, "pymc"):
        idata = pymc_dmh.sample(progressbar=False)
    assert f"4 chains in {where}" in caplog.text
    assert (idata.posterior.sizes["draw"], idata.posterior.attrs["tuning_steps"]) == (1000, 350)


def test_keywords_of_pm_sample_are_honoured(caplog, capsys):
    keywords = {"var_names": ["beta", "noise"], "initvals": {"beta": [3, 3]}}
    keywords |= {"idata_kwargs": {"dims": {"y": ["row"]}}} | RUN
    with regression(), caplog.at_level(logging.INFO, "pymc"):
        ours = pymc_dmh.sample(quiet=True, **keywords | {"progressbar": True})
        assert not caplog.text + "".join(capsys.readouterr())
        assert_same_draws(ours, pymcs_sample(DirectionalMetropolis(), **keywords))
    assert ours.observed_data["y"].dims == ("row",)


@pytest.mark.parametrize(
    ("options", "said"),
    [({"scale": 0.01}, ["rhat", "effective sample size"]), ({"scale": 1e3}, ["divergences"])],
)
@pytest.mark.filterwarnings("ignore")
def test_pymcs_convergence_warnings_are_given(small_model, caplog, options, said):
    step = DirectionalMetropolis(model=small_model, adapt="none", **options)
    pymc_dmh.sample(step=step, **RUN | {"chains": 4})
    assert all(words in caplog.text for words in said)


def test_chains_that_cannot_start_leave_pytensors_mode_as_it_was(monkeypatch):
    point_logps, mode = pm.Model.point_logps, pytensor.config.mode

    def slowly(*args, **kwargs):
        # As PyTensor does while it compiles, but for so long that two threads are sure to meet.
        with pytensor.config.change_flags(mode="FAST_COMPILE"):
            time.sleep(0.5)
        return point_logps(*args, **kwargs)

    monkeypatch.setattr(pm.Model, "point_logps", slowly)
    with pm.Model():
        pm.Poisson("y", pm.Exponential("rate"), observed=[2, -1])
        with pytest.raises(SamplingError, match="the logp of y is -inf"):
            pymc_dmh.sample(**RUN | {"chains": 2, "cores": 2})
    assert pytensor.config.mode == mode


def test_kept_draws_run_no_python(small_model):
    def calls(draws):
        events = []
        threading.setprofile(lambda *_: events.append(None))
        try:
            pymc_dmh.sample(
                step=step, **RUN | {"draws": draws, "compute_convergence_checks": False}
            )
        finally:
            threading.setprofile(None)
        return len(events)

    step = DirectionalMetropolis(model=small_model)
    calls(10)
    assert calls(20_010) - calls(10) < 20_000


def test_a_refit_compiles_nothing_and_follows_the_data(monkeypatch):
    rng = np.random.default_rng(0)
    with pm.Model():
        mean = pm.Deterministic("mean", pm.Data("x", np.ones((3, 2))) @ pm.Normal("beta", shape=2))
        pm.Normal("y", mean, 1, observed=pm.Data("seen", np.zeros(3)))
        step = DirectionalMetropolis()
        pymc_dmh.sample(step=step, progressbar=False)
        monkeypatch.delattr(pytensor, "function")
        for rows in (40, 7):
            x, y = rng.normal(size=(rows, 2)), rng.normal(5, 1, rows)
            pm.set_data({"x": x, "seen": y})
            with numba.core.event.install_recorder("numba:compile") as compilations:
                posterior = pymc_dmh.sample(step=step, random_seed=1, progressbar=False).posterior
            assert not compilations.buffer
            covariance = np.linalg.inv(np.eye(2) + x.T @ x)
            assert_gaussian(posterior["beta"], covariance @ x.T @ y, covariance)
            np.testing.assert_allclose(posterior["mean"], posterior["beta"].values @ x.T)


@pytest.mark.any_pymc
def test_refits_keep_nothing():
    def held_after(refits):
        for _ in range(refits):
            pm.set_data({"x": np.ones((3000, 2)).cumsum(0), "seen": np.ones(3000)})
            pymc_dmh.sample(step=step, var_names=["beta"], draws=500, tune=1, chains=1, quiet=True)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    with regression():
        step = DirectionalMetropolis(adapt="none", scale=1e-9)
        held_after(2)
        tracemalloc.start()
        try:
            before = held_after(3)
            # One result, or one copy of the data, for each refit would be several times this.
            assert held_after(20) - before < 20 * 4000
        finally:
            tracemalloc.stop()


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("build", [regression, black_box])
def test_ctrl_c_returns_the_draws_so_far(build, monkeypatch, request, caplog):
    # A job in the background starts with the signal ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))

    def press_once_tuned(progress, draws, last=False):
        if not last and min(history.position.done for history in progress._histories) > 200:
            signal.raise_signal(signal.SIGINT)

    with build():
        step = DirectionalMetropolis(steps_per_draw=20 if build is regression else 1)
        run = RUN | {"step": step, "cores": 2, "compute_convergence_checks": True, "quiet": False}
        with monkeypatch.context() as patch:
            patch.setattr("pymc_dmh.sampling.progress.Progress.show", press_once_tuned)
            cut = pymc_dmh.sample(**run | {"draws": 10**8}).posterior
        assert "convergence was not checked" in caplog.text
        whole = pymc_dmh.sample(**run | {"draws": 110}).posterior
    # As in pm.sample, a chain that lags far behind is dropped.
    name = "beta" if build is regression else "x"
    found, expected = ({c[:110].tobytes() for c in p[name].values} for p in (cut, whole))
    assert found <= expected
    assert len(found) == cut.sizes["chain"]


class SolverFailed(Exception):
    pass


@pytest.mark.parametrize(("cores", "picklable"), [(1, False), (2, True), (2, False)])
def test_one_chains_error_stops_the_others_and_reaches_the_caller(cores, picklable):
    kind = SolverFailed if picklable else type("Unnamed", (RuntimeError,), {})

    def logp(x):
        if x[0] > 500:
            raise kind("too stiff")
        return -x @ x / 2

    starts = [{"x": [0, 0]}, {"x": [1000, 0]}]
    threads = threading.active_count()
    with (
        black_box(logp),
        pytest.raises(SolverFailed if picklable else RuntimeError, match="too stiff"),
    ):
        pymc_dmh.sample(10**9, chains=2, cores=cores, initvals=starts, quiet=True)
    assert threading.active_count() == threads


def html_of(shown):
    return shown._repr_mimebundle_(None, None)["text/html"]


def test_it_takes_the_steps_options_and_names_the_sampler(small_model):
    with small_model:
        ours = pymc_dmh.sample(reparameterize=False, steps_per_draw=3, **RUN)
        step = DirectionalMetropolis(reparameterize=False, steps_per_draw=3)
        assert_same_draws(ours, pymc_dmh.sample(step=step, **RUN))
        with pytest.raises(TypeError, match="target_accept cannot change a `step`"):
            pymc_dmh.sample(step=step, target_accept=0.9)
        with pytest.raises(TypeError, match="takes no nuts_sampler"):
            pymc_dmh.sample(nuts_sampler="nutpie")
    attributes = ours.posterior.attrs
    assert attributes["sampler"] == "pymc_dmh.DirectionalMetropolis"
    assert attributes["sampler_version"] == importlib.metadata.version("pymc-dmh")
    assert attributes["sampler_description"] in repr(step)


def test_progress_in_a_terminal_and_in_a_notebook(small_model, capsys, monkeypatch):
    run = RUN | {"model": small_model, "progressbar": True, "target_ess": 100}
    pymc_dmh.sample(**run)
    shown = capsys.readouterr().err
    assert all(words in shown for words in ("Chain 2", "done", "left", "/100, R-hat 1.0"))

    frames = []
    handle = types.SimpleNamespace(update=lambda shown: frames.append(html_of(shown)))
    module = types.SimpleNamespace(display=lambda *_, **__: handle)
    monkeypatch.setitem(sys.modules, "IPython.display", module)
    monkeypatch.setattr("rich.console._is_jupyter", lambda: True)
    pymc_dmh.sample(**run)
    assert frames[0].count("finding a start") == frames[-1].count("done") == 3
    assert "/100, R-hat 1.0" in frames[-1]


def test_bad_arguments_are_named(small_model, mixture_model):
    step = DirectionalMetropolis(model=small_model)
    for name, value in [
        ("draws", 0),
        ("tune", -1),
        ("chains", 1.5),
        ("cores", 0),
        ("target_ess", -5),
        ("max_draws", 10),
        ("max_seconds", 0),
        ("var_names", ["missing"]),
        ("step", "DMH"),
        ("model", mixture_model),
        ("client", "localhost"),
        ("checkpoint", 3),
    ]:
        with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
            pymc_dmh.sample(**{"step": step, "target_ess": 100, name: value})
