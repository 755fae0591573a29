"""The choice between the tape and PyTensor's code, and what each follows."""

import logging
import pickle
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.raise_op import Assert
from scipy import stats

from pymc_dmh import DirectionalMetropolis, as_default
from pymc_dmh.kernel.tape.codes import Code
from pymc_dmh.model.running import compiled, runnable
from pymc_dmh.model.tape import draft
from tests.support.montecarlo import assert_follows
from tests.support.multilevel import eight_schools
from tests.support.running import pymcs_sample, quick
from tests.support.targets import assert_same_as_pymc, evaluate

_rng = np.random.default_rng(0)


def tape_of(step):
    return step._sampler.target.function.tape


def rows_of(step, name):
    """How many entries the instructions of that name compute."""
    return sum(line.size for line in tape_of(step).program.lines if line.name == name)


def laplace(rows=5, **options):
    with pm.Model() as model:
        x, y = pm.Data("x", np.linspace(0, 1, rows)), pm.Data("y", np.sin(np.arange(rows)))
        pm.Laplace("seen", pm.Normal("a") * x, 1, observed=y, shape=x.shape)
        return model, DirectionalMetropolis(**options)


def sorting():
    with pm.Model() as model:
        pm.Potential("p", pt.sort(pm.Normal("x", shape=3))[0])
    return model


@pytest.fixture
def said(caplog):
    caplog.set_level(logging.INFO, "pymc.dmh")
    return lambda: [record.message for record in caplog.records if "PyTensor" in record.message]


def test_a_whole_run_compiles_nothing(monkeypatch, said):
    with eight_schools(False) as model:
        pm.Deterministic("best", model["theta"].max())
    monkeypatch.delattr(compiled, "_compile")
    monkeypatch.delattr(pytensor, "function")
    draws = quick(DirectionalMetropolis(model=model), draws=50, tune=50).posterior
    np.testing.assert_array_equal(draws["best"], draws["theta"].values.max(axis=-1))
    assert not said()


def test_the_step_says_how_it_runs_and_what_it_recognised():
    text = repr(DirectionalMetropolis(model=eight_schools(True)))
    for part in ("10 parameters", "tape of", "y (normal)", "theta (centred)"):
        assert part in text


@pytest.mark.any_pymc
def test_an_op_that_is_not_covered_is_named_once_and_compiled(said):
    step = DirectionalMetropolis(model=sorting())
    quick(step, draws=10, tune=10, quiet=False, progressbar=False)
    (line,) = said()
    assert "no instruction for SortOp" in line
    assert "compiled by PyTensor, since the tape has no instruction for SortOp" in repr(step)
    assert_same_as_pymc(step)


def test_the_option_forces_either_way(monkeypatch, said):
    assert tape_of(laplace(tape=False)[1]) is None
    assert tape_of(laplace(compile_kwargs={"mode": "FAST_COMPILE"})[1]) is None
    assert not said()
    with pytest.raises(ValueError, match=r'tape=True cannot.*SortOp.*tape="auto"'):
        DirectionalMetropolis(model=sorting(), tape=True)
    monkeypatch.setattr(runnable, "_LONGER_BY", 0)
    assert tape_of(laplace(tape=True)[1]) is not None
    assert tape_of(laplace()[1]) is None
    assert "times as long" in said()[0]


@pytest.mark.parametrize(
    "options", [{"tape": "yes"}, {"tape": 2}, {"tape": True, "compile_kwargs": {"mode": "NUMBA"}}]
)
def test_a_bad_choice_is_refused(options):
    with pytest.raises(ValueError, match="`tape"):
        laplace(**options)
    with pytest.raises(ValueError, match="`tape"), as_default(**options):
        pass


def test_new_data_are_lowered_again_and_their_size_chooses_again(monkeypatch, said):
    monkeypatch.setattr(draft, "MAX_ROWS", 100)
    model, step = laplace()
    for rows in (5, 50, 500, 7):
        x, y = _rng.normal(size=(2, rows))
        pm.set_data({"x": x, "y": y}, model=model)
        expected = stats.norm.logpdf(0.3) + stats.laplace.logpdf(y, 0.3 * x).sum()
        for own in (cloudpickle.loads(cloudpickle.dumps(step)), step):
            assert evaluate(own, [0.3])[0] == pytest.approx(expected)
            assert (tape_of(own) is None) == (rows == 500)
    assert "too large" in said()[0]


