"""Variables of any shape, order, transform and precision, and data that changes."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from pytensor import sparse
from scipy import stats
from scipy.sparse import csr_matrix

from benchmarks.wait_models import autoregression, correlated_slopes, zero_sum
from pymc_dmh import DirectionalMetropolis
from pymc_dmh.model.variables import starts
from tests.support.montecarlo import (
    assert_each_follows,
    assert_follows,
    assert_gaussian,
    assert_small_posterior,
)
from tests.support.running import sample


@pytest.mark.parametrize("as_values", [False, True])
def test_vars_in_another_order(small_model, as_values):
    variables = small_model.value_vars if as_values else small_model.free_RVs
    with small_model:
        assert_small_posterior(sample(DirectionalMetropolis(variables[::-1])))


def test_a_metric_is_in_the_order_of_vars(small_model):
    with small_model as model:
        step = DirectionalMetropolis([model["s"], model["x"]], adapt="none", metric=[1e-12, 1, 1])
        spread = sample(step, draws=200, tune=0).posterior.std()
    assert spread["s"] < 1e-3 < spread["x"]


def test_transformed_matrix_broadcast_and_empty_variables():
    means = np.arange(6.0).reshape(2, 3)
    with pm.Model(coords={"row": ["a", "b"], "column": [10, 20, 30]}):
        pm.Normal("empty", shape=0)
        pm.Normal("matrix", means, 1 + means, dims=("row", "column"))
        pm.Normal("broadcast", np.array([[5.0], [-5.0]]), 2, shape=(2, 1))
        pm.Uniform("interval", -1, 3)
        pm.Dirichlet("simplex", np.array([2.0, 3.0, 4.0]))
        posterior = sample(DirectionalMetropolis()).posterior
    assert posterior["empty"].shape == (2, 1000, 0)
    assert posterior["matrix"].dims == ("chain", "draw", "row", "column")
    assert_each_follows(posterior["matrix"], [stats.norm(mean, 1 + mean) for mean in means.flat])
    assert_each_follows(posterior["broadcast"], [stats.norm(5, 2), stats.norm(-5, 2)])
    assert_follows(posterior["interval"], stats.uniform(-1, 4))
    assert_each_follows(posterior["simplex"], [stats.beta(a, 9 - a) for a in (2, 3, 4)])


def test_variables_with_named_dimensions():
    from pymc import dims

    with pm.Model(coords={"group": ["a", "b"]}):
        dims.Normal("x", dims.Normal("mean", 3, 1), 1, dims="group")
        posterior = sample(DirectionalMetropolis()).posterior
        shared = sample(DirectionalMetropolis(blocked=False), draws=3000).posterior
    for found in (posterior, shared):
        draws = np.dstack([found["mean"], found["x"]])
        assert_gaussian(draws, 3, np.ones((3, 3)) + np.diag([0, 1, 1]))


@pytest.mark.parametrize("wrap", [sparse.as_sparse_variable, pytensor.shared])
def test_a_sparse_design(wrap):
    design, y = np.array([[1.0, 0], [0, 2], [1, 1]]), np.array([1.0, 4, 2])
    covariance = np.linalg.inv(np.eye(2) + design.T @ design)
    with pm.Model():
        mean = sparse.structured_dot(wrap(csr_matrix(design)), pm.Normal("beta", shape=(2, 1)))
        pm.Normal("y", mean[:, 0], 1, observed=y)
        draws = sample(DirectionalMetropolis()).posterior["beta"][..., 0]
    assert_gaussian(draws, covariance @ design.T @ y, covariance)


def test_float32():
    with pytensor.config.change_flags(floatX="float32"), pm.Model():
        pm.Normal("x", np.float32([1, -2]), np.float32([0.5, 3]))
        pm.Gamma("s", 3, 2)
        idata = sample(DirectionalMetropolis(), cores=2)
    assert idata.posterior["x"].dtype == np.float32
    assert (idata.sample_stats["n_steps"] == idata.sample_stats["n_moves"]).all()
    assert_small_posterior(idata)


@pytest.mark.parametrize("cores", [1, 2])
def test_integer_initvals(small_model, cores):
    with small_model:
        start = {"x": np.array([3, 0]), "s": 2}
        assert_small_posterior(sample(DirectionalMetropolis(), initvals=start, cores=cores))


@pytest.mark.parametrize("cores", [1, 2])
def test_one_step_follows_the_data(cores):
    rng = np.random.default_rng(0)
    with pm.Model():
        design, response = pm.Data("design", np.ones((3, 2))), pm.Data("response", np.zeros(3))
        pm.Normal("y", design @ pm.Normal("beta", shape=2), 1, observed=response)
        step = DirectionalMetropolis()
        for rows in (3, 3, 40):
            # Transposed, so that the memory order differs from the first data's too.
            x, y = rng.normal(size=(2, rows)).T, rng.normal(5, 1, rows)
            pm.set_data({"design": x, "response": y})
            covariance = np.linalg.inv(np.eye(2) + x.T @ x)
            draws = sample(step, tune=300, cores=cores).posterior["beta"]
            assert_gaussian(draws, covariance @ x.T @ y, covariance)


def test_one_step_follows_data_that_resizes_a_variable():
    with pm.Model():
        pm.Normal("x", pm.Data("means", np.zeros(2)))
        step = DirectionalMetropolis()
        for means in ([1.0, 2.0], [-4.0, 0.0, 4.0]):
            pm.set_data({"means": means})
            assert_gaussian(sample(step).posterior["x"], means, np.eye(len(means)))


def test_data_changed_between_two_draws_is_seen():
    with pm.Model() as model:
        pm.Normal("x", pm.Data("means", np.zeros(2)))
        step = DirectionalMetropolis(adapt="none", rng=1)
        point, _ = step.step(model.initial_point())
        pm.set_data({"means": [3.0, 3.0]})
        point, (draw_stats,) = step.step(point)
    assert draw_stats["lp"] == pytest.approx(stats.norm(3).logpdf(point["x"]).sum())
    assert draw_stats["n_steps"] == 2


@pytest.mark.parametrize("build", [correlated_slopes, zero_sum, autoregression])
def test_a_start_that_needs_only_a_random_variables_shape_compiles_nothing(build, monkeypatch):
    monkeypatch.setattr(starts, "make_initial_point_fn", None)
    assert all(np.isfinite(value).all() for value in starts.Start(build())(0).values())
