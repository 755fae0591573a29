import numpy as np
import pytest

from pymc_dmh.chain.statistics import Tally
from pymc_dmh.kernel import loop
from pymc_dmh.kernel.proposal import Kernel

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
