"""GLMs whose data, size or discrete variables once broke our likelihoods."""

import bambi
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import logsumexp

from pymc_dmh import DirectionalMetropolis
from pymc_dmh.model.effects.finding import find_effects
from pymc_dmh.model.graphs.parameters import ModelGraph
from pymc_dmh.model.tape.reading import Reading
from pymc_dmh.model.tape.values import Values
from tests.support.montecarlo import assert_expectation, assert_follows, assert_gaussian
from tests.support.running import quick
from tests.support.targets import assert_same_as_pymc, is_fused

_rng = np.random.default_rng(0)
X, Y, YES = _rng.normal(size=(30, 3)), _rng.normal(size=30), np.arange(30) % 2
exp = pm.math.exp


def test_a_design_of_unsigned_bytes():
    rng = np.random.default_rng(0)
    design = rng.integers(2, size=(200, 3)).astype(np.uint8)
    y, covariance = (
        rng.normal(design @ [0.7, 2, 3]),
        np.linalg.inv(np.eye(3) + 1.0 * design.T @ design),
    )
    with pm.Model():
        pm.Normal("y", design @ pm.Normal("b", shape=3), 1, observed=y)
        step = DirectionalMetropolis()
    assert is_fused(step)
    assert_gaussian(quick(step).posterior["b"], covariance @ design.T @ y, covariance)


def large_exposures(eta):
    people, days = pm.Data("people", np.full(30, 15_000_000)), pm.Data("days", np.full(30, 365))
    pm.Poisson("y", exp(eta - 22) * people * days, observed=YES)


def seconds(eta):
    pm.Poisson("y", exp(eta - 8) * 60 * 60, observed=YES)


def impossible_rows(eta):
    logits = pt.switch(YES == 1, eta, -np.inf)
    pm.Bernoulli("y", logit_p=logits, observed=YES)
    pm.Binomial("z", 3, logit_p=-logits, observed=3 - YES)
    pm.Poisson("w", exp(logits), observed=YES)


def no_columns(eta):
    pm.Normal("y", eta + np.empty((30, 0)) @ pm.Normal("none", shape=0), 1, observed=Y)


@pytest.mark.parametrize("define", [large_exposures, seconds, impossible_rows, no_columns])
def test_these_keep_the_shortcut_and_are_right(define):
    with pm.Model():
        define(X @ pm.Normal("b", shape=3))
        step = DirectionalMetropolis()
    assert is_fused(step)
    assert_same_as_pymc(step)


@pytest.mark.parametrize("as_data", [False, True])
def test_a_predictor_of_no_columns_alone(as_data):
    with pm.Model():
        design = pm.Data("X", np.empty((30, 0))) if as_data else np.empty((30, 0))
        mean = design @ pm.Normal("none", shape=0)
        pm.Normal("y", mean, pm.math.sqrt(pm.InverseGamma("v", 2, 1)), observed=Y)
        draws = quick(DirectionalMetropolis()).posterior["v"]
    assert_follows(draws, stats.invgamma(17, scale=1 + Y @ Y / 2))


def test_an_offset_of_minus_infinity():
    with pm.Model():
        logits = pt.log(pm.Exponential("odds", 1)) + np.where(YES, 0, -np.inf)
        pm.Bernoulli("y", logit_p=logits, observed=YES)
        draws = quick(DirectionalMetropolis()).posterior["odds"]
    edges = np.linspace(0, 25, 2501)
    odds = (edges[1:] + edges[:-1]) / 2
    assert_follows(draws, stats.rv_histogram((np.exp(-odds) * (odds / (1 + odds)) ** 15, edges)))


def test_a_rate_that_a_discrete_variable_switches_off():
    with pm.Model():
        pm.Poisson("y", pm.Bernoulli("on", 0.5) * pm.Gamma("rate", 2, 1), observed=[0])
        posterior = quick(DirectionalMetropolis(), draws=2000, cores=1).posterior
    # The chance of no count is 1 when off, and 1/4 when on.
    assert_expectation(posterior["on"], 0.2)
    assert_expectation(posterior["rate"], 0.8 * 2 + 0.2 * 1)
    assert_expectation(posterior["rate"] ** 2, 0.8 * 6 + 0.2 * 1.5)


def test_a_rate_that_is_zero_over_a_region_or_underflows():
    for define in (lambda: pt.maximum(pm.Normal("a"), 0), lambda: exp(pm.Normal("a")) * 2):
        with pm.Model():
            pm.Poisson("y", define() * np.ones(3), observed=[0, 0, 0])
            point = DirectionalMetropolis()._sampler.target.evaluate(np.array([-800.0]))
        assert point.is_finite


