"""`pymc_dmh.sample` on real clusters of processes on loopback."""

import os
import pickle
from contextlib import contextmanager

import bambi
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from distributed import Client, LocalCluster
from pymc.exceptions import SamplingError
from scipy import stats

import pymc_dmh
from pymc_dmh import DirectionalMetropolis
from pymc_dmh.sampling import executors
from tests.support.montecarlo import assert_each_follows
from tests.support.ops import BlackBox
from tests.support.running import assert_same_draws, pymcs_sample

RUN = {"draws": 300, "tune": 200, "chains": 4, "random_seed": 1, "progressbar": False}


@contextmanager
def cluster(workers, threads, compile_folder=None):
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    flags += f",base_compiledir={compile_folder}" if compile_folder else ""
    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=threads,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            env={"PYTENSOR_FLAGS": flags},
        ) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client():
    with cluster(2, 1) as client:
        yield client


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"side": ["left", "right"]}) as model:
        mean = pm.Normal("mean", dims="side")
        pm.Deterministic("total", mean.sum())
        pm.Normal("y", mean, pm.Data("noise", 1.0), observed=[2.0, -4.0], dims="side")
    return model


@pytest.fixture(scope="module")
def local_result(model):
    with model:
        return pymcs_sample(DirectionalMetropolis(), **RUN)


def test_the_result_is_that_of_pm_sample(client, model, local_result):
    idata = pymc_dmh.sample(client=client, model=model, **RUN)
    assert type(idata) is type(local_result)
    assert_same_draws(idata, local_result)
    for name in ("posterior", "sample_stats", "observed_data", "constant_data"):
        assert idata[name].equals(local_result[name])
    assert_each_follows(idata.posterior["mean"], [stats.norm(m, 0.5**0.5) for m in (1, -2)])


@pytest.mark.any_pymc
def test_threads_of_workers_that_compile_at_once_give_the_same_draws(model, local_result, tmp_path):
    with cluster(2, 2, tmp_path) as client:
        assert_same_draws(pymc_dmh.sample(client=client, model=model, **RUN), local_result)


def test_refits_give_the_same_draws_on_a_cluster(client, model):
    idata = pymc_dmh.sample(model=model, log_likelihood=True, **RUN)
    options = {"model": model, "random_seed": 1, "quiet": True}
    local, remote = (pymc_dmh.Refitter(idata, client=own, **options) for own in (None, client))
    for rows in np.array([[0], [1]]):
        assert_same_draws(result := remote.sample(rows), local.sample(rows))
    assert_each_follows(result.posterior["mean"], [stats.norm(1, 0.5**0.5), stats.norm()])


@pytest.mark.any_pymc
def test_options_reach_the_step_and_the_result(client, model, capsys):
    run = RUN | {"progressbar": True, "var_names": ["mean"], "discard_tuned_samples": False}
    with model, pytest.warns(UserWarning, match="far from target_accept"):
        idata = pymc_dmh.sample(
            client=client, adapt="admh", scale=0.01, initvals={"mean": [50, 50]}, **run
        )
    assert list(idata.posterior.data_vars) == ["mean"]
    np.testing.assert_allclose(idata.warmup_posterior["mean"][:, 0], 50, atol=1)
    assert "500/500" in "".join(capsys.readouterr())


@pytest.mark.any_pymc
def test_discrete_variables_get_pymcs_steps(client, mixture_model):
    with mixture_model:
        remote = pymc_dmh.sample(client=client, **RUN)
        assert_same_draws(remote, pymcs_sample(DirectionalMetropolis(), **RUN))


@pytest.mark.any_pymc
def test_the_data_is_in_one_task_however_many_chains_there_are(client, monkeypatch):
    sizes, submit = [], client.submit

    def measuring(function, *arguments, **kwargs):
        sizes.append(len(pickle.dumps(arguments)))
        return submit(function, *arguments, **kwargs)

    monkeypatch.setattr(client, "submit", measuring)
    data = np.random.default_rng(0).normal(size=20_000)
    with pm.Model():
        pm.Normal("y", pm.Normal("mean"), 1, observed=data)
        pymc_dmh.sample(client=client, **RUN | {"draws": 10, "tune": 10})
    assert sizes[0] > data.nbytes > max(sizes[1:])


def test_a_models_error_reaches_the_caller(client, model):
    def failing(x):
        raise ArithmeticError("the solver gave up")

    with pytest.raises(SamplingError, match="the logp of mean is -inf"):
        pymc_dmh.sample(client=client, model=model, initvals={"mean": [1e200, 0]}, **RUN)
    with pm.Model():
        pm.Potential("density", BlackBox(failing)(pm.Flat("x", shape=2)))
        with pytest.raises(ArithmeticError, match="the solver gave up"):
            pymc_dmh.sample(client=client, **RUN)


@pytest.mark.any_pymc
def test_a_worker_killed_mid_run_costs_a_round(client, tmp_path, monkeypatch):
    monkeypatch.setattr(executors.Cluster, "seconds", 0.01)
    marker, tally, tester = tmp_path / "killed", tmp_path / "calls", os.getpid()

    def logp(x):
        if os.getpid() != tester:
            with tally.open("a") as file:
                file.write(".")
                if file.tell() > 2500 and not marker.exists():
                    marker.touch()
                    os._exit(1)
        return -x @ x / 2

    with pm.Model():
        pm.Potential("density", BlackBox(logp)(pm.Flat("x", shape=2)))
        run = RUN | {"chains": 1, "draws": 3000, "discard_tuned_samples": False}
        idata = pymc_dmh.sample(client=client, **run)
        assert_same_draws(idata, pymcs_sample(DirectionalMetropolis(), **run))
    assert marker.exists()
    needed = sum(
        int(idata[group]["n_steps"].sum()) for group in ("sample_stats", "warmup_sample_stats")
    )
    assert needed <= tally.stat().st_size < needed + 2000


def test_a_multilevel_bambi_model_gives_what_fit_does(client):
    rng = np.random.default_rng(0)
    x = rng.normal(10, 1, 60)
    data = pd.DataFrame({"x": x, "y": rng.normal(1 + 2 * x, 0.1), "g": np.arange(60) % 4})
    model = bambi.Model("y ~ x + (1|g)", data)
    remote = pymc_dmh.sample(client=client, model=model, **RUN)
    step = DirectionalMetropolis(model=model)
    expected = model.fit(step=step, cores=1, **RUN)
    for idata in (remote, pymc_dmh.sample(step=step, **RUN)):
        assert_same_draws(idata, expected)
        assert idata.posterior.attrs["modeling_interface"] == "bambi"
    alone = pymc_dmh.sample(step=step, var_names=["Intercept"], **RUN).posterior
    assert list(alone.data_vars) == ["Intercept"]
    np.testing.assert_array_equal(alone["Intercept"], expected.posterior["Intercept"])
    assert abs(remote.posterior["Intercept"].mean() - 1) < 3 * remote.posterior["Intercept"].std()


def test_bad_arguments_are_named(client, model):
    for error, message, given in [
        (TypeError, "takes no nuts", {"nuts": {}}),
        (ValueError, "`chains`", {"chains": 0}),
        (ValueError, "`scale`", {"scale": -1}),
        (ValueError, "`var_names`", {"var_names": ["missing"]}),
    ]:
        with pytest.raises(error, match=message):
            pymc_dmh.sample(client=client, model=model, **given)
    with pytest.raises(TypeError, match="`client`"):
        pymc_dmh.sample(client="localhost", model=model)
