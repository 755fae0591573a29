"""Models and data that would give wrong draws, or corrupt memory, are refused."""

import dataclasses
import itertools

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from pytensor.raise_op import Assert
from scipy import sparse, stats

from pymc_dmh import DirectionalMetropolis
from tests.support.montecarlo import assert_follows
from tests.support.ops import BlackBox
from tests.support.running import advance, quick, sample
from tests.support.targets import assert_same_as_pymc, evaluate, is_fused


def simulator(a):
    pm.Simulator("y", lambda rng, a, size: rng.normal(a, 1, size), a, epsilon=1, observed=[1.0])


def minibatch(a):
    pm.Normal("y", a, 1, observed=pm.Minibatch(np.arange(50.0), batch_size=5), total_size=50)


def raw_variable(a):
    pm.Potential("y", -((a - pm.Normal.dist()) ** 2))


@pytest.mark.filterwarnings("ignore:RandomVariables")
@pytest.mark.parametrize(
    ("likelihood", "remedy"),
    [(simulator, "sample_smc"), (minibatch, "all of the data"), (raw_variable, "a name")],
)
def test_a_random_logp_is_refused_when_the_step_is_built(likelihood, remedy, caplog):
    with pm.Model():
        likelihood(pm.Normal("a", 0, 5))
        with pytest.raises(ValueError, match=f"logp is random.*{remedy}"):
            DirectionalMetropolis()
    assert "still exact" not in caplog.text


def test_a_black_box_that_draws_random_numbers_is_refused():
    rng = np.random.default_rng(0)
    with pm.Model():
        pm.Potential("y", BlackBox(lambda x: -((x[0] - rng.normal()) ** 2))(pm.Flat("x", shape=1)))
        with pytest.raises(ValueError, match=r"logp is random.*Fix the seed"):
            sample(DirectionalMetropolis())


@pytest.mark.parametrize("compile_kwargs", [None, {"mode": "FAST_COMPILE"}])
def test_a_gradient_of_the_wrong_size_is_an_error(compile_kwargs):
    with pm.Model(coords={"g": ["only"]}):
        pm.Normal("y", pm.Normal("mu", dims="g"), pm.HalfNormal("s"), observed=[1.0, 2, 3])
        with pytest.raises(ValueError, match=r"(?i)broadcast"):
            sample(DirectionalMetropolis(compile_kwargs=compile_kwargs))


@pytest.mark.parametrize(
    ("data", "error"),
    [({"group": [0, 1, 10**7]}, IndexError), ({"group": [0, 1]}, (ValueError, AssertionError))],
    ids=["index", "length"],
)
def test_data_that_does_not_fit_is_an_error(data, error):
    with pm.Model():
        means = pm.Normal("mu", shape=2)[pm.Data("group", [0, 1, 1])]
        pm.Poisson("y", pm.math.exp(means), observed=pm.Data("counts", [1, 2, 3]))
        step = DirectionalMetropolis()
        pm.set_data(data)
        with pytest.raises(error):
            sample(step)


@pytest.mark.parametrize("key", ["walker.noise", "adapter.metric.scales", "adapter.metric.gains"])
def test_a_state_with_an_array_of_the_wrong_size_is_an_error(small_model, key):
    step = DirectionalMetropolis(model=small_model, rng=1)
    points, _ = advance(step, small_model.initial_point(), 3)
    saved = step.sampling_state
    step.sampling_state = dataclasses.replace(saved, chain=saved.chain | {key: np.ones(2)})
    with pytest.raises(ValueError, match="not for 3 parameters"):
        step.step(points[-1])


def test_the_compiled_model_checks_its_arguments(small_model):
    target = DirectionalMetropolis(model=small_model)._sampler.target
    for x, out in [
        (2, np.empty(3)),
        (3, np.empty(2)),
        (3, np.empty(3, "f4")),
        (3, np.empty(6)[::2]),
    ]:
        with pytest.raises(ValueError, match=r"size|Expected 3"):
            target(np.zeros(x), out)


