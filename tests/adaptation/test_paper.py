"""ADMH, the paper's adaptive rule."""

import math

import numpy as np
import pytest

from pymc_dmh.adaptation.paper import log_scale_step
from tests.support.densities import Gaussian, new_chain, one_draw

pytestmark = pytest.mark.any_pymc

NORMAL = Gaussian(np.eye(3))


def scales_and_moves(chain, count):
    scales, moved = [], []
    for _ in range(count):
        before = chain.walker.x
        scales.append(one_draw(chain, tune=True)["scale"])
        moved.append((chain.walker.x != before).any())
    return np.array(scales), np.array(moved)


@pytest.mark.parametrize(
    ("batch", "expected"), [(1, 0.01), (10_000, 0.01), (40_000, 0.005), (10**6, 0.001)]
)
def test_the_size_of_a_change(batch, expected):
    assert log_scale_step(batch) == pytest.approx(expected)


@pytest.mark.parametrize(("batch_size", "batches"), [(10, 300), (1, 10_300)])
def test_the_rule_batch_by_batch(batch_size, batches):
    given = {"scale": 1.1, "drift": 0.1, "stretch": 2.0, "target_accept": 0.4}
    chain = new_chain(NORMAL, adapt="admh", batch_size=batch_size, **given)
    scales, moved = (
        values.reshape(batches, batch_size)
        for values in scales_and_moves(chain, batches * batch_size)
    )
    assert (scales == scales[:, :1]).all()
    assert scales[0, 0] == 1.1
    signs = np.where(moved.mean(axis=1) >= 0.4, 1, -1)
    assert set(signs) == {1, -1}
    changes = signs * np.minimum(0.01, np.arange(1, batches + 1) ** -0.5)
    np.testing.assert_allclose(np.diff(np.log(scales[:, 0])), changes[:-1], atol=1e-12)
    assert chain.adapter.kernel[1:3] == (0.1, 2.0)


@pytest.mark.parametrize(("variance", "bound"), [(1e4, 0.05), (1e-4, -0.05)])
def test_log_scale_stays_within_its_bound(variance, bound):
    target = Gaussian(variance * np.eye(2))
    chain = new_chain(target, adapt="admh", scale=1, batch_size=10, max_log_scale=0.05)
    scales, _ = scales_and_moves(chain, 200)
    assert np.abs(np.log(scales)).max() == pytest.approx(0.05)
    assert math.log(scales[-1]) == pytest.approx(bound)


def test_a_batch_counts_moves_not_draws():
    chain = new_chain(NORMAL, adapt="admh", scale=0.01, batch_size=10, steps_per_draw=7)
    scales, _ = scales_and_moves(chain, 11)
    assert scales[-1] == pytest.approx(0.01 * math.exp(0.07))


def test_an_unset_drift_follows_the_scale():
    chain = new_chain(NORMAL, adapt="admh", scale=0.1, batch_size=1)
    scales_and_moves(chain, 50)
    stats = one_draw(chain, tune=False)
    assert stats["scale"] > 0.15
    assert stats["drift"] == pytest.approx(stats["scale"] ** 2 / 2)


@pytest.mark.parametrize(
    ("given", "advice"),
    [
        ({"scale": 0.01}, "Start from a larger `scale`"),
        ({"scale": 20}, "Start from a smaller `scale`"),
        ({"scale": 0.01, "drift": 0.5}, "lower `drift`"),
    ],
)
def test_ending_far_from_the_target_is_reported_once(given, advice):
    chain = new_chain(NORMAL, adapt="admh", **given)
    # At the mode there is no gradient for a drift to overshoot with.
    chain.place(np.ones(3))
    scales_and_moves(chain, 1000)
    (message,) = [text for text, _ in chain.draw(tune=False).messages if "admh" in text]
    assert advice in message
    assert chain.draw(tune=False).messages == []


def test_ending_near_the_target_is_not_reported():
    chain = new_chain(NORMAL, adapt="admh")
    scales_and_moves(chain, 1000)
    assert chain.draw(tune=False).messages == []
