"""One seed, one result."""

import multiprocessing
import os
import subprocess
import sys

import numpy as np
import pymc as pm
import pytest

from pymc_dmh import DirectionalMetropolis
from tests.support.running import assert_same_draws, pymcs_sample

SHORT = {"draws": 50, "tune": 90, "chains": 2}


@pytest.fixture(scope="module", params=["alone", "compound"])
def run(request, small_model, mixture_model):
    """A step that has been used, with its model and its result."""
    with small_model if request.param == "alone" else mixture_model as model:
        step = DirectionalMetropolis()
        return model, step, pymcs_sample(step, **SHORT)


@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods())
def test_processes_give_the_same_draws(run, method):
    model, step, expected = run
    with model:
        assert_same_draws(pymcs_sample(step, cores=2, mp_ctx=method, **SHORT), expected)


def test_a_used_step_and_a_new_one_give_the_same_draws(run):
    model, step, expected = run
    with model:
        assert_same_draws(pymcs_sample(step, **SHORT), expected)
        assert_same_draws(pymcs_sample(DirectionalMetropolis(), **SHORT), expected)


def test_chains_and_seeds_differ(run):
    model, step, expected = run
    with model:
        other = pymcs_sample(step, random_seed=2, **SHORT)
    chains = [
        set(chain.flat) for idata in (expected, other) for chain in idata.posterior["x"].values
    ]
    assert len(set.union(*chains)) == sum(map(len, chains))


@pytest.mark.parametrize("adapt", ["auto", "admh"])
def test_no_tuning_leaks_from_chain_to_chain(small_model, adapt):
    with small_model:
        step = DirectionalMetropolis(adapt=adapt, batch_size=10)
        near, far = (
            pymcs_sample(step, initvals=[{"s": first}, {"s": 1.0}], **SHORT).posterior["x"].values
            for first in (1.0, 5.0)
        )
    assert (near[0] != far[0]).any()
    np.testing.assert_array_equal(near[1], far[1])


def test_a_model_large_enough_for_threaded_blas_gives_the_same_draws():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(3000, 60))
    with pm.Model():
        pm.Normal("y", design @ pm.Normal("beta", shape=60), 1, observed=rng.normal(size=3000))
        step = DirectionalMetropolis()
        assert_same_draws(
            pymcs_sample(step, **SHORT), pymcs_sample(step, cores=2, blas_cores=2, **SHORT)
        )


PROGRAM = """
import numpy as np, pymc as pm, pymc_dmh
rng = np.random.default_rng(0)
group, x, y = rng.integers(85, size=900), rng.normal(size=900), rng.normal(size=900)
with pm.Model():
    a, b = (pm.Normal(f"m{k}") + pm.HalfNormal(f"s{k}") * pm.Normal(k, shape=85) for k in "ab")
    pm.Normal("y", a[group] + b[group] * x, pm.HalfNormal("noise"), observed=y)
    for options in ({}, {"gradient": "autodiff", "reparameterize": False, "tape": False}):
        step = pymc_dmh.DirectionalMetropolis(**options)
        idata = pymc_dmh.sample(20, tune=50, step=step, random_seed=1, quiet=True)
        print(idata.posterior["a"].values.tolist())
"""


@pytest.mark.any_pymc
def test_the_run_that_compiles_all_code_and_one_that_loads_it_give_the_same_draws(tmp_path):
    flags = f"{os.environ.get('PYTENSOR_FLAGS', '')},base_compiledir={tmp_path / 'model'}"
    caches = {"PYTENSOR_FLAGS": flags, "NUMBA_CACHE_DIR": str(tmp_path / "ours")}
    command = [sys.executable, "-c", PROGRAM]
    first = subprocess.check_output(command, env=os.environ | caches)
    compiled = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")}
    for name in ("run_tape", "_sweep", "interpreted_moves", "compiled_evaluate", "density"):
        assert any(f".{name}" in path.name for path in compiled), name
    assert subprocess.check_output(command, env=os.environ | caches) == first
    assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")} == compiled
    assert len(first) > 20_000
