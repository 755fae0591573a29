"""Each family's logp and gradient against PyMC's own, on data made to break them."""

import functools

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numba import njit as jit
from pymc.exceptions import SamplingError
from scipy import special, stats

from pymc_dmh import DirectionalMetropolis
from pymc_dmh.kernel.glm.special import digamma, log_rising
from pymc_dmh.kernel.glm.sweep import BLOCK
from tests.support.running import sample
from tests.support.targets import evaluate, is_fused

exp = pm.math.exp


def positive(name):
    return pm.LogNormal(name)


def counts(rng, rows):
    return rng.choice([0, 0, 1, 3, 40, 10**9][: rng.integers(1, 7)], rows)


# By name: the likelihood, and a maker of responses.
FAMILIES = {
    "bernoulli": (
        lambda eta, y, n: pm.Bernoulli("y", logit_p=eta, observed=y),
        lambda rng, rows: rng.integers(2, size=rows),
    ),
    "binomial": (lambda eta, y, n: pm.Binomial("y", n, logit_p=eta, observed=y), counts),
    "poisson": (lambda eta, y, n: pm.Poisson("y", exp(eta), observed=y), counts),
    "negative_binomial": (
        lambda eta, y, n: pm.NegativeBinomial("y", exp(eta), positive("alpha"), observed=y),
        counts,
    ),
    "gamma": (
        lambda eta, y, n: pm.Gamma("y", a := positive("alpha"), a / exp(eta), observed=y),
        lambda rng, rows: np.exp(rng.normal(0, 5, rows)),
    ),
    "normal": (
        lambda eta, y, n: pm.Normal("y", eta, positive("sigma") * (1 + n % 3), observed=y),
        lambda rng, rows: rng.normal(0, 50, rows),
    ),
}
WIDTH, GROUPS = 5, 3


@functools.cache
def built(family):
    likelihood, respond = FAMILIES[family]
    y = respond(np.random.default_rng(0), 4)
    with pm.Model() as model:
        design, group = pm.Data("design", np.ones((4, WIDTH))), pm.Data("group", [0, 1, 2, 0])
        eta = design @ pm.Flat("beta", shape=WIDTH) + pm.Flat("effect", shape=GROUPS)[group]
        response = pm.Data("response", y.astype(float))
        likelihood(
            eta + pm.Data("offset", np.zeros(4)), response, pm.Data("trials", y.astype(int) + 1)
        )
        return model, DirectionalMetropolis(), DirectionalMetropolis(gradient="autodiff")


def set_rows(family, rng, rows, design=None, y=None):
    y = FAMILIES[family][1](rng, rows) if y is None else y
    data = {
        "design": rng.normal(size=(rows, WIDTH)) if design is None else design,
        "group": rng.integers(-1, GROUPS, size=rows),
        "offset": rng.integers(2, size=rows) / 2,
        "response": y.astype(float),
        "trials": np.nan_to_num(np.abs(y)).astype(int) + rng.integers(3, size=rows),
    }
    pm.set_data(data, model=built(family)[0])
    return data


@pytest.mark.any_pymc
@pytest.mark.parametrize("family", FAMILIES)
@settings(max_examples=80)
@given(
    seed=st.integers(0, 2**32),
    rows=st.sampled_from([0, 1, 2, 7, BLOCK - 1, BLOCK, BLOCK + 1, 3 * BLOCK + 5]),
    kind=st.sampled_from(["continuous", "repeated", "rank-deficient"]),
    reach=st.sampled_from([0.0, 0.1, 3.0, 25.0]),
)
def test_logp_and_gradient_equal_pymcs(family, seed, rows, kind, reach):
    _, ours, theirs = built(family)
    rng = np.random.default_rng(seed)
    design = rng.uniform(-1, 1, (rows, WIDTH))
    if kind == "repeated":
        design = design[rng.integers(min(rows, 3) or 1, size=rows)]
    elif kind == "rank-deficient":
        design[:, 1], design[:, 2] = 2 * design[:, 0], 0
    y = set_rows(family, rng, rows, design)["response"]
    x = rng.uniform(-4, 4, ours._sampler.target.layout.size)
    x[: WIDTH + GROUPS] = rng.uniform(-1, 1, WIDTH + GROUPS) * reach / WIDTH
    assert is_fused(ours)
    assert not is_fused(theirs)
    (logp, gradient), (expected, slopes) = evaluate(ours, x), evaluate(theirs, x)
    # Terms as large as y log y cancel, in PyMC's sum as in ours. PyMC's digamma has ten digits.
    size = 1 + np.abs(y).sum()
    assert logp == pytest.approx(expected, rel=1e-11, abs=1e-12 * size + 1e-10)
    np.testing.assert_allclose(
        gradient, slopes, atol=1e-9 * (np.abs(slopes).max() + rows) + 1e-11 * size
    )