def test_an_index_that_is_valid_only_in_its_own_range():
    with pm.Model():
        k, mu = pm.DiscreteUniform("k", 10, 12), pm.Normal("mu", np.arange(3.0))
        pm.Normal("z", mu[k - 10], observed=1.0)
        step = DirectionalMetropolis()
    for k in (10, 11, 12):
        assert_same_as_pymc(step, {"k": np.array(k)})


@pytest.mark.any_pymc
def test_a_slice_whose_length_is_a_variable():
    with pm.Model():
        k, b = pm.Categorical("k", np.ones(3) / 3), pm.Normal("b", shape=3)
        pm.Normal("y", pt.as_tensor(X)[:, : k + 1] @ b[: k + 1], 5, observed=Y)
        pm.Normal("z", b[: k + 1].sum(), 1e6, observed=Y)
        posterior = quick(DirectionalMetropolis(), draws=2000, cores=1).posterior
    covariances = (25 * np.eye(30) + X[:, :k] @ X[:, :k].T for k in (1, 2, 3))
    logs = np.array([stats.multivariate_normal.logpdf(Y, cov=c) for c in covariances])
    for k, chance in enumerate(np.exp(logs - logsumexp(logs))):
        assert_expectation(posterior["k"] == k, chance)


@pytest.mark.any_pymc
def test_more_inputs_than_numba_can_inline():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(80, 33)), columns=[f"x{k}" for k in range(33)])
    step = DirectionalMetropolis(
        model=bambi.Model("x0 ~ " + "+".join(data.columns[1:]), data), tape=False
    )
    target, x = step._sampler.target, rng.normal(size=34)
    oracle = step._sampler.forms.oracle_of(target)
    assert target.pointer is not None
    assert is_fused(step)
    # PyTensor's own NumPy code refuses so long a sum.
    assert target.evaluate(x).logp == pytest.approx(oracle.own_logp(x, stabilised=False)[0])
    np.testing.assert_allclose(target.evaluate(x).gradient, oracle.own_gradient(x))


def factors_a_matrix(step):
    function = step._sampler.target.function
    if function.tape is not None:
        return "dpotrf" in str(function.tape)
    nodes = function._compiled._function.maker.fgraph.apply_nodes
    return any("Cholesky" in str(node.op) for node in nodes)


@pytest.mark.parametrize("tape", [True, False])
@pytest.mark.parametrize("size", [3, 100])
def test_a_fixed_covariance_is_factored_once(size, tape):
    covariance = np.exp(-np.abs(np.subtract.outer(*[np.linspace(0, 3.3, size)] * 2)))
    with pm.Model():
        pm.Poisson("y", exp(pm.MvNormal("f", 0, cov=covariance)), observed=np.ones(size))
        step = DirectionalMetropolis(tape=tape)
    assert is_fused(step)
    assert not factors_a_matrix(step)


def test_a_learned_covariance_is_factored_at_each_point():
    with pm.Model():
        covariance = exp(-np.abs(np.subtract.outer(*[np.arange(30)] * 2)) * pm.HalfNormal("rate"))
        pm.MvNormal("y", 0, cov=covariance, observed=np.ones(30))
        assert factors_a_matrix(DirectionalMetropolis())


@pytest.mark.parametrize("subtracts", [False, True])
def test_a_regression_that_items_share_is_computed_once(subtracts):
    design = np.random.default_rng(0).normal(size=(512, 40))
    with pm.Model():
        eta = (design @ pm.Normal("b", shape=40))[:, None] / 10
        eta = eta - pm.Normal("d", shape=20) if subtracts else eta
        pm.Bernoulli("y", logit_p=eta, observed=np.arange(512 * 20).reshape(512, 20) % 3 == 0)
        step = DirectionalMetropolis()
    assert step._sampler.target.likelihoods[0].sweep.bytes_read < 512 * 20 * 40
    assert_same_as_pymc(step)


def test_a_recurrence_written_out_is_read_in_linear_time():
    """Each step is reached along twice as many paths as the next, so 60 would never end."""
    with pm.Model() as model:
        scale, z, path = (
            pm.HalfNormal("s"),
            pm.Normal("z", shape=60),
            [pm.Normal("a"), pm.Normal("b")],
        )
        for t in range(60):
            path.append(path[-1] + (path[-1] - path[-2]) + scale * z[t])
        pm.Normal("y", pt.stack(path[::4]), 1, observed=np.zeros(16))
    start = {variable: np.zeros(variable.type.shape) for variable in model.value_vars}
    graph = ModelGraph(model)
    found = find_effects(graph, {}, model.value_vars, Reading(Values(start), graph.expressions))
    assert [block.label.name for block in found.blocks] == ["z"]
