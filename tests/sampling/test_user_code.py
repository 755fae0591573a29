"""Black boxes that are not safe in threads, and steps of a third party's."""

import os
import subprocess
import sys
import threading
import time
import types

import numba
import numpy as np
import pymc as pm
import pytest
from distributed import Client
from pymc.step_methods.compound import BlockedStep
from pytensor.link.numba.dispatch import numba_funcify
from scipy import stats

from pymc_dmh import DirectionalMetropolis
from pymc_dmh.sampling import executors
from tests.sampling.test_sample import black_box
from tests.support.montecarlo import assert_each_follows, assert_follows
from tests.support.ops import BlackBox
from tests.support.running import assert_same_draws, pymcs_sample, quick

WORK_AREA = np.zeros(2)


def with_a_work_area(x):
    WORK_AREA[:] = x
    # Another thread gets its turn here.
    time.sleep(1e-6)
    return float(-50 * WORK_AREA @ WORK_AREA)


class InObjectMode(BlackBox):
    """It has a gradient, and Numba code that calls Python."""

    def grad(self, inputs, cotangents):
        return [-100 * inputs[0] * cotangents[0]]


@numba_funcify.register(InObjectMode)
def _in_numba(op, **kwargs):
    @numba.njit
    def call(x):
        with numba.objmode(logp="float64"):
            logp = with_a_work_area(x)
        return np.array(logp)

    return call


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_an_op_with_numba_code_of_its_own_is_not_run_in_threads():
    with pm.Model():
        pm.Potential("density", InObjectMode(with_a_work_area)(pm.Flat("x", shape=2)))
        step = DirectionalMetropolis()
    assert step._sampler.target.pointer is not None
    assert_each_follows(quick(step, cores=2).posterior["x"], [stats.norm(0, 0.1)] * 2)


@pytest.mark.any_pymc
def test_the_threads_of_a_dask_worker_take_turns_at_a_black_box():
    step = DirectionalMetropolis(model=black_box(with_a_work_area))
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with Client(n_workers=1, threads_per_worker=2, **local) as client:
        idata = quick(step, client=client, chains=2)
    assert_each_follows(idata.posterior["x"], [stats.norm(0, 0.1)] * 2)


@pytest.mark.parametrize("run", [{"chains": 1, "cores": 2}, {"chains": 2, "cores": 1}], ids=str)
def test_with_one_chain_or_core_a_black_box_runs_in_the_callers_thread(run):
    seen = set()
    model = black_box(lambda x: seen.add(threading.get_ident()) or -x @ x / 2)
    quick(DirectionalMetropolis(model=model), draws=10, tune=10, **run)
    assert seen == {threading.get_ident()}


def test_a_ctrl_c_inside_it_there_returns_the_draws_so_far():
    calls = iter(range(2000))

    def logp(x):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return -x @ x / 2

    idata = quick(DirectionalMetropolis(model=black_box(logp)), draws=10**6, tune=100, chains=1)
    assert 100 < idata.posterior.sizes["draw"] < 2000


class RandomWalk(BlockedStep):
    """It declares no state, and keeps part of its tuning in an object of its own."""

    name = "random_walk"
    stats_dtypes_shapes = {"width": (float, [])}  # noqa: RUF012

    def __init__(self, vars, model=None, blocked=True, nested=False):
        self.vars = [pm.modelcontext(model).rvs_to_values[v] for v in vars]
        self.logp = pm.modelcontext(model).compile_logp(mode="FAST_COMPILE")
        self.tune, self.rng = True, np.random.default_rng()
        self.width, self.inner = 0.1, types.SimpleNamespace(factor=1.0) if nested else None

    def step(self, point):
        width = self.width * (self.inner.factor if self.inner else 1)
        proposal = point | {"w": point["w"] + width * self.rng.normal()}
        accepted = np.log(self.rng.random()) < self.logp(proposal) - self.logp(point)
        if self.tune and self.inner:
            self.inner.factor *= np.exp((accepted - 0.44) / 5)
        elif self.tune:
            self.width *= np.exp((accepted - 0.44) / 5)
        return proposal if accepted else point, [{"width": width}]


def beside_a_third_party(nested):
    with pm.Model() as model:
        w, x = pm.Normal("w"), pm.Normal("x")
        return model, [DirectionalMetropolis([x]), RandomWalk([w], nested=nested)]


@pytest.mark.parametrize("cores", [1, 2])
def test_each_chain_has_its_own_copy_of_a_step_that_declares_no_state(cores, monkeypatch):
    run = {"draws": 600, "tune": 100, "chains": 3}
    model, steps = beside_a_third_party(nested=True)
    with model:
        expected = pymcs_sample(steps, cores=2, **run)
    for executor in (executors.Caller, executors.Processes):
        monkeypatch.setattr(executor, "seconds", 0.01)
    assert_same_draws(found := quick(steps, cores=cores, **run), expected)
    assert_follows(found.posterior["w"], stats.norm())


@pytest.mark.parametrize("nested", [False, True])
def test_such_a_step_does_not_tune_again_after_a_resume(nested, tmp_path):
    run = {"tune": 100, "chains": 2, "cores": 1}
    for draws in (20, 60):
        resumed = quick(beside_a_third_party(nested)[1], draws=draws, checkpoint=tmp_path, **run)
    assert not np.ptp(resumed.sample_stats["width"].values[:, 20:], axis=1).any()
    # A checkpoint holds its numbers and its generator, and no objects.
    if not nested:
        assert_same_draws(resumed, quick(beside_a_third_party(nested)[1], draws=60, **run))


UNGUARDED = """
import multiprocessing, numpy as np, pymc as pm, pymc_dmh
multiprocessing.set_start_method("spawn", force=True)
with pm.Model():
    pm.Potential("y", -(pm.Normal("x") ** 2 * pm.Data("large", np.ones(10**5))).mean())
    step = pymc_dmh.DirectionalMetropolis(compile_kwargs={"mode": "FAST_COMPILE"})
    pymc_dmh.sample(step=step, cores=2, chains=2, quiet=True)
"""


@pytest.mark.any_pymc
def test_a_script_with_no_main_guard_fails_under_spawn_and_says_why(tmp_path):
    (script := tmp_path / "unguarded.py").write_text(UNGUARDED)
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=300)
    assert 'if __name__ == "__main__"' in done.stderr.splitlines()[-1]


def test_a_checkpoint_stays_in_its_folder(tmp_path, monkeypatch):
    for name in ("home", "here", "elsewhere"):
        (tmp_path / name).mkdir()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    model = black_box(lambda x: os.chdir(tmp_path / "elsewhere") or -x @ x / 2)
    for given, meant in (("~/run", "home/run"), ("run", "here/run")):
        monkeypatch.chdir(tmp_path / "here")
        quick(DirectionalMetropolis(model=model), draws=10, tune=10, cores=1, checkpoint=given)
        assert (tmp_path / meant / "chain-3.draws").exists()
    assert [path.name for path in (tmp_path / "here").iterdir()] == ["run"]
