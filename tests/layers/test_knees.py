"""Values that press against a bound while the data fix their sum."""

import numpy as np
import pymc as pm
import pytest

from pymc_dmh import DirectionalMetropolis
from pymc_dmh.layers.density import Fit
from tests.support.coordinates import arbitrary_knee, assert_exact_map, layers_of
from tests.support.montecarlo import assert_follows, marginals_on
from tests.support.priors import DONORS, TREATED, synthetic_control
from tests.support.running import advance, assert_same_draws, pymcs_sample, quick

_rng = np.random.default_rng(1)
DESIGN = _rng.normal(size=(60, 1)) + 0.05 * _rng.normal(size=(60, 2))
RESPONSE = _rng.normal(DESIGN @ [1.0, 0.0], 0.3)
MORE = DESIGN[:, :1] + 0.05 * _rng.normal(size=(60, 4))


def tuned_knees(model, **options):
    step = DirectionalMetropolis(model=model, rng=1, **options)
    advance(step, model.initial_point(), 60)
    return dict(layers_of(step)).get("Knee")


def positive_coefficients(has_groups=False):
    with pm.Model() as model:
        design = np.hstack([DESIGN, MORE]) if has_groups else DESIGN
        mean = design @ pm.HalfNormal("b", 2, shape=design.shape[1])
        if has_groups:
            mean += pm.Normal("u", 0, pm.HalfNormal("tau"), shape=6)[np.arange(60) % 6]
        pm.Normal("y", mean, 0.3, observed=RESPONSE)
    return model


@pytest.mark.parametrize("options", [{}, {"compile_kwargs": {"mode": "FAST_COMPILE"}}], ids=str)
def test_the_knees_of_every_kind_of_bound_are_exact(options):
    with pm.Model():
        pm.Gamma("positive", 2, 1, shape=2)
        pm.Normal("free")
        pm.TruncatedNormal("capped", 0, 1, upper=1)
        pm.Uniform("between", -1, 3, shape=2)
        pm.Dirichlet("simplexes", np.arange(1.0, 5), shape=(2, 4))
        pm.Normal("cuts", np.arange(3.0), transform=pm.distributions.transforms.ordered)
        step = DirectionalMetropolis(**options)
    bounded = step._sampler.target.posterior.bounded
    assert [(one.firsts.size, one.weights) for one in bounded] == [
        (2, 1),
        (1, 1),
        (2, 2),
        (2, 4),
        (2, 1),
    ]
    assert_exact_map(step, lambda _, rng: Fit(None, (arbitrary_knee(bounded, rng),)))


@pytest.mark.any_pymc
def test_knees_go_only_where_there_is_a_ridge_that_the_logarithm_bends():
    assert tuned_knees(synthetic_control()) == ["w"]
    # Beside effects they gain little, and about a third of the chains take them.
    grouped = DirectionalMetropolis(model=(model := positive_coefficients(has_groups=True)))
    found = set()
    for seed in range(24):
        grouped.set_rng(seed)
        advance(grouped, model.initial_point(), 60)
        found.update(dict(layers_of(grouped)).get("Knee", ()))
    assert found == {"b"}
    assert not tuned_knees(synthetic_control(), reparameterize=False)
    with pm.Model() as product:
        factors = pm.LogNormal("factors", shape=2)
        pm.Normal("y", pm.math.log(factors).sum(), 0.05, observed=0.0)
    assert not tuned_knees(product)
    with pm.Model() as regression:
        pm.Normal("y", pm.Normal("b") * DESIGN[:, 0], pm.HalfNormal("s"), observed=RESPONSE)
    assert not tuned_knees(regression)


@pytest.mark.any_pymc
def test_the_draws_before_a_change_of_knees_are_reported_where_they_were_made():
    """The chain goes on from its last reported draw, so a wrong one throws it off its ridge."""
    model = synthetic_control()
    step = DirectionalMetropolis(model=model, rng=1)
    points, stats = advance(step, model.initial_point(), 170)
    assert layers_of(step)
    logp = model.compile_logp(mode="FAST_COMPILE")
    np.testing.assert_allclose([one["lp"] for one in stats], list(map(logp, points)), atol=1e-8)


@pytest.mark.any_pymc
def test_a_simplex_follows_quadrature():
    edges = np.linspace(0, 1, 1501), np.linspace(0, 0.6, 1201)
    first, second = np.meshgrid(*((edge[1:] + edge[:-1]) / 2 for edge in edges), indexing="ij")
    weights = np.stack([first, second, 1 - first - second], axis=-1)
    squares = np.sum(weights @ (DONORS.T @ DONORS) * weights, -1) - 2 * weights @ (TREATED @ DONORS)
    logp = np.where(weights[..., 2] > 0, -squares / (2 * 0.2**2), -np.inf)
    draws = quick(DirectionalMetropolis(model=synthetic_control()), draws=2500).posterior["w"]
    for k, exact in enumerate(marginals_on(edges, logp)):
        assert_follows(draws[..., k], exact, 1000, tails=(0.01, 0.05, 0.95, 0.99))


@pytest.mark.any_pymc
def test_positive_coefficients_follow_quadrature():
    edges = [np.linspace(0, 1.3, 1301)] * 2
    b = np.stack(np.meshgrid(*((edge[1:] + edge[:-1]) / 2 for edge in edges), indexing="ij"), -1)
    squares = np.sum(b @ (DESIGN.T @ DESIGN) * b, axis=-1) - 2 * b @ (RESPONSE @ DESIGN)
    logp = -squares / (2 * 0.3**2) - np.sum(b**2, axis=-1) / 8
    draws = quick(DirectionalMetropolis(model=positive_coefficients()), draws=2500).posterior["b"]
    for k, exact in enumerate(marginals_on(edges, logp)):
        assert_follows(draws[..., k], exact, 1000, tails=(0.01, 0.05, 0.95, 0.99))


@pytest.mark.any_pymc
def test_a_chain_with_knees_is_stored_and_does_not_depend_on_who_runs_it():
    model = synthetic_control()
    first, second = (DirectionalMetropolis(model=model, rng=1) for _ in range(2))
    point = advance(first, model.initial_point(), 90)[0][-1]
    second.sampling_state = saved = first.sampling_state
    assert saved.chain["layers.0.origins"].size == 3
    np.testing.assert_equal(advance(second, point, 100), advance(first, point, 100))
    with model:
        run = {"draws": 30, "tune": 100}
        assert_same_draws(pymcs_sample(first, cores=2, **run), pymcs_sample(second, **run))
    saved.chain["layers.0.firsts"] += 1
    second.sampling_state = saved
    with pytest.raises(ValueError, match="layers are for a model with other variables"):
        second.step(point)
