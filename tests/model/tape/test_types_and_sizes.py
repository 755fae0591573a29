"""Truths, integers and extreme magnitudes come out as in PyMC, and large arrays cost no memory."""

import tracemalloc

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.tensor.signal import convolve1d
from scipy import special, stats

from pymc_dmh import DirectionalMetropolis
from pymc_dmh.model.running import runnable
from pymc_dmh.model.tape.rules.scalars import SCALARS
from tests.support.montecarlo import assert_follows
from tests.support.running import assert_same_draws, pymcs_sample, quick
from tests.support.tapes import GRAPHS, on_tape_and_in_pytensor, scalar_op_named
from tests.support.targets import evaluate

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

_SIZES = 10.0 ** np.array([-300, -150, -17, -1, 0, 3, 17, 150, 300])
MAGNITUDES = np.concatenate([-_SIZES, _SIZES, [0, 0.5, 2, 8, 2.0**52 + 1]])
# SciPy's own code runs these, and some take minutes far out.
FROM_SCIPY = ("BetaInc", "GammaInc", "Hyp2F1", "Iv", "Jv", "Kve", "Owens_t")


@pytest.mark.parametrize("name", [name for name in SCALARS if not name.startswith(FROM_SCIPY)])
def test_each_function_at_every_magnitude(name):
    op = scalar_op_named(name)
    count = op.nin if op.nin > 0 else 2
    grid = np.array(np.meshgrid(*[MAGNITUDES] * count)).reshape(count, -1)
    with pm.Model() as model:
        x = pm.Flat("x", shape=grid.shape)
        found = pt.elemwise.Elemwise(op)(*(x[k] for k in range(count)))
    ours, theirs = on_tape_and_in_pytensor(model, found, grid)
    np.testing.assert_allclose(ours, theirs, 1e-13, 1e-307)


def random_integers(rng, x):
    """Truths and integers of each width, through arithmetic, sums and indexed writes."""
    widths = ["bool", "int8", "uint8", "int16", "int32"]
    pool = [x > 0, x < 0.5, *(abs(x * 40).astype(kind) for kind in widths[1:])]

    def pick():
        return pool[rng.integers(len(pool))]

    steps = [
        lambda a: a + pick(),
        lambda a: a * pick(),
        lambda a: a.cumsum(),
        lambda a: pt.maximum(a, pick()),
        lambda a: pt.switch(pick(), a, pick()),
        lambda a: a.astype(widths[rng.integers(5)]),
        lambda a: pt.outer(a, pick()) @ pick(),
        lambda a: a[::2].set(abs(x[:3]) * 3),
        lambda a: a[[0, 0, 4]].inc(a[:3]),
        lambda a: pt.eq(a, pick()) | (a > 2),
        lambda a: a[::-1] * a.max(),
    ]
    return [steps[rng.integers(len(steps))](pick()) for _ in range(3)]


def stored_by_both(define):
    with pm.Model():
        for k, found in enumerate(define(pm.Normal("x", shape=6))):
            pm.Deterministic(f"d{k}", found)
        step, run = DirectionalMetropolis(), {"draws": 20, "tune": 10, "chains": 1}
        return quick(step, **run).posterior, pymcs_sample(step, **run).posterior


def test_truths_that_are_added_at_an_index_are_stored_as_pm_sample_stores_them():
    ours, theirs = stored_by_both(lambda x: [(x > -9)[[0, 0, 4]].inc(x[:3] > -9) * 0.5])
    np.testing.assert_array_equal(ours["d0"], theirs["d0"], strict=True)


