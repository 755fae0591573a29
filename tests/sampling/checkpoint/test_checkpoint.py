"""A run on disk goes on as if it had never stopped, or is refused."""

import errno
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_dmh
from pymc_dmh import DirectionalMetropolis
from pymc_dmh.base.log import Notice
from pymc_dmh.chain import messages
from pymc_dmh.sampling import executors
from pymc_dmh.sampling.checkpoint import encoding, folder, migrations
from tests.sampling.test_sample import black_box, discrete, regression
from tests.support.montecarlo import assert_follows
from tests.support.multilevel import EFFECTS, eight_schools, exact_tau, schools_step
from tests.support.running import assert_same_draws

RUN = {"tune": 60, "chains": 2, "random_seed": 1, "quiet": True}


def contents(path):
    return {file.name: file.read_bytes() for file in path.iterdir() if file.name != "lock"}


def assert_same_run(first, second):
    assert_same_draws(first, second)
    xr.testing.assert_equal(*(xr.Dataset(run.sample_stats.data_vars) for run in (first, second)))


@pytest.fixture(scope="module")
def step():
    return schools_step(True)


@pytest.fixture
def finished(step, tmp_path):
    pymc_dmh.sample(50, step=step, checkpoint=tmp_path / "run", **RUN)
    return tmp_path / "run"


@pytest.fixture
def saving_often(monkeypatch):
    monkeypatch.setattr(executors.Threads, "seconds", 0.0)
    monkeypatch.setattr(folder, "_SECONDS_BETWEEN_SAVES", 0.0)
    monkeypatch.setattr(folder, "_SHARE_OF_TIME", 1e9)


@pytest.mark.parametrize("build", [lambda: eight_schools(True), black_box, discrete])
def test_more_draws_extend_a_run_and_fewer_read_it(build, tmp_path):
    run = RUN | {"step": DirectionalMetropolis(model=build())}
    short, long, again = (pymc_dmh.sample(n, checkpoint=tmp_path, **run) for n in (30, 100, 30))
    assert_same_run(long, pymc_dmh.sample(100, **run))
    assert_same_run(again, short)


def test_a_run_with_no_seed_and_a_target_goes_on(step, tmp_path):
    run = RUN | {"step": step, "random_seed": None, "checkpoint": tmp_path}
    first = pymc_dmh.sample(50, target_ess=300, **run)
    pymc_dmh.sample(3000, **run)
    assert_same_run(pymc_dmh.sample(50, target_ess=300, **run), first)


