"""The automatic warm-up, on targets that need no compiling."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats

from tests.support.densities import (
    Gaussian,
    LogGamma,
    banded,
    kept_draws,
    new_chain,
    one_draw,
    tuned,
)
from tests.support.montecarlo import assert_each_follows, assert_gaussian

pytestmark = pytest.mark.any_pymc

SCALES = np.array([0.5, 1, 2])
CORRELATED = Gaussian(banded(3, 0.7) * np.outer(SCALES, SCALES))


def learned_values(chain):
    return {key: value for key, value in chain.save().items() if key.startswith("adapter")}


class Spiked:
    """Unit variances, but for a wide direction and a narrow one."""

    pointer = None

    def __init__(self, size):
        self.size = size
        self.directions = np.linalg.qr(np.random.default_rng(0).normal(size=(size, 2)))[0].T
        self.variances = np.array([50, 0.02])

    def __call__(self, x, gradient):
        gradient[:] = -x - ((1 / self.variances - 1) * (self.directions @ x)) @ self.directions
        return float(x @ gradient) / 2


@pytest.mark.parametrize("adapt", ["auto", "admh", "none"])
def test_the_kernel_is_frozen_after_tuning(adapt):
    # Stopping mid-window and mid-batch leaves the most to leak.
    chain = tuned(LogGamma(3), draws=137, adapt=adapt)
    chain.draw(tune=False)
    kernel, values = chain.adapter.kernel, learned_values(chain)
    kept_draws(chain, 400)
    assert chain.adapter.kernel == kernel
    np.testing.assert_equal(learned_values(chain), values)


@pytest.mark.parametrize(
    "fixed",
    [
        {"scale": 0.8},
        {"drift": 0.3},
        {"drift": 0.0},
        {"stretch": 0.5},
        {"scale": 0.9, "drift": 0.4, "stretch": 2.0},
    ],
    ids=str,
)
def test_a_given_number_is_fixed_and_the_rest_is_learned(fixed):
    draws, last = kept_draws(tuned(CORRELATED, **fixed))
    assert {name: last[name] for name in fixed} == fixed
    assert_gaussian(draws, 0, CORRELATED.covariance)


@pytest.mark.parametrize(
    "metric",
    ["identity", "diag", "dense", "low_rank", 100 * SCALES**2, CORRELATED.covariance],
    ids=["identity", "diag", "dense", "low_rank", "variances", "covariance"],
)
def test_every_kind_of_metric_gives_right_draws(metric):
    chain = tuned(CORRELATED, metric=metric)
    assert_gaussian(kept_draws(chain)[0], 0, CORRELATED.covariance)
    if not isinstance(metric, str):
        variances = metric if metric.ndim == 1 else np.diag(metric)
        np.testing.assert_allclose(chain.adapter.metric.scales**2, variances)


class UnknownSpread:
    """A mean and a log standard deviation, given 30 observations."""

    pointer = None
    size = 2

    def __call__(self, x, gradient):
        precision, squares = np.exp(-2 * x[1]), 30 * (1 + x[0] ** 2)
        gradient[:] = -30 * x[0] * precision, squares * precision - 29
        return float(-29 * x[1] - squares * precision / 2)


def test_the_stretch_never_drives_the_step_of_an_easy_posterior_down():
    assert min(tuned(UnknownSpread(), seed=seed).adapter.kernel.drift for seed in range(30)) > 0.3


def test_given_moves_per_draw_are_held():
    _, last = kept_draws(tuned(CORRELATED, steps_per_draw=7), 1)
    assert last["n_moves"] == last["n_steps"] == 7


@pytest.mark.parametrize("target", [0.4, 0.95])
def test_acceptance_follows_target_accept(target):
    chain = tuned(LogGamma(5), draws=1000, target_accept=target)
    rates = [one_draw(chain, tune=False)["acceptance_rate"] for _ in range(500)]
    assert np.mean(rates) == pytest.approx(target, abs=0.05)


@pytest.mark.parametrize(
    ("density", "kind"),
    [
        (Gaussian(np.diag(np.logspace(-2, 2, 30))), "diag"),
        (Gaussian(banded(10, 0.9)), "dense"),
        (Spiked(1100), "low_rank"),
    ],
    ids=["diag", "dense", "low_rank"],
)
def test_auto_chooses_the_metric_by_size_and_evidence(density, kind):
    metric = tuned(density, draws=170, work=1e6).adapter.metric
    assert (
        "dense" if metric.cholesky.size else "low_rank" if metric.gains.size else "diag"
    ) == kind


def test_a_low_rank_metric_gives_right_draws_along_its_directions():
    density = Spiked(100)
    draws, _ = kept_draws(tuned(density, metric="low_rank"))
    expected = [stats.norm(0, variance**0.5) for variance in density.variances]
    assert_each_follows(draws @ density.directions.T, expected)


def test_tuning_memory_does_not_grow_with_the_number_of_moves():
    peaks = []
    for moves in (10, 100):
        tracemalloc.start()
        tuned(Spiked(1100), draws=80, metric="diag", steps_per_draw=moves)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_a_dear_gradient_earns_a_finer_metric_than_a_cheap_one():
    density = Gaussian(banded(150, 0.2))
    cheap, costly = (tuned(density, draws=330, work=work).adapter.metric for work in (0, 1e7))
    assert (cheap.cholesky.size, costly.cholesky.size) == (0, 150**2)


@pytest.mark.parametrize("options", [{}, {"adapt": "admh"}, {"steps_per_draw": 30}], ids=str)
def test_the_draws_do_not_depend_on_how_they_are_batched(options):
    def run(most):
        chain, batches = new_chain(LogGamma(4), **options), []
        for tune, left in ((True, 170), (False, 40)):
            while left:
                batches.append(chain.draw(tune, min(most, left)))
                left -= len(batches[-1].x)
        stats = np.concatenate([batch.stats for batch in batches]).tolist()
        return np.concatenate([batch.x for batch in batches]), stats

    np.testing.assert_equal(run(7), run(1))
    np.testing.assert_equal(run(1000), run(1))