@pytest.mark.parametrize("seed", range(GRAPHS // 10))
def test_random_integers_are_stored_as_pm_sample_stores_them(seed):
    def define(x):
        return [one * scale for one in random_integers(rng, x) for scale in (np.array(True), 0.5)]

    rng = np.random.default_rng(seed)
    ours, theirs = stored_by_both(define)
    for name in theirs:
        np.testing.assert_array_equal(ours[name], theirs[name], name, strict=True)


@pytest.mark.parametrize(
    "define",
    [
        lambda x: [pt.cumsum(x > 0), pt.cumsum(abs(50 * x).astype("int8")) / 2],
        lambda x: [
            1.5 * (pt.outer(x > 0, x < 1) @ (x > -1)),
            0.5 * pt.zeros(6, "int32")[:3].set(5 * x[:3]),
            1.0 * (abs(50 * x).astype("int8") @ abs(40 * x).astype("int8")),
            pt.floor(pt.log2(8 + 0 * (x > 0) + 56 * (x > 9))),
            pt.floor(pt.log10(pt.switch(x > 0, 1000.0, 1e15))),
        ],
    ],
    ids=["running sums", "on the tape"],
)
def test_known_cases_are_stored_as_pm_sample_stores_them(define):
    ours, theirs = stored_by_both(define)
    for name in theirs:
        np.testing.assert_array_equal(ours[name], theirs[name], name, strict=True)


def test_a_log_of_a_mean_of_exponentials_is_finite_far_out():
    with pm.Model():
        x = pm.Normal("x", -800, shape=3)
        pm.Normal("y", pm.Deterministic("m", pt.log(pt.exp(x).mean())), 100, observed=-800)
        draws = quick(DirectionalMetropolis(tape=True)).posterior
    np.testing.assert_allclose(draws["m"], special.logsumexp(draws["x"], -1) - np.log(3))
    assert_follows(draws["x"][..., 0], stats.norm(-800))


@pytest.mark.parametrize(("side", "sd"), [(24, 1e7), (200, 0.1)])
def test_a_log_determinant_does_not_overflow(side, sd):
    rng = np.random.default_rng(0)
    y = rng.normal(0, sd, side)
    with pm.Model():
        unit, variance = pm.Data("unit", sd**2 * np.eye(side)), pm.InverseGamma("v", 2, 2)
        pm.Potential("p", -(pm.math.logdet(variance * unit) + y @ y / sd**2 / variance) / 2)
        pm.Deterministic("size", pm.math.logdet(unit))
        draws = quick(DirectionalMetropolis(tape=True), chains=2, draws=500, tune=150).posterior
    assert_follows(draws["v"], stats.invgamma(2 + side / 2, scale=2 + y @ y / sd**2 / 2))
    np.testing.assert_allclose(draws["size"], 2 * side * np.log(sd))


def test_a_sum_of_truths_means_what_it_does_to_pymc():
    age = np.linspace(20, 70, 30)
    with pm.Model() as model:
        data, b = pm.Data("age", np.minimum(age, 45)), pm.Normal("b")
        pm.Normal("y", b * ((data > 30) + (data > 50)), observed=1.0 * (age > 30) + (age > 50))
        step, logp = DirectionalMetropolis(), model.compile_logp()
        # While no row has both, every backend agrees.
        assert "tape of" in repr(step)
        pm.set_data({"age": age})
    for b in (1.0, 1.5):
        assert evaluate(step, [b])[0] == pytest.approx(logp({"b": b}))
    assert "backends disagree" in repr(step)


def test_the_stored_eigenvectors_are_those_that_the_chain_saw():
    t = np.linspace(0, 1, 8)
    with pm.Model():
        length, z = pm.LogNormal("length", -1.5, 0.3), pm.Normal("z", shape=8)
        w, v = pt.linalg.eigh(pt.exp(-(((t[:, None] - t) / length) ** 2) / 2) + 1e-6 * np.eye(8))
        pm.Normal("y", pm.Deterministic("f", v @ (pt.sqrt(w) * z)), 0.1, observed=np.sin(5 * t))
        run = {"draws": 100, "tune": 100, "chains": 2}
        step = DirectionalMetropolis(steps_per_draw=5)
        assert_same_draws(idata := quick(step, **run), pymcs_sample(step, **run))
    draws = idata.posterior
    logp = stats.norm.logpdf(draws["f"], np.sin(5 * t), 0.1) + stats.norm.logpdf(draws["z"])
    logp = logp.sum(axis=-1) + stats.norm.logpdf(np.log(draws["length"]), -1.5, 0.3)
    np.testing.assert_allclose(idata.sample_stats["lp"], logp, 1e-6)


def test_eigenvectors_whose_signs_cancel_stay_on_the_tape():
    with pm.Model():
        covs = [pm.HalfNormal("s") * np.eye(2) + 0.3, np.eye(3) + 0.5]
        pm.KroneckerNormal("y", np.zeros(6), covs=covs, sigma=0.5, observed=np.arange(6.0))
        assert "tape of" in repr(DirectionalMetropolis())


def stacked_factors():
    chol = pm.HalfNormal("s", shape=(4, 1, 1)) * np.tri(400)
    pm.MvNormal("y", np.zeros(400), chol=chol, observed=np.zeros((4, 400)))


def long_convolution():
    smooth = convolve1d(pm.Normal("a", shape=5000), pm.Normal("b", shape=5000))
    pm.Normal("y", smooth, observed=np.zeros(9999))


def many_edges():
    places = pt.searchsorted(pt.exp(pm.Normal("a", shape=9000)).cumsum(), np.arange(9000.0))
    pm.Normal("y", pm.Normal("b") * places, observed=np.zeros(9000))


@pytest.mark.parametrize("define", [stacked_factors, long_convolution, many_edges])
def test_no_rule_names_far_more_entries_than_the_model_has(define, monkeypatch):
    class WouldCompile(BaseException):
        pass

    def refuse(*_):
        raise WouldCompile

    monkeypatch.setattr(runnable, "Compiled", refuse)
    with pm.Model():
        define()
        tracemalloc.start()
        try:
            with pytest.raises(WouldCompile):
                DirectionalMetropolis()
            assert tracemalloc.get_traced_memory()[1] < 200e6
        finally:
            tracemalloc.stop()
