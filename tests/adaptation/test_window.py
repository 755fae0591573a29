"""The window of a very large model, which has room for few whole points."""

import numpy as np
import pytest

from pymc_dmh.adaptation import warmup
from tests.support.densities import LogGamma, kept_draws, new_chain, tuned
from tests.support.montecarlo import assert_each_follows

pytestmark = pytest.mark.any_pymc


@pytest.fixture(autouse=True)
def no_room(monkeypatch):
    monkeypatch.setattr(warmup, "_MAX_WINDOW", 0)


class OneWide:
    """Standard normals, but for one that the identity metric is slow to cross."""

    pointer, size, wide = None, 100, 77

    def __call__(self, x, gradient):
        gradient[:] = -x
        gradient[self.wide] /= 20**2
        return float(x @ gradient) / 2


def draws_of(chain, count, most=1):
    batches = []
    while count:
        batches.append(chain.draw(True, min(most, count)).x)
        count -= len(batches[-1])
    return np.concatenate(batches)


def test_a_slow_coordinate_is_watched_between_the_points():
    chain = tuned(OneWide(), draws=319, metric="identity")
    window = chain.adapter.tuning.window
    assert len(window.points.x) <= 30 < len(window.series) / 3
    np.testing.assert_array_equal(
        window.points.x[:, window.watched], window.series[:: window.thinning]
    )
    assert OneWide.wide in window.watched


def test_few_points_cost_an_easy_posterior_no_more_moves(monkeypatch):
    def moves():
        return np.mean(
            [kept_draws(tuned(LogGamma(200), seed=seed), 1)[1]["n_moves"] for seed in range(4)]
        )

    thinned = moves()
    monkeypatch.undo()
    assert thinned < 1.5 * moves()


def test_the_draws_are_right():
    assert_each_follows(kept_draws(tuned(LogGamma(3)))[0], [LogGamma.marginal] * 3)


def test_the_draws_do_not_depend_on_how_they_are_batched():
    one, several = (draws_of(new_chain(LogGamma(40)), 170, most) for most in (1, 7))
    np.testing.assert_array_equal(one, several)


def test_a_restored_chain_makes_the_very_same_draws():
    first, second = tuned(LogGamma(40), draws=111), new_chain(LogGamma(40))
    assert first.adapter.tuning.window.thinning > 1
    second.load(first.save())
    second.walker.rng.bit_generator.state = first.walker.rng.bit_generator.state
    np.testing.assert_array_equal(draws_of(second, 60), draws_of(first, 60))
    np.testing.assert_equal(second.save(), first.save())