def softplus(x):
    return np.logaddexp(0, x)


@pytest.mark.parametrize("eta", [-800.0, -720.0, -40.0, 40.0, 700.0, 800.0])
@pytest.mark.parametrize("y", [0, 1])
@pytest.mark.parametrize("family", FAMILIES)
def test_far_predictors(family, eta, y):
    """Against closed forms, since PyMC's own graph overflows in some families."""
    model, ours, theirs = built(family)
    y += family == "gamma"
    data = {"response": [float(y)], "trials": [3], "offset": [0.0], "group": [0]}
    pm.set_data(data | {"design": np.eye(1, WIDTH)}, model=model)
    x = np.eye(1, ours._sampler.target.layout.size)[0] * eta
    up, down = special.expit(eta), special.expit(-eta)
    with np.errstate(all="ignore"):
        expected, slope = {
            "bernoulli": (-softplus(-eta if y else eta), down if y else -up),
            "binomial": (y * np.log(3) - y * softplus(-eta) - (3 - y) * softplus(eta), y - 3 * up),
            "poisson": (y * eta - np.exp(eta), y - np.exp(eta)),
            "negative_binomial": (-y * softplus(-eta) - softplus(eta), y * down - up),
            "gamma": (-eta - y * np.exp(-eta), y * np.exp(-eta) - 1),
            "normal": (stats.norm(eta).logpdf(y), y - eta),
        }[family]
    expected += (x.size - WIDTH - GROUPS) * stats.norm().logpdf(0)
    logp, gradient = evaluate(ours, x)
    assert logp == pytest.approx(expected, rel=1e-13, abs=1e-13)
    if np.isfinite(expected):
        assert gradient[0] == pytest.approx(slope, rel=1e-13, abs=1e-15)
    if np.isfinite(pymcs := evaluate(theirs, x)[0]) and family != "negative_binomial":
        assert logp == pytest.approx(pymcs, rel=1e-12, abs=1e-12)


def test_separation():
    _, ours, theirs = built("bernoulli")
    design = np.random.default_rng(0).normal(size=(600, WIDTH))
    design[:, 0] = np.sign(design[:, 0])
    set_rows("bernoulli", np.random.default_rng(0), 600, design, design[:, 0] > 0)
    for slope in (10, 30, 800):
        x = np.eye(1, WIDTH + GROUPS)[0] * slope
        for found, expected in zip(evaluate(ours, x), evaluate(theirs, x), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-12)


def test_a_large_response_with_little_noise():
    model, ours, theirs = built("normal")
    rng = np.random.default_rng(0)
    data = set_rows("normal", rng, 5000)
    x = np.array([1, 2, 3, 4, 5, 1e6, 1e6 + 1, 1e6 + 2, np.log(1e-3)])
    y = rng.normal(data["design"] @ x[:5] + x[5:8][data["group"]] + data["offset"], 1e-3)
    pm.set_data({"response": y}, model=model)
    (logp, gradient), (expected, slopes) = evaluate(ours, x), evaluate(theirs, x)
    # A residual is itself only good to 1e-7 of σ.
    assert logp == pytest.approx(expected, abs=1e-4)
    np.testing.assert_allclose(gradient, slopes, atol=1e-5 * np.abs(slopes).max())
    assert ours._sampler.target.likelihoods[0].sweep.work < 200


@pytest.mark.parametrize(
    ("family", "bad"),
    [("bernoulli", 2), ("poisson", -1), ("negative_binomial", -1), ("gamma", -1), ("normal", None)],
)
def test_bad_data_is_refused_as_pymcs_graph_refuses_it_and_good_data_is_fast_again(family, bad):
    model, ours, _ = built(family)
    data = set_rows(family, np.random.default_rng(0), 9)
    name = "design" if bad is None else "response"
    data[name][3] = np.nan if bad is None else bad
    model[name].set_value(data[name])
    with model, pytest.raises(SamplingError, match="not finite: the logp of y is"):
        sample(ours)
    assert not is_fused(ours)
    set_rows(family, np.random.default_rng(0), 9)
    assert is_fused(ours)


@pytest.mark.parametrize("x", [1e-8, 0.3, 9.99, 10.0, 9999.0, 1e4, 1e9, 1e15])
@pytest.mark.any_pymc
def test_the_gamma_functions(x):
    assert jit(lambda x: digamma(x))(x) == pytest.approx(special.digamma(x), rel=1e-13)
    factors = x + np.arange(7)
    assert jit(lambda x: log_rising(x, 7.0))(x) == pytest.approx(
        (np.log(factors).sum(), (1 / factors).sum()), rel=1e-11, abs=0
    )
