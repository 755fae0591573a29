"""Effects whose prior is not normal."""

import functools

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from pymc_dmh import DirectionalMetropolis
from tests.support.coordinates import assert_exact_map
from tests.support.montecarlo import (
    assert_follows,
    assert_same_posterior,
    assert_uniform_ranks,
    marginals_on,
    rank_of_truth,
)
from tests.support.multilevel import EFFECTS, ERRORS
from tests.support.priors import heavy_schools
from tests.support.running import quick
from tests.support.targets import assert_same_as_pymc, blocks_of

CENTRED, NON_CENTRED = "centred stand-in", "non-centred stand-in"
COUNTS = np.array([0, 7, 2, 3, 1, 12, 4, 2, 0, 5])
FOUR = {"name": "u", "shape": 4}


def positive(name):
    return pm.LogNormal(name, 0.5, 0.5)


def walk(innovation):
    return pm.RandomWalk("u", init_dist=pm.Normal.dist(), innovation_dist=innovation, steps=3)


# Of a location and a scale.
SPELLINGS = {
    "t": (lambda m, s: pm.StudentT(**FOUR, nu=positive("nu"), mu=m, sigma=s), CENTRED),
    "t times s": (lambda m, s: m + s * pm.StudentT(**FOUR, nu=positive("nu")), NON_CENTRED),
    "Laplace": (lambda m, s: pm.Laplace(**FOUR, mu=np.arange(4.0), b=s), CENTRED),
    "Cauchy": (lambda m, s: pm.Cauchy(**FOUR, alpha=m, beta=s), CENTRED),
    "Gumbel": (lambda m, s: pm.Gumbel(**FOUR, mu=m, beta=s), CENTRED),
    "Gumbel times s": (lambda m, s: s * pm.Gumbel(**FOUR, mu=1, beta=2), NON_CENTRED),
    "skew normal": (
        lambda m, s: pm.SkewNormal(**FOUR, mu=m, sigma=s, alpha=positive("a")),
        CENTRED,
    ),
    "asymmetric": (lambda m, s: pm.AsymmetricLaplace(**FOUR, mu=m, b=s, kappa=2), CENTRED),
    "frailty": (lambda m, s: pm.Gamma(**FOUR, alpha=s, beta=s), CENTRED),
    "gamma": (lambda m, s: pm.Gamma(**FOUR, alpha=s, beta=pm.math.exp(m)), CENTRED),
    "half-normal": (lambda m, s: pm.HalfNormal(**FOUR, sigma=s), CENTRED),
    "Weibull": (lambda m, s: pm.Weibull(**FOUR, alpha=s, beta=pm.math.exp(m)), CENTRED),
    "beta": (lambda m, s: pm.Beta(**FOUR, mu=pm.math.sigmoid(m), nu=s), CENTRED),
    "truncated": (lambda m, s: pm.TruncatedNormal(**FOUR, mu=m, sigma=s, lower=-0.2), CENTRED),
    "sum": (lambda m, s: (s * pm.StudentT(**FOUR, nu=3)).cumsum(), f"{NON_CENTRED} random walk"),
    "walk": (lambda m, s: walk(pm.Laplace.dist(m, s)), "stand-in random walk"),
    # Nothing learned, nothing left to learn, and a support point that jumps.
    "fixed prior": (lambda m, s: m + pm.StudentT(**FOUR, nu=3), None),
    "uniform": (lambda m, s: pm.Uniform(**FOUR, lower=-s, upper=s), None),
    "inverse gamma": (lambda m, s: pm.InverseGamma(**FOUR, alpha=s, beta=2), None),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_is_recognised_and_mapped_exactly(name):
    build, form = SPELLINGS[name]
    with pm.Model():
        pm.Normal("y", build(pm.Normal("m"), positive("s")), 0.5, observed=np.arange(4) / 5)
        step = DirectionalMetropolis()
    assert blocks_of(step) == ({"u": form} if form else {})
    if form:
        assert_exact_map(step, tolerance=1e-4)


def test_a_prior_with_named_dimensions():
    pmd = pytest.importorskip("pymc.dims")
    with pm.Model(coords={"group": range(4)}):
        scale = pmd.HalfNormal("s")
        heavy = pmd.StudentT("u", nu=4, mu=pmd.Normal("m"), sigma=scale, dims="group")
        frailty = pmd.Gamma("v", alpha=1 + scale, beta=2, dims="group")
        pm.Normal("y", (heavy + frailty).values, observed=np.arange(4.0))
        step = DirectionalMetropolis()
    assert blocks_of(step) == {"u": CENTRED, "v": CENTRED}
    assert_same_as_pymc(step)


def test_normal_effects_keep_their_block_and_local_scales_stay_scales():
    with pm.Model():
        means = pm.Normal("a", 0, positive("s"), shape=4)
        shares = pm.Beta("shares", mu=pm.math.sigmoid(means), nu=positive("k"))
        local = pm.HalfCauchy("local", positive("tau"), shape=4)
        pm.Normal("y", shares + pm.Normal("b", 0, local), observed=np.arange(4.0))
        assert blocks_of(DirectionalMetropolis()) == {"a": "centred", "b": "centred"}


def test_a_scale_far_below_the_rounding_of_the_mean_keeps_its_prior():
    """With the effects as sums, logp would be flat in them there, and the chain would stay."""
    with pm.Model():
        tau = pm.Gamma("tau", 0.05, 1)
        pm.StudentT("u", nu=4, mu=pm.Normal("mu", 1000), sigma=tau, shape=3)
        draws = quick(DirectionalMetropolis(), draws=2000).posterior["tau"]
    assert (draws < 1e-16).mean() > 0.1
    assert_follows(draws, stats.gamma(0.05))


@functools.cache
def exact_heavy_schools():
    """μ and log τ. Each effect is a scale mixture of normals, which is summed over quantiles."""
    edges = np.linspace(-20, 30, 101), np.linspace(-9, 5, 141)
    mu, log_tau = np.meshgrid(*((edge[1:] + edge[:-1]) / 2 for edge in edges), indexing="ij")
    precisions = stats.gamma(2, scale=0.5).ppf((np.arange(200) + 0.5) / 200)
    logp = stats.norm.logpdf(mu, 0, 5) + stats.halfcauchy.logpdf(np.exp(log_tau), 0, 5) + log_tau
    for effect, error in zip(EFFECTS, ERRORS, strict=True):
        spreads = np.sqrt(error**2 + np.exp(2 * log_tau)[..., None] / precisions)
        logp += np.log(stats.norm.pdf(effect, mu[..., None], spreads).mean(axis=-1))
    return marginals_on(edges, logp)


@pytest.mark.any_pymc
def test_both_forms_follow_quadrature_and_agree():
    runs = [
        quick(DirectionalMetropolis(model=heavy_schools(centred)), draws=2500).posterior
        for centred in (True, False)
    ]
    for draws in runs:
        for own, exact in zip(
            (draws["mu"], np.log(draws["tau"])), exact_heavy_schools(), strict=True
        ):
            assert_follows(own, exact, 1000)
    for school in (0, 4):
        assert_same_posterior(*(draws["theta"].values[..., school] for draws in runs), 1000)


@pytest.mark.any_pymc
def test_a_gamma_frailty_follows_quadrature():
    with pm.Model():
        alpha = pm.Exponential("alpha", 0.1)
        pm.Poisson("y", 3 * pm.Gamma("frailty", alpha, alpha, shape=10), observed=COUNTS)
        draws = quick(DirectionalMetropolis(), draws=2500).posterior
    edges = np.linspace(-4, 6, 1001)
    alphas = np.exp((edges[1:] + edges[:-1]) / 2)
    logp = stats.nbinom.logpmf(COUNTS[:, None], alphas, alphas / (alphas + 3)).sum(axis=0)
    (exact,) = marginals_on([edges], logp - alphas / 10 + np.log(alphas))
    assert_follows(np.log(draws["alpha"]), exact, 1000)
    # Given α, a frailty is a gamma too.
    shape, rate = draws["alpha"].values + COUNTS[0], draws["alpha"].values + 3
    assert_follows(special.gammainc(shape, rate * draws["frailty"].values[..., 0]), stats.uniform())


@pytest.mark.any_pymc
def test_a_model_with_learned_degrees_of_freedom_is_calibrated():
    rng, group, ranks = np.random.default_rng(0), np.arange(24) % 6, []
    with pm.Model():
        nu, tau = pm.Gamma("nu", 4, 0.5), pm.HalfNormal("tau")
        effects = pm.StudentT("u", nu=nu, mu=pm.Normal("mu"), sigma=tau, shape=6)
        pm.Normal("y", effects[group], observed=pm.Data("seen", np.zeros(24)))
        step = DirectionalMetropolis()
        for _ in range(100):
            truth = {"nu": rng.gamma(4, 2), "tau": abs(rng.normal()), "mu": rng.normal()}
            truth["u"] = truth["mu"] + truth["tau"] * rng.standard_t(truth["nu"], 6)
            pm.set_data({"seen": rng.normal(truth["u"][group])})
            run = {"draws": 100, "tune": 100, "chains": 1, "compute_convergence_checks": False}
            draws = quick(step, random_seed=rng, **run).posterior
            below = ((draws[k].values[0] < v).reshape(100, -1)[:, 0] for k, v in truth.items())
            ranks.append([rank_of_truth(one, rng) for one in below])
    assert_uniform_ranks(ranks)
