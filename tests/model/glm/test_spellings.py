"""What is recognised as a GLM, and what is left to PyTensor."""

import bambi
import numba.core.event
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_dmh import DirectionalMetropolis
from tests.support.targets import assert_same_as_pymc, evaluate, is_fused

ROWS = 60
_rng = np.random.default_rng(0)
X, GROUP = _rng.normal(size=(ROWS, 3)), _rng.integers(4, size=ROWS)
EXPOSURE, YES = _rng.uniform(1, 2, ROWS), _rng.integers(2, size=ROWS)
COUNTS, exp = _rng.poisson(3, ROWS), pm.math.exp


def links(a, b, u, s):
    eta = a + X @ b
    pm.Bernoulli(
        "y1", p=pm.Deterministic("p", pm.math.invlogit(pm.Deterministic("eta", eta))), observed=YES
    )
    pm.Bernoulli("y2", p=1 / (1 + exp(-eta)), observed=YES)
    pm.Binomial("y3", 20, p=pm.math.sigmoid(eta), observed=COUNTS)
    pm.Poisson("y4", EXPOSURE * exp(eta) * s, observed=COUNTS)
    pm.NegativeBinomial("y5", mu=exp(eta + np.log(EXPOSURE)), alpha=2.5, observed=COUNTS)
    pm.Gamma("y6", mu=(mu := exp(eta)), sigma=mu / pt.sqrt(s), observed=EXPOSURE)
    pm.Normal("y7", eta, tau=s, observed=EXPOSURE)
    pm.Normal("y8", eta, s * EXPOSURE, observed=EXPOSURE)


def predictors(a, b, u, s):
    for k, eta in enumerate(
        [
            pm.math.dot(X, b) - a / 2,
            b @ X.T + u[GROUP],
            a + b[0] * X[:, 0] + X[:, 1] * b[1] - b[2] * (X[:, 2] > 0),
            (X * b).sum(axis=1) + s * u[GROUP] * X[:, 0],
            s * (pm.Data("X", X) @ b + EXPOSURE) + (a + s * u)[pm.Data("group", GROUP)],
            (u.reshape((2, 2))[GROUP % 2] * X[:, :2]).sum(axis=1)
            + u.reshape((2, 2))[YES, GROUP % 2],
            # Not linear, and so one coefficient a row.
            pt.tanh(X @ b) + u[GROUP] * b[YES],
        ]
    ):
        pm.Bernoulli(f"y{k}", logit_p=eta, observed=YES)
    pm.Poisson("table", exp(u[:, None] + b), observed=COUNTS[:12].reshape(4, 3))
    pm.Normal("repeated", b, s, observed=X)


def others(a, b, u, s):
    eta = X @ b + u[GROUP]
    pm.Bernoulli("probit", p=pm.math.invprobit(eta), observed=YES)
    pm.Poisson("softplus", pt.softplus(eta), observed=COUNTS)
    pm.Normal("spread", a, exp(eta), observed=EXPOSURE)
    pm.Censored("censored", pm.Normal.dist(eta, s), lower=None, upper=2, observed=EXPOSURE)
    pm.Truncated("truncated", pm.Poisson.dist(exp(eta)), upper=30, observed=COUNTS)
    pm.CustomDist("normal", eta, s, logp=lambda y, m, s: -abs(y - m) / s, observed=EXPOSURE)


@pytest.mark.parametrize(
    ("define", "recognised"), [(links, True), (predictors, True), (others, False)]
)
def test_spellings(define, recognised):
    with pm.Model() as model:
        define(pm.Normal("a"), pm.Normal("b", shape=3), pm.Normal("u", shape=4), pm.HalfNormal("s"))
        step = DirectionalMetropolis(reparameterize=False)
    found = [likelihood.key for likelihood in step._sampler.target.likelihoods]
    assert found == (model.observed_RVs if recognised else [])
    assert_same_as_pymc(step)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_imputed_data_and_float32_are_left_alone():
    with pm.Model():
        pm.Normal("y", pm.Normal("a"), 1, observed=[1, 2, np.nan])
        assert not is_fused(DirectionalMetropolis(reparameterize=False))
    with pytensor.config.change_flags(floatX="float32"), pm.Model():
        pm.Bernoulli("y", logit_p=pm.Normal("a") * X[:, 0].astype("f4"), observed=YES)
        assert not is_fused(DirectionalMetropolis())


def frame(rows, seed):
    rng = np.random.default_rng(seed)
    columns = {"x": rng.normal(size=rows), "g": np.arange(rows) % 4, "k": np.arange(rows) % 3}
    responses = {"yes": rng.integers(2, size=rows), "count": rng.poisson(3, rows)}
    return pd.DataFrame(columns | responses | {"size": rng.gamma(2, size=rows)})


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("yes ~ x + C(k) + (x|g)", {"family": "bernoulli"}),
        ("count ~ x + offset(log(size)) + (0 + C(k)|g)", {"family": "negativebinomial"}),
        ("size ~ x", {"family": "gamma", "link": "log"}),
    ],
)
def test_what_bambi_builds(formula, options):
    step = DirectionalMetropolis(
        model=bambi.Model(formula, frame(ROWS, 0), **options), reparameterize=False
    )
    assert is_fused(step)
    assert_same_as_pymc(step)


def test_bambis_guard_on_far_logits_is_kept():
    model = bambi.Model(
        "yes ~ 0 + x", frame(ROWS, 0).assign(x=[-800, 800, 50, 1] * 15), family="bernoulli"
    )
    ours, theirs = (DirectionalMetropolis(model=model, gradient=g) for g in ("auto", "autodiff"))
    assert is_fused(ours)
    (logp, slope), (expected, pymcs_slope) = evaluate(ours, [1.0]), evaluate(theirs, [1.0])
    assert logp == pytest.approx(expected, rel=1e-12)
    assert slope == pytest.approx(pymcs_slope)


def test_equal_rows_are_merged():
    with pm.Model():
        pm.Bernoulli(
            "y", logit_p=pm.Normal("u", shape=4)[GROUP] + pm.Normal("b") * YES, observed=COUNTS > 2
        )
        step = DirectionalMetropolis()
    assert step._sampler.target.likelihoods[0].sweep.count == 8
    assert_same_as_pymc(step)


def test_a_new_data_set_with_the_same_formula_compiles_nothing():
    DirectionalMetropolis(model=bambi.Model("size ~ x + (1|g)", frame(50, 1)))
    with numba.core.event.install_recorder("numba:compile") as compilations:
        step = DirectionalMetropolis(model=bambi.Model("size ~ x + (1|g)", frame(73, 2)))
    assert is_fused(step)
    assert not compilations.buffer
