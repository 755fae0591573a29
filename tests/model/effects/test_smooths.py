"""Posteriors of smooths and series, against quadrature, each other, and simulation."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

from pymc_dmh import DirectionalMetropolis
from tests.support import smooths
from tests.support.montecarlo import (
    assert_follows,
    assert_same_posterior,
    assert_uniform_ranks,
    marginals_on,
    rank_of_truth,
)
from tests.support.running import advance, quick
from tests.support.smooths import KINSHIP, ROWS, TIME, Y, regression
from tests.support.targets import blocks_of

STORED = Path(__file__).with_name("stored")
STORED_SMOOTHS = {
    "running_sum": smooths.running_sum,
    "kinship": smooths.SPELLINGS["kinship"][0],
    "field": lambda: smooths.field(False),
}
WALK = np.minimum.outer(np.arange(ROWS), np.arange(ROWS))


def exact_scales(covariance):
    """The marginals of log τ and log noise, for a mean whose covariance is a function of τ."""
    edges = np.linspace(-6, 2, 301), np.linspace(-2, 0.5, 151)
    taus, noises = (np.exp(edge[1:] + edge[:-1]) ** 0.5 for edge in edges)
    logps = []
    for tau in taus:
        eigenvalues, vectors = np.linalg.eigh(covariance(tau))
        variances = eigenvalues + noises[:, None] ** 2
        logps.append(-(np.log(variances) + (Y @ vectors) ** 2 / variances).sum(axis=1) / 2)
    logps += (stats.halfnorm.logpdf(taus) + np.log(taus))[:, None] + stats.halfnorm.logpdf(noises)
    return marginals_on(edges, logps + np.log(noises))


def assert_scales(idata, exact):
    assert not idata.sample_stats["diverging"].any()
    for name, marginal in zip(("tau", "noise"), exact, strict=True):
        assert_follows(np.log(idata.posterior[name]), marginal, least_ess=1000)


def spectral(parametrization):
    covariance = smooths.scale() ** 2 * pm.gp.cov.ExpQuad(1, ls=0.3)
    gp = pm.gp.HSGP(m=[80], c=2.0, cov_func=covariance, parametrization=parametrization)
    return gp.prior("f", TIME[:, None])


def spectral_covariance():
    gp = pm.gp.HSGP(m=[80], c=2.0, cov_func=pm.gp.cov.ExpQuad(1, ls=0.3))
    design = np.multiply(
        *pytensor.function([], gp.prior_linearized(TIME[:, None]), "FAST_COMPILE")()
    )
    return lambda tau: tau**2 * design @ design.T


def stationary():
    tau = smooths.scale()
    return pm.AR("x", [0.9], tau, init_dist=pm.Normal.dist(0, tau / 0.19**0.5), shape=ROWS)


LAGS = np.abs(np.subtract.outer(np.arange(ROWS), np.arange(ROWS)))
KNOWN = {
    "random walk": (smooths.random_walk, lambda: lambda tau: 25 + tau**2 * WALK),
    "running sum": (smooths.running_sum, lambda: lambda tau: 25 + tau**2 * WALK),
    "autoregression": (stationary, lambda: lambda tau: tau**2 / 0.19 * 0.9**LAGS),
    "kinship": (smooths.SPELLINGS["kinship"][0], lambda: lambda tau: tau**2 * KINSHIP @ KINSHIP.T),
    # The last scales of these underflow.
    "HSGP": (lambda: spectral("noncentered"), spectral_covariance),
    "centred HSGP": (lambda: spectral("centered"), spectral_covariance),
}


@pytest.mark.parametrize("name", KNOWN)
@pytest.mark.any_pymc
def test_the_scales_are_those_of_quadrature(name):
    mean, covariance = KNOWN[name]
    step = DirectionalMetropolis(model=regression(mean))
    exact = exact_scales(covariance())
    assert_scales(quick(step, var_names=["tau", "noise"], draws=1500), exact)


@pytest.mark.any_pymc
def test_a_walk_whose_scale_is_often_next_to_nothing():
    with pm.Model():
        tau = pm.Gamma("tau", 0.2, 1)
        walk = pm.GaussianRandomWalk("w", sigma=tau, init_dist=smooths.START, shape=ROWS)
        pm.Normal("y", walk, 30, observed=Y)
        draws = quick(DirectionalMetropolis(), var_names=["tau"], draws=3000).posterior["tau"]
    edges = np.linspace(-90, 3, 931)
    logs = (edges[1:] + edges[:-1]) / 2
    logps = 0.2 * logs - np.exp(logs)
    logps += [
        stats.multivariate_normal.logpdf(Y, cov=25 + np.exp(2 * x) * WALK + 900 * np.eye(ROWS))
        for x in logs
    ]
    assert draws.min() < 1e-16
    assert_follows(np.log(draws), stats.rv_histogram((np.exp(logps - logps.max()), edges)), 1000)


@pytest.mark.any_pymc
def test_the_two_forms_of_a_volatility_agree():
    fits = []
    for seed, walk in enumerate((smooths.random_walk, smooths.running_sum)):
        with pm.Model():
            level = pm.Deterministic("level", walk())
            pm.StudentT("y", nu=5, sigma=pm.math.exp(level), observed=smooths.X * np.exp(Y))
            fits.append(quick(DirectionalMetropolis(), random_seed=seed).posterior)
    assert_same_posterior(*(np.log(fit["tau"].values) for fit in fits), least_ess=1000)
    for time in (0, 40, -1):
        assert_same_posterior(*(fit["level"].values[..., time] for fit in fits), least_ess=1000)


@pytest.mark.any_pymc
def test_simulation_based_calibration_of_a_poisson_smooth():
    """The rank of the truth among the draws is uniform."""
    rng, ranks = np.random.default_rng(0), []
    with pm.Model() as model:
        curve = smooths.hsgp()
        pm.Poisson("y", pm.math.exp(1 + curve), observed=pm.Data("counts", np.ones(ROWS, int)))
        truths = pm.draw([model["tau"], model["length"], curve], 100, 0, mode="FAST_COMPILE")
        step = DirectionalMetropolis()
        for tau, length, f in zip(*truths, strict=True):
            pm.set_data({"counts": rng.poisson(np.exp(1 + f))})
            options = {"tune": 50, "draws": 100, "chains": 1, "compute_convergence_checks": False}
            draws = quick(step, random_seed=rng, **options).posterior
            below = [draws["tau"] < tau, draws["length"] < length, draws["f"][..., 30] < f[30]]
            ranks.append([rank_of_truth(b, rng) for b in below])
    assert_uniform_ranks(ranks)


@pytest.mark.parametrize("name", ["random_walk", "running_sum"])
def test_a_state_of_release_0_2_goes_on_in_its_own_coordinates(name):
    """The files hold 11 tuning draws of that release. They must never be written again."""
    saved = pickle.loads((STORED / f"format_2_{name}.pickle").read_bytes())
    step = DirectionalMetropolis(model=regression(getattr(smooths, name)))
    today = blocks_of(step)
    for _ in range(2):
        step.sampling_state = saved
        chain = step._sampler._chain
        assert chain.walker.evaluate(chain.walker.x).logp == pytest.approx(
            saved.chain["walker.logp"]
        )
        assert blocks_of(step) != today
        # Through two fits, and then through today's format.
        points, _ = advance(step, step._sampler.layout.unravel(chain.x), 80)
        assert np.ptp([point["tau_log__"] for point in points]) > 0.1
        saved = step.sampling_state
    step.reset_tuning()
    assert blocks_of(step) == today


@pytest.mark.parametrize("name", STORED_SMOOTHS)
def test_a_state_of_format_3_goes_on_in_its_own_coordinates(name):
    """The files hold 11 tuning draws of release 0.3.0. They must never be written again."""
    saved = pickle.loads((STORED / f"format_3_{name}.pickle").read_bytes())
    step = DirectionalMetropolis(model=regression(STORED_SMOOTHS[name]))
    step.sampling_state = saved
    chain = step._sampler._chain
    here = chain.walker.evaluate(chain.walker.x)
    assert here.logp == pytest.approx(saved.chain["walker.logp"])
    np.testing.assert_allclose(here.gradient, saved.chain["walker.gradient"], atol=1e-6)
    points, _ = advance(step, step._sampler.layout.unravel(chain.x), 80)
    assert np.ptp([point["tau_log__"] for point in points]) > 0.1


def test_a_checkpoint_of_release_0_2_goes_on_in_its_own_coordinates(tmp_path):
    """It has 20 kept draws of a running sum. Its files must never be written again."""
    folder = shutil.copytree(STORED / "format_1_running_sum", tmp_path / "run")
    step = DirectionalMetropolis(model=regression(smooths.running_sum))
    idata = quick(step, draws=1500, chains=2, checkpoint=folder)
    assert not np.ptp(idata.sample_stats["scale"].values, axis=1).any()
    assert_follows(np.log(idata.posterior["tau"]), exact_scales(lambda tau: 25 + tau**2 * WALK)[0])


@pytest.mark.parametrize("written_out", [False, True])
@pytest.mark.any_pymc
def test_the_scales_of_a_spatial_field_are_those_of_quadrature(written_out):
    step = DirectionalMetropolis(model=regression(lambda: smooths.field(written_out)))
    assert blocks_of(step) == {"phi": "Markov random field"}
    paths = [np.diff(np.eye(length), axis=0) for length in (5, 9)]
    links = np.vstack([np.kron(paths[0], np.eye(9)), np.kron(np.eye(5), paths[1])])
    covariance = np.kron(np.linalg.inv(links.T @ links + (0.001 * 45) ** -2), np.ones((2, 2)))
    idata = quick(step, draws=1500)
    assert_scales(idata, exact_scales(lambda tau: 1 + tau**2 * covariance))
    # With a wrong prior precision the draws are still right, but take some ten moves.
    assert idata.sample_stats["n_moves"].max() <= 4


@pytest.mark.parametrize("others", range(5))
@pytest.mark.parametrize("length", [40, 300])
def test_the_audit_accepts_an_autoregression_that_may_be_explosive(length, others):
    with pm.Model():
        # They shift the audit's points.
        pm.Normal("others", shape=others)
        first = pm.Normal.dist() if others % 2 else pm.StudentT.dist(4)
        x = pm.AR("x", pm.Normal("rho", shape=4), smooths.scale(), init_dist=first, shape=length)
        pm.Normal("y", x, pm.HalfNormal("noise"), observed=np.sin(np.arange(length) / 3))
        assert blocks_of(DirectionalMetropolis()) == {"x": "autoregression"}


@pytest.mark.any_pymc
def test_a_large_map_is_found_however_its_regions_are_numbered():
    grid = np.random.default_rng(0).permutation(2025).reshape(45, 45)
    adjacency = np.zeros((2025, 2025), dtype=int)
    adjacency[grid[1:], grid[:-1]] = adjacency[grid[:, 1:], grid[:, :-1]] = 1
    with pm.Model():
        field = smooths.scale() * pm.ICAR("phi", adjacency + adjacency.T)
        pm.Poisson("y", pm.math.exp(field), observed=np.arange(2025) % 3)
        step = DirectionalMetropolis()
    assert blocks_of(step) == {"phi": "Markov random field"}
    assert step._sampler.new_chain().effects.pattern.rows.size < 25 * 2025


def test_a_stored_chain_names_its_blocks_and_goes_on_in_those():
    with pm.Model() as model:
        a, b = (pm.Normal(name, 0, pm.HalfNormal(f"{name}_scale"), shape=3) for name in "ab")
        pm.Normal("y", a + b, observed=np.arange(3.0))
    first, second = (DirectionalMetropolis(model=model, rng=1) for _ in range(2))
    start, sampler = model.initial_point(), first._sampler
    only = frozenset(list(sampler.target.blocks)[1:])
    sampler._use(only, sampler.forms.target(only, start, is_new=True))
    point = advance(first, start, 30)[0][-1]
    second.sampling_state = saved = pickle.loads(pickle.dumps(first.sampling_state))
    assert saved.chain["effects.blocks"].tolist() == [["b", "centred"]]
    np.testing.assert_equal(advance(second, point, 30), advance(first, point, 30))
    assert blocks_of(second) == {"b": "centred"}
