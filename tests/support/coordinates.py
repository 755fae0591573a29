"""Arbitrary coordinates for a chain, and the checks that any must pass."""

import numpy as np
import pytest

from pymc_dmh.kernel.effects.records import Quadratic
from pymc_dmh.kernel.walker import Point
from pymc_dmh.layers.bend import Bend
from pymc_dmh.layers.density import Fit
from pymc_dmh.layers.flare import Flare
from pymc_dmh.layers.knee import Knee
from pymc_dmh.layers.linear import Linear
from pymc_dmh.layers.marginal import Marginal

_KNOTS = np.array([-1.5, -0.4, 0.1, 0.6, 1.2])


def arbitrary_fit(density, rng, schur_size=0):
    effects = density.effects
    latents = rng.permutation(np.concatenate([batch.places for batch in effects.effects.batches]))
    root = rng.normal(size=(latents.size, 3)) * (rng.random((latents.size, 3)) < 0.4)
    curvature = np.tril(root @ root.T + np.diag(rng.uniform(0.1, 1, latents.size)))
    entries = *curvature.nonzero(), curvature[curvature.nonzero()]
    quadratic = Quadratic(latents, *rng.normal(size=(2, latents.size)), *entries, schur_size)
    layers = [arbitrary_marginal(effects.scales, rng, tail=0.0)] * bool(effects.scales.size)
    if effects.scales.size > 1:
        layers.append(arbitrary_bend(rng.permutation(effects.scales)[:5], rng))
    return Fit(quadratic, tuple(layers))


def arbitrary_marginal(places, rng, tail=0.6):
    count = places.size
    shapes = rng.normal(size=count), rng.uniform(0.5, 2, count), rng.uniform(-0.7, 0.7, count)
    return Marginal(places, *shapes, rng.uniform(0, tail, count))


def arbitrary_linear(places, rng):
    return Linear(places, rng.normal(0, 0.4, places.size**2))


def arbitrary_bend(places, rng):
    return Bend(places, _KNOTS, rng.normal(0, 0.3, (places.size - 1) * _KNOTS.size))


def arbitrary_flare(places, rng):
    """Its last place is an anchor."""
    members = places.size - 2
    weights = rng.normal(0, 0.2, members * _KNOTS.size)
    return Flare(places, _KNOTS, weights, *rng.normal(0, 0.2, (2, 3 * members)))


def arbitrary_knee(bounded, rng):
    parts = []
    for firsts, weights, unit in bounded:
        count = firsts.size * weights
        shapes = rng.uniform(-3, 0, count), rng.normal(0, 0.5, count), rng.uniform(0.4, 2, count)
        parts.append(Knee(firsts, *(np.full(firsts.size, one) for one in (weights, unit)), *shapes))
    return Knee(*map(np.concatenate, zip(*parts, strict=True)))


def layers_of(step):
    """The kinds of the layers of the step's chain, each with the variables at its places."""
    layers, names_at = step._sampler._chain.density.layers, step._sampler.layout.names_at
    return [(type(layer).__name__, names_at(layer.places)) for layer in layers]


def assert_exact_map(step, new_fit=arbitrary_fit, tolerance=1e-5):
    """The logp, Jacobian, gradient and inverse of the coordinates that `new_fit` gives."""
    chain, rng = step._sampler.new_chain(), np.random.default_rng(1)
    density, evaluate = chain.density, chain.walker.evaluate
    density.fit = new_fit(density, rng)
    y = rng.normal(0, 0.5, density.size)
    point, shifts = evaluate(y), 1e-5 * np.eye(y.size)
    pairs = [(evaluate(y + shift), evaluate(y - shift)) for shift in shifts]
    jacobian = np.array([density.as_given(a)[0] - density.as_given(b)[0] for a, b in pairs]) / 2e-5
    x, reported = density.as_given(point)
    logp = step._sampler.model.compile_logp(mode="FAST_COMPILE")(step._sampler.layout.unravel(x))
    assert reported == pytest.approx(logp)
    assert point.logp == pytest.approx(logp + np.linalg.slogdet(jacobian)[1], abs=tolerance / 10)
    slopes = [(a.logp - b.logp) / 2e-5 for a, b in pairs]
    np.testing.assert_allclose(point.gradient, slopes, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(density.coordinates_of(x), y, atol=tolerance / 1e4)

    # Translating a point to other coordinates is as good as evaluating it there.
    for keeps_quadratic in (False, True)[: 1 + bool(density.layers)]:
        old, new = density.fit, new_fit(density, rng)
        density.fit = new._replace(quadratic=old.quadratic) if keeps_quadratic else new
        moved = density.translated(Point(*(np.array([part]) for part in point)), old).rows(0)
        assert np.abs(moved.x - point.x).max() > (0.001 if keeps_quadratic else 0.1)
        point = evaluate(moved.x)
        for found, expected in zip(moved, point, strict=True):
            np.testing.assert_allclose(found, expected, tolerance / 100, tolerance / 100)
        np.testing.assert_allclose(density.as_given(point)[0], x, tolerance / 100, tolerance / 100)
