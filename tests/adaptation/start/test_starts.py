"""Where a chain ends up tuning."""

from unittest import mock

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

from pymc_dmh.adaptation.posterior import Posterior
from pymc_dmh.adaptation.start import candidates
from pymc_dmh.chain.chain import Chain
from tests.support.densities import kept_draws, new_chain, options, tuned
from tests.support.montecarlo import assert_each_follows

pytestmark = pytest.mark.any_pymc


class Mixture:
    """Round normals, each given as (centre, standard deviation, log mass)."""

    pointer = None

    def __init__(self, size, *parts):
        self.size = size
        self.centres, self.scales, self.masses = np.array(parts, dtype=float).T

    def __call__(self, x, gradient):
        offsets = (x - self.centres[:, None]) / self.scales[:, None]
        logs = self.masses - self.size * np.log(self.scales) - np.sum(offsets**2, axis=1) / 2
        gradient[:] = -(softmax(logs) / self.scales) @ offsets
        return float(logsumexp(logs))


def modes_reached(density):
    ends = [tuned(density, draws=1, seed=seed).x for seed in range(30)]
    return {int(np.abs(end.mean() - density.centres).argmin()) for end in ends}


@pytest.mark.parametrize(("mass", "modes"), [(0, {0, 1}), (-3, {0, 1}), (-20, {0}), (-100, {0})])
def test_chains_spread_over_modes_of_like_mass_and_leave_negligible_ones(mass, modes):
    assert modes_reached(Mixture(1, (0, 0.02, 0), (1, 0.02, mass))) == modes


def test_a_black_box_with_like_minor_modes_looks_further():
    density = Mixture(1, *((centre, 0.01, 0) for centre in np.linspace(-1, 1, 7)), (-4, 0.01, 40))

    def prior_draw(seed):
        return np.random.default_rng(seed).normal(-3, 2, 1)

    posterior = Posterior(density, np.ones(1, dtype=bool), prior_draw=prior_draw)
    for seed in range(10):
        chain = Chain(posterior, options(), np.random.default_rng(seed))
        chain.start(np.zeros(1))
        assert chain.draw(tune=True).x.item() == pytest.approx(-4, abs=0.1)


def test_a_start_is_judged_by_mass_and_not_by_height():
    # The spike is higher by 17, with e^-15 of the mass. Its heavy tails draw in nearby starts.
    def spike_and_hill(x, gradient):
        square = 1 + ((x[0] - 1) / 1e-14) ** 2
        logs = np.array([-((x[0] / 0.05) ** 2) / 2, 14 - 2 * np.log(square)])
        gradient[:] = softmax(logs) @ [-x[0] / 0.05**2, -4 * (x[0] - 1) / 1e-28 / square]
        return float(logsumexp(logs))

    spike_and_hill.pointer, spike_and_hill.size = None, 1
    ends = [tuned(spike_and_hill, draws=1, seed=seed).x[0] for seed in range(30)]
    assert np.abs(ends).max() < 0.3


@pytest.mark.parametrize("tuning_left", [1, 200])
def test_a_higher_mode_found_late_gets_a_kernel_of_its_own(tuning_left):
    density = Mixture(3, (0, 5, 0), (40, 0.001, 45))
    chain = new_chain(density)
    for _ in range(330):
        chain.draw(tune=True)
    assert np.abs(chain.x).max() < 30
    # As a lucky move would.
    chain.place(np.full(3, 40.001))
    for _ in range(tuning_left):
        chain.draw(tune=True)
    draws, _ = kept_draws(chain)
    assert_each_follows(draws, [stats.norm(40, 0.001)] * 3)


def test_tuning_begins_again_at_the_same_draw_however_the_draws_are_batched():
    def run(most):
        chain, draws = new_chain(Mixture(3, (0, 5, 0), (40, 0.001, 45))), []
        for left in (200, 150):
            while left:
                draws.append(chain.draw(True, min(most, left)).x)
                left -= len(draws[-1])
            chain.place(np.full(3, 40.001))
        assert chain.adapter.searches == 2
        return np.concatenate(draws)

    np.testing.assert_equal(run(1000), run(1))


@pytest.mark.parametrize(("rise", "searches"), [(20, 1), (200, 3)])
def test_a_large_model_is_searched_again_only_for_more_than_its_noise(monkeypatch, rise, searches):
    monkeypatch.setattr(candidates, "_climb", lambda *_: rise)
    monkeypatch.setattr(candidates, "search", search := mock.Mock(wraps=candidates.search))
    tuned(Mixture(200, (0, 1, 0)), draws=1)
    assert search.call_count == searches