@pytest.mark.usefixtures("saving_often")
@pytest.mark.any_pymc
def test_a_crash_at_any_point_of_any_write_leaves_a_checkpoint_that_goes_on(
    step, tmp_path, monkeypatch
):
    """Each copy is the folder as a kill would leave it, with the file in hand cut short."""
    copies = []

    def copy_instead_of_flush(file):
        file.flush()
        copies.append(shutil.copytree(tmp_path / "run", tmp_path / str(len(copies))))
        os.truncate(copies[-1] / Path(file.name).name, file.tell() - 7)

    with monkeypatch.context() as patch:
        patch.setattr(folder, "_flush", copy_instead_of_flush)
        expected = pymc_dmh.sample(10, step=step, checkpoint=tmp_path / "run", **RUN)
    assert len(copies) > 20
    monkeypatch.undo()
    for copy in [*copies[:4], *copies[4 :: len(copies) // 8]]:
        assert_same_run(pymc_dmh.sample(10, step=step, checkpoint=copy, **RUN), expected)


PROGRAM = """
import sys, time, pymc_dmh
from tests.sampling.test_sample import black_box
model = black_box(lambda x: time.sleep(0.002) or -x @ x / 2)
with model:
    pymc_dmh.sample(200, tune=2000, chains=2, cores=2, random_seed=1, checkpoint=sys.argv[1])
"""


@pytest.mark.any_pymc
def test_a_folder_in_use_is_refused_and_goes_on_after_kill_9(tmp_path):
    run = RUN | {"tune": 2000, "step": DirectionalMetropolis(model=black_box())}
    with subprocess.Popen(
        [sys.executable, "-c", PROGRAM, tmp_path], cwd=Path(__file__).parents[3]
    ) as other:
        try:
            while not (tmp_path / "chain-1.draws").exists():
                assert other.poll() is None
                time.sleep(0.05)
            with pytest.raises(RuntimeError, match="Another run is using"):
                pymc_dmh.sample(200, checkpoint=tmp_path, **run)
        finally:
            other.kill()
    assert_same_run(pymc_dmh.sample(200, checkpoint=tmp_path, **run), pymc_dmh.sample(200, **run))


def with_another_prior():
    with eight_schools(True) as model:
        pm.Potential("tilt", model["mu"] / 1000)
    return model


def with_other_data():
    model = eight_schools(True)
    pm.set_data({"effects": EFFECTS + np.eye(8)[3] / 100}, model=model)
    return model


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda: {"random_seed": 2}, "random_seed"),
        (lambda: {"random_seed": None}, "random_seed"),
        (lambda: {"tune": 61}, "tune"),
        (lambda: {"chains": 3}, "chains"),
        (lambda: {"initvals": {"mu": 1.0}}, "initvals"),
        (lambda: {"step": DirectionalMetropolis(model=eight_schools(True), stretch=1)}, "options"),
        (lambda: {"step": DirectionalMetropolis(model=regression())}, "variables"),
        (lambda: {"step": DirectionalMetropolis(model=with_another_prior())}, "model"),
        (lambda: {"step": DirectionalMetropolis(model=with_other_data())}, "data"),
    ],
)
def test_another_run_is_refused_and_nothing_is_overwritten(step, finished, change, named):
    before = contents(finished)
    with pytest.raises(ValueError, match=f"differs in its `?{named}"):
        pymc_dmh.sample(80, checkpoint=finished, **RUN | {"step": step} | change())
    assert contents(finished) == before


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[-len(data) // 4 if path.suffix == ".draws" else data.index(b"identity")] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize("name", ["state.npz", "chain-1.draws"])
@pytest.mark.parametrize("damage", [flip_a_bit, os.remove, lambda path: os.truncate(path, 100)])
@pytest.mark.any_pymc
def test_a_damaged_file_is_refused(step, finished, name, damage):
    damage(finished / name)
    before = contents(finished)
    with pytest.raises(ValueError, match=f"damaged: {name}"):
        pymc_dmh.sample(80, step=step, checkpoint=finished, **RUN)
    assert contents(finished) == before


def test_a_later_format_and_a_path_that_is_no_folder_are_refused(step, tmp_path):
    with (tmp_path / "state.npz").open("wb") as file:
        encoding.write(file, 99, {})
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        pymc_dmh.sample(step=step, checkpoint=tmp_path)
    with pytest.raises(OSError, match="must be a folder"):
        pymc_dmh.sample(step=step, checkpoint=tmp_path / "state.npz")


@pytest.mark.usefixtures("saving_often")
@pytest.mark.parametrize("room", [0, 20])
@pytest.mark.any_pymc
def test_a_full_disk_costs_neither_the_draws_nor_the_checkpoint(step, tmp_path, monkeypatch, room):
    writes = iter(range(room))

    def fsync(_):
        if next(writes, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    run = RUN | {"step": step, "checkpoint": tmp_path}
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.warns(UserWarning, match="could not be written"):
            in_memory = pymc_dmh.sample(20, **run)
    assert_same_run(in_memory, pymc_dmh.sample(20, **run))


def test_it_holds_no_pickles_and_only_appends_draws(step, finished):
    before = contents(finished)
    pymc_dmh.sample(500, step=step, checkpoint=finished, **RUN)
    after = contents(finished)
    assert after["chain-0.draws"].startswith(before["chain-0.draws"])
    assert len(after["chain-0.draws"]) / len(before["chain-0.draws"]) == 560 / 110
    assert len(after["state.npz"]) < len(before["state.npz"]) + 100
    with np.load(finished / "state.npz", allow_pickle=False) as archive:
        assert json.loads(dict(archive)["header"].tobytes())["format_version"] == 3


@pytest.mark.parametrize("name", ["format_1", "format_2", "format_2_of_state_4", "format_3"])
def test_a_checkpoint_of_each_released_format_goes_on(step, name, tmp_path):
    """Each was cut off in the middle of tuning. Its files must never be written again."""
    copy = shutil.copytree(Path(__file__).with_name("stored") / name, tmp_path / "run")
    before = contents(copy)
    idata = pymc_dmh.sample(step=step, checkpoint=copy, **RUN | {"tune": None})
    assert contents(copy)["chain-0.draws"].startswith(before["chain-0.draws"])
    assert idata.posterior.attrs["tuning_steps"] == 200
    assert_follows(idata.posterior["tau"], exact_tau())


def test_the_messages_of_format_2_get_their_topics():
    said = [messages.stuck(is_often, [], False) for is_often in (False, True)]
    said += [Notice(messages.costly(40.0, 3), "slow"), Notice(messages.noisy_function(1, 2))]
    old = {"chains": [{"messages": [notice.text for notice in said]}]}
    assert migrations.MIGRATIONS[2](old) == {"chains": [{"messages": said}]}
