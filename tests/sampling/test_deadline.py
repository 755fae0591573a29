"""`max_seconds`, on a clock that the model's own calls wind on."""

import time

import numpy as np
import pymc as pm
import pytest

import pymc_dmh
from pymc_dmh.sampling import keywords, rounds, run
from tests.support.ops import BlackBox
from tests.support.running import assert_same_draws

pytestmark = pytest.mark.any_pymc

RUN = {"tune": 200, "cores": 1, "random_seed": 1, "quiet": True}


@pytest.fixture
def model(monkeypatch):
    """Each call of it takes a second."""

    class Clock:
        now, perf_counter = time.monotonic(), time.perf_counter
        monotonic = classmethod(lambda clock: clock.now)

    def logp(x):
        Clock.now += 1
        return -x @ x / 2

    for module in (keywords, rounds, run):
        monkeypatch.setattr(module, "time", Clock)
    with pm.Model() as model:
        pm.Potential("p", BlackBox(logp)(pm.Flat("x", shape=2)))
    return model


def test_it_keeps_every_chain_and_a_checkpoint_goes_on(model, tmp_path):
    given = RUN | {"model": model, "draws": 3000}
    cut = pymc_dmh.sample(max_seconds=9000, checkpoint=tmp_path, **given).posterior
    assert cut.sizes["chain"] == 4
    assert 100 < cut.sizes["draw"] < 3000
    whole = pymc_dmh.sample(**given)
    np.testing.assert_array_equal(cut["x"], whole.posterior["x"][:, : cut.sizes["draw"]])
    assert_same_draws(pymc_dmh.sample(checkpoint=tmp_path, **given), whole)


def test_in_tuning_it_says_what_was_slow_and_how_long_it_would_take(model):
    with pytest.raises(TimeoutError, match=r"stopped in tuning.*were x\. .*taken about \d+:\d\d"):
        pymc_dmh.sample(model=model, max_seconds=1000, **RUN | {"tune": 10**6})


@pytest.mark.parametrize("cores", [1, 2])
def test_it_stops_a_draw_that_would_never_end(cores):
    def logp(x):
        time.sleep(0.05)
        return -x @ x / 2

    with pm.Model():
        pm.Potential("p", BlackBox(logp)(pm.Flat("x", shape=1)))
        step = pymc_dmh.DirectionalMetropolis(adapt="none", scale=1e-3, steps_per_draw=10**4)
        with pytest.raises(TimeoutError, match="too early to say"):
            pymc_dmh.sample(step=step, max_seconds=0.5, **RUN | {"cores": cores})


def test_chains_that_are_still_tuning_are_dropped_also_if_tuning_is_kept(model, monkeypatch):
    def only_the_first_gets_far(self, until, between):
        advance(self, 50, between)
        self._histories = self._histories[:1]
        advance(self, 230, between)
        raise KeyboardInterrupt

    advance = rounds.Rounds.advance
    monkeypatch.setattr(rounds.Rounds, "advance", only_the_first_gets_far)
    idata = pymc_dmh.sample(model=model, discard_tuned_samples=False, **RUN)
    assert idata.posterior["x"].shape == (1, 30, 2)
    assert idata.warmup_posterior["x"].shape == (1, 200, 2)
