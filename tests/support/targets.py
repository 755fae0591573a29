"""Evaluating a step's model directly."""

import numpy as np
import pytensor
import pytest
from pymc.pytensorf import compile as compile_graph


def current_target(step, others=None):
    """The step's target, once it has taken up the current data as a new chain would have it."""
    step._sampler.follow(step._sampler.target.request.start | (others or {}))
    return step._sampler.target


def evaluate(step, x):
    """logp and its gradient under the current data, for a step with no change of variables."""
    target = current_target(step)
    gradient = np.empty(target.layout.size)
    return target(np.asarray(x, dtype=float), gradient), gradient


def is_fused(step):
    """Whether the current data goes through our own likelihood."""
    return bool(current_target(step).likelihoods)


def blocks_of(step):
    return dict(step._sampler.target.blocks.keys())


def assert_same_as_pymc(step, others=None, seed=1, precision=1e-9):
    """Our logp and gradient at a random point, against the graph as written, run by NumPy."""
    sampler, others = step._sampler, others or {}
    model, layout, logp = sampler.model, sampler.layout, sampler.model.logp()
    outputs = [logp, *pytensor.grad(logp, step.vars, disconnected_inputs="ignore")]
    with model:
        theirs = compile_graph(model.value_vars, outputs, mode="FAST_COMPILE")
    drawn = np.random.default_rng(seed).uniform(-0.5, 0.5, layout.size)
    current_target(step, others)
    chain = sampler.new_chain()
    # The graph as written saturates far out, as at the end of a long walk with a drift.
    for y in (drawn, drawn / 2, drawn / 4):
        point, effects = chain.walker.evaluate(y), chain.effects
        x, found = effects.as_given(point) if effects else (y, point.logp)
        expected, *slopes = theirs(**others, **layout.unravel(x))
        if np.isfinite(expected):
            break
    assert np.isfinite(expected)
    assert found == pytest.approx(expected, rel=precision)
    slopes = np.concatenate(slopes, axis=None)
    if effects is None:
        np.testing.assert_allclose(point.gradient, slopes, 100 * precision, 100 * precision)
        return
    # By the chain rule, along a random direction.
    shift = 1e-5 * np.random.default_rng(seed).normal(size=y.size)
    up, down = (chain.walker.evaluate(y + sign * shift) for sign in (1, -1))
    (x_up, logp_up), (x_down, logp_down) = effects.as_given(up), effects.as_given(down)
    rise = slopes @ (x_up - x_down) + (up.logp - logp_up) - (down.logp - logp_down)
    size = np.abs(point.gradient) @ np.abs(shift)
    assert 2 * point.gradient @ shift == pytest.approx(rise, abs=max(1e-6, 100 * precision) * size)