def test_data_that_only_a_likelihoods_sweep_reads_are_not_lowered_again():
    with pm.Model():
        pm.Poisson("y", pm.math.exp(pm.Normal("a") * np.ones(2)), observed=pm.Data("n", [1, 2]))
        before = tape_of(step := DirectionalMetropolis())
        pm.set_data({"n": [7, 9]})
    assert_same_as_pymc(step)
    assert tape_of(step) is before


def test_threads_share_a_tape():
    step, xs = laplace(3000)[1], _rng.normal(size=(2000, 1))

    def logps(_):
        return [step._sampler.target(x, np.empty(1)) for x in xs]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(logps, range(4))) == [logps(0)] * 4


def test_a_parameter_check_gives_minus_infinity_unless_the_model_drops_it():
    for check_bounds, expected in ((True, -np.inf), (False, np.nan)):
        with pm.Model(check_bounds=check_bounds):
            pm.Laplace("y", 0, pm.Normal("x", 1), observed=0.0)
            np.testing.assert_equal(evaluate(DirectionalMetropolis(tape=True), [-0.5])[0], expected)


def test_a_failed_assert_is_an_error_with_its_message():
    with pm.Model():
        x = pm.Normal("x")
        pm.Potential("p", Assert("x has grown")(x, x < 5))
        step = DirectionalMetropolis(tape=True)
    with pytest.raises(AssertionError, match="x has grown") as raised:
        evaluate(step, [6.0])
    assert str(pickle.loads(pickle.dumps(raised.value))) == "x has grown"


@pytest.mark.parametrize("index", [3, -4, 10**9])
def test_an_index_that_varies_is_checked_along_its_own_axis(index):
    with pm.Model():
        k = pm.DiscreteUniform("k", -5, 5)
        pm.Potential("p", pm.Normal("x", shape=(3, 3))[1, k])
        target = DirectionalMetropolis(tape=True)._sampler.target
    target.condition_on({"k": np.array(index)}, thorough=False)
    with pytest.raises(IndexError, match="out of bounds"):
        target(np.zeros(9), np.empty(9))


def test_another_steps_integer_that_no_float_holds_is_left_to_pytensor():
    with pm.Model():
        pm.Normal("x", pm.DiscreteUniform("k", 0, 2**62, initval=0) % 2)
        target = DirectionalMetropolis(gradient="autodiff", reparameterize=False)._sampler.target
    target.condition_on({"k": np.array(2**60 + 1)}, thorough=False)
    target(np.zeros(1), slope := np.empty(1))
    assert slope == 1


def test_equal_rows_and_unused_branches_cost_nothing():
    group, is_censored = np.arange(3000) % 4, np.arange(3000) < 30
    with pm.Model():
        a = pm.Normal("a", shape=4)
        pm.Bernoulli("y", pm.math.invprobit(a[group]), observed=np.arange(3000) % 3 == 0)
        merged = DirectionalMetropolis()
    assert max(line.size for line in tape_of(merged).program.lines) <= 8
    with pm.Model():
        inner = pm.Normal.dist(pm.Normal("b") * _rng.normal(size=3000))
        pm.Censored("y", inner, None, 2, observed=np.where(is_censored, 2, _rng.random(3000)))
        censored = DirectionalMetropolis()
    assert 30 <= rows_of(censored, "erfcx") + rows_of(censored, "erfc") <= 4 * 30
    for step in (merged, censored):
        assert_same_as_pymc(step)


def test_a_model_whose_tape_calls_lapack_has_the_right_posterior():
    rows = _rng.normal(size=(6, 2)) @ [[1, 0.6], [0, 0.8]]
    with pm.Model():
        rho = pm.Uniform("rho", -1, 1)
        pm.MvNormal("y", np.zeros(2), pt.stacklists([[1, rho], [rho, 1]]), observed=rows)
        step = DirectionalMetropolis(tape=True)
        draws = pymcs_sample(step, cores=2).posterior["rho"]
    assert Code.ROUTINE in [line.code for line in tape_of(step).program.lines]
    edges = np.linspace(-1, 1, 1001)
    middles = (edges[1:] + edges[:-1]) / 2
    heights = [stats.multivariate_normal(cov=[[1, r], [r, 1]]).pdf(rows).prod() for r in middles]
    assert_follows(draws, stats.rv_histogram((heights, edges)))
