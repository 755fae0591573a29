import warnings

import numpy as np
import pytest

from pymc_dmh import DirectionalMetropolis
from pymc_dmh.chain.statistics import Tally
from pymc_dmh.kernel import loop
from pymc_dmh.kernel.proposal import Kernel
from tests.support.multilevel import eight_schools
from tests.support.running import quick, sample

pytestmark = pytest.mark.any_pymc


def flags(moved):
    log, stay = np.zeros((len(moved), loop.LOG_COLUMNS)), 0
    for row, accepted in zip(log, moved, strict=True):
        stay = 0 if accepted else stay + 1
        row[[loop.MOVED, loop.STAYED_FOR]] = accepted, stay
    return Tally().add(log, np.zeros(len(log)), Kernel(1.0, 1.0, 1.0))["diverging"]


@pytest.mark.parametrize("rate", [0.05, 0.23, 0.85])
def test_independent_rejections_are_not_flagged(rate):
    assert not flags(np.random.default_rng(0).random(20_000) < rate).any()


def test_a_long_stay_is_flagged_until_it_ends():
    usual = np.random.default_rng(0).random(500) < 0.8
    found = flags([*usual, True, *[False] * 100, True, *usual])
    assert list(np.flatnonzero(found)) == list(range(530, 601))


def test_a_chain_that_never_moves_is_flagged():
    assert flags([False] * 100)[50:].all()


@pytest.mark.parametrize("run", [sample, quick])
@pytest.mark.parametrize(
    ("flagged", "is_strong"),
    [([3], False), ([900, 1800, 2700, 3600], False), ([3, 50, 600, 900], True)],
)
def test_the_words_follow_the_number_of_flagged_draws(run, flagged, is_strong, monkeypatch, caplog):
    def add(tally, log, logps, kernel):
        first, stats = tally.moves, right(tally, log, logps, kernel)
        # With two moves a draw, and after 100 draws of tuning.
        stats["diverging"] = np.isin(first // 2 - 100 + np.arange(len(stats)), flagged)
        return stats

    right = Tally.add
    monkeypatch.setattr(Tally, "add", add)
    with eight_schools(True), warnings.catch_warnings(record=True, action="always") as caught:
        given = {"quiet": False, "progressbar": False} if run is quick else {}
        idata = run(
            DirectionalMetropolis(steps_per_draw=2), draws=4000, tune=100, chains=2, **given
        )
    assert ("divergences" in caplog.text) == (is_strong and run is quick)
    assert idata.sample_stats["diverging"].sum() == 2 * len(flagged)
    said = [str(warning.message) for warning in caught if "stuck" in str(warning.message)]
    # pm.sample logs its own count, which is all that a few need.
    assert len(said) == (is_strong or run is quick)
    for words in said:
        assert ("Do not trust the tails" in words) == is_strong
        assert "reparameterize=False" in words