@pytest.mark.parametrize(("order", "rows"), list(itertools.product("CF", [3, 2000])))
def test_data_refilled_in_place_is_seen(order, rows):
    values = np.zeros((rows, 2), order=order)
    shared = pytensor.shared(values, borrow=True)
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("y", -((shared - x) ** 2).sum())
    # Every move is rejected, so the reported logp is the one that the step started from.
    step = DirectionalMetropolis(model=model, adapt="none", scale=1e6, rng=1)
    point, (before,) = step.step({"x": np.array(0.0)})
    for entry in (3.0, 4.0):
        values[1, 0] = entry
        shared.set_value(values, borrow=True)
        assert step.step(point)[1][0]["lp"] == pytest.approx(before["lp"] - entry**2)
    # With no `set_value` at all, the next chain sees it.
    values[1, 0] = 5.0
    step.reset_tuning()
    assert step.step(point)[1][0]["lp"] == pytest.approx(before["lp"] - 25)


@pytest.mark.filterwarnings("ignore:os.fork")
def test_jax_in_a_forked_chain_stops_with_the_remedy(small_model):
    pytest.importorskip("jax")
    with small_model:
        step = DirectionalMetropolis(compile_kwargs={"mode": "JAX"})
        with pytest.raises(Exception, match=r'JAX cannot run in a forked.*mp_ctx="spawn"'):
            sample(step, cores=2, mp_ctx="fork", draws=5, tune=5)


@pytest.mark.parametrize("run", [sample, quick])
@pytest.mark.parametrize("family", [pm.Normal, pm.Laplace])
def test_data_of_unlike_lengths_are_named_before_anything_is_compiled(family, run, monkeypatch):
    with pm.Model():
        mean = pm.Data("X", np.ones((37, 2))) @ pm.Normal("b", shape=2)
        family("seen", mean, 1, observed=pm.Data("y", np.zeros(37)))
        step = DirectionalMetropolis()
        pm.set_data({"X": np.ones((23, 2))})
        monkeypatch.delattr(pytensor, "function")
        with pytest.raises(ValueError, match=r"do not fit.*(?=.*X \(23, 2\))(?=.*y \(37,\))"):
            run(step)


def test_an_index_in_a_branch_that_the_data_switch_off_is_no_error():
    with pm.Model():
        a, group = pm.Normal("a", shape=2), pm.Data("group", [0, 1, 7])
        mean = pytensor.ifelse(pm.Data("uses_groups", 0) > 0, pt.exp(a[group]).sum(), a[0])
        pm.Normal("y", pm.Deterministic("mean", mean), observed=2.0)
        step = DirectionalMetropolis(tape=True)
        assert_follows(quick(step).posterior["mean"], stats.norm(1, 0.5**0.5))
        pm.set_data({"uses_groups": 1})
        with pytest.raises(IndexError, match="count from 0"):
            quick(step)
        pm.set_data({"group": [0, 1, 1]})
        assert_same_as_pymc(step)


@pytest.mark.parametrize("wraps", ["coefficient", "predictor"])
def test_an_assert_inside_a_predictor_is_kept(wraps):
    with pm.Model():
        b, x = pm.Normal("b"), np.linspace(0, 1, 20)
        check = Assert("b has grown")
        eta = check(b, b < 5) * x if wraps == "coefficient" else check(b * x, b < 5) + 1
        pm.Poisson("y", pt.exp(eta), observed=np.ones(20, int))
        step = DirectionalMetropolis()
    assert is_fused(step)
    with pytest.raises(AssertionError, match="b has grown"):
        evaluate(step, [6.0])


def test_a_sparse_matrix_whose_places_were_changed_in_place_is_seen():
    matrix = pytensor.sparse.shared(sparse.csr_matrix(np.eye(3) * [1.0, 2, 3]))
    with pm.Model():
        mean = pytensor.sparse.structured_dot(matrix, pm.Normal("b", shape=(3, 1)))
        pm.Laplace("y", mean[:, 0], 1, observed=[1.0, 0, -1])
        step = DirectionalMetropolis()
    matrix.get_value(borrow=True).indices[:] = [2, 0, 1]
    assert_same_as_pymc(step)
