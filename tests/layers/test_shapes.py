"""The bare call on ridges, funnels and heavy tails, against exact quantiles or quadrature."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from benchmarks import shape_models as shapes
from pymc_dmh import DirectionalMetropolis
from tests.support.coordinates import layers_of
from tests.support.montecarlo import assert_follows, marginals_on
from tests.support.running import advance, assert_same_draws, pymcs_sample, quick

pytestmark = pytest.mark.filterwarnings(
    "error:The posterior of",
    "ignore:.*stuck for a moment",
)

TAILS = (0.01, 0.05, 0.95, 0.99)


def on_a_grid(logp, *ranges, points=1200):
    """The marginal along the first axis."""
    edges = [np.linspace(*ends, points + 1) for ends in ranges]
    grid = np.meshgrid(*((edge[1:] + edge[:-1]) / 2 for edge in edges), indexing="ij")
    return marginals_on(edges, logp(*grid))[0]


def log_top():
    day, demand = np.array([1, 2, 3, 4, 5, 7]), np.array([8.3, 10.3, 19.0, 16.0, 15.6, 19.8])

    def logp(top, rate, sigma):
        errors = np.exp(top)[..., None] * -np.expm1(-np.exp(rate)[..., None] * day) - demand
        priors = -((top - 3) ** 2) / 2 - (rate + 1) ** 2 / 4.5 - np.exp(2 * sigma) / 50
        return priors - 5 * sigma - np.vecdot(errors, errors) * np.exp(-2 * sigma) / 2

    return on_a_grid(logp, (-0.5, 7.5), (-6, 5), (-0.5, 3.2), points=220)


def first_factor():
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    y = x + rng.normal(size=200)

    def logp(a, product):
        sigmas = np.linspace(0.7, 1.4, 60)
        squares = (y @ y - 2 * product[0] * (x @ y) + product[0] ** 2 * (x @ x))[:, None]
        fit = special.logsumexp(-200 * np.log(sigmas) - (squares / sigmas**2 + sigmas**2) / 2, 1)
        return fit - (a - 1.5) ** 2 / 0.72 - (product / a - 1) ** 2 / 2 - np.log(a)

    return on_a_grid(logp, (0.02, 5), (0.4, 1.5))


def first_scale():
    squares = np.sum(np.random.default_rng(0).normal(0, 1.4, 200) ** 2)

    def logp(a, b):
        total = a**2 + b**2
        return -total / 8 - 100 * np.log(total) - squares / (2 * total)

    return on_a_grid(logp, (0, 2), (0, 2))


def log_tau():
    y, s = np.array([28, 8, -3, 7, -1, 1, 18, 12.0]), np.array([15, 10, 16, 11, 9, 11, 10, 18.0])

    def logp(log_tau, mu):
        tau = np.exp(log_tau)
        fit = stats.norm.logpdf(y, mu[..., None], np.hypot(tau[..., None], s)).sum(axis=-1)
        return fit - mu**2 / 50 - np.log1p(tau**2 / 25) + log_tau

    return on_a_grid(logp, (-14, 5), (-20, 30), points=600)


def arcsinh_of_the_effect(other_arm):
    """Of b[0] in a trial where one arm has 6 successes of 12, and the other all 12."""

    def logp(shortened, mixed):
        effect = np.sinh(shortened)
        level, perfect = other_arm(effect, mixed)
        fit = 6 * mixed - 12 * np.logaddexp(0, mixed) - 12 * np.logaddexp(0, -perfect)
        priors = np.log1p((effect / 2.5) ** 2) + np.log1p((level / 2.5) ** 2)
        return fit - priors + np.log(np.cosh(shortened))

    return on_a_grid(logp, (-28, 28), (-5, 5), points=2000)


def entry(name, index=0, function=np.asarray):
    return lambda draws: function(draws[name].values.reshape(4, 1000, -1)[..., index])


EXACT = {
    "banana": (entry("x"), lambda: stats.norm(0, 10)),
    "oxygen_demand": (entry("top", function=np.log), log_top),
    "mediation": (entry("a"), first_factor),
    "two_variances": (entry("a"), first_scale),
    "funnel": (entry("v"), lambda: stats.norm(0, 3)),
    "schools_by_hand": (entry("tau", function=np.log), log_tau),
    "all_treated_recover": (
        entry("b", function=np.arcsinh),
        lambda: arcsinh_of_the_effect(lambda effect, mixed: (mixed, mixed + effect)),
    ),
    "separated_sum": (
        entry("b", function=np.arcsinh),
        lambda: arcsinh_of_the_effect(lambda effect, mixed: (mixed - effect,) * 2),
    ),
    "turned_cauchy": (entry("z"), stats.cauchy),
    "multivariate_t": (entry("x"), lambda: stats.t(2)),
    "three_cauchys": (entry("b"), stats.cauchy),
    "idle_coefficient": (entry("b", 2), stats.halfcauchy),
    "beta_prior_alone": (entry("p"), stats.uniform),
}


@pytest.mark.any_pymc
@pytest.mark.parametrize("name", EXACT)
def test_runs_have_their_due_beyond_both_quantiles(name):
    watched, exact = EXACT[name]
    step, exact = DirectionalMetropolis(model=getattr(shapes, name)()), exact()
    seeds = range(1, 5)
    if name == "beta_prior_alone":
        # Where p is near 0 or 1, the logits of all rates are heavy in a cone that no layer has.
        warnings.filterwarnings("ignore", "The posterior of")
        # A run has some 700 effective draws of a tail, so four would seldom reach 4,000.
        seeds = range(1, 17)
    draws = np.vstack([watched(quick(step, random_seed=seed).posterior) for seed in seeds])
    assert_follows(draws, exact, 4000, TAILS)
    levels = exact.cdf(draws)
    assert 0.006 < np.mean(levels < 0.01) < 0.016
    assert 0.006 < np.mean(levels > 0.99) < 0.016


@pytest.mark.any_pymc
@pytest.mark.parametrize("name", ["three_cauchys", "all_treated_recover", "separated_sum"])
def test_a_heavy_tail_that_is_left_is_named(name):
    step = DirectionalMetropolis(model=getattr(shapes, name)(), reparameterize=False)
    with pytest.warns(UserWarning, match="The posterior of b has a tail that falls more slowly"):
        quick(step, draws=10)


@pytest.mark.any_pymc
@pytest.mark.parametrize(
    "options", [{"reparameterize": False}, {"adapt": "admh"}, {"adapt": "none", "scale": 1.0}]
)
def test_these_options_have_no_layers(options):
    step = DirectionalMetropolis(model=(model := shapes.banana()), rng=1, **options)
    advance(step, model.initial_point(), 170)
    assert not layers_of(step)


@pytest.mark.any_pymc
def test_a_regression_that_is_near_a_normal_gets_none():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 1)) + 0.3 * rng.normal(size=(300, 6))
    with pm.Model() as model:
        mean = X @ pm.Normal("b", shape=6)
        pm.Normal("y", mean, pm.HalfNormal("s"), observed=rng.normal(X[:, 0]))
        step = DirectionalMetropolis(rng=1)
    advance(step, model.initial_point(), 650)
    assert not layers_of(step)


@pytest.mark.any_pymc
def test_they_work_beside_another_step_and_on_pytensors_code():
    with shapes.banana() as model:
        pm.Normal("shifted", pm.Bernoulli("coin", 0.3))
        step = DirectionalMetropolis([model["x"]], compile_kwargs={"mode": "FAST_RUN"})
        draws = pymcs_sample(step, draws=2000).posterior
    assert "compiled by PyTensor" in repr(step)
    assert "Bend" in dict(layers_of(step))
    assert_follows(draws["x"][..., 0], stats.norm(0, 10), 1000, TAILS)


@pytest.mark.any_pymc
def test_a_chain_with_layers_is_stored_and_does_not_depend_on_who_runs_it(tmp_path):
    with shapes.schools_by_hand() as model:
        first, second = (DirectionalMetropolis(rng=1) for _ in range(2))
        point = advance(first, model.initial_point(), 50)[0][-1]
        assert layers_of(first)
        second.sampling_state = first.sampling_state
        np.testing.assert_equal(advance(second, point, 130), advance(first, point, 130))
        run = {"draws": 20, "tune": 200, "chains": 2}
        expected = quick(first, checkpoint=tmp_path, **run)
        assert_same_draws(pymcs_sample(second, cores=2, **run), expected)
        longer = run | {"draws": 40}
        assert_same_draws(quick(None, checkpoint=tmp_path, **longer), quick(first, **longer))
