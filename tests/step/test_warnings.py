"""Never silently wrong."""

import contextlib
import logging
import re
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from pymc.exceptions import SamplingError
from scipy import stats

from pymc_dmh import DirectionalMetropolis
from pymc_dmh.adaptation.mixing import Need
from pymc_dmh.chain.slowness import Slowness
from pymc_dmh.kernel import loop
from tests.support.montecarlo import assert_follows
from tests.support.ops import BlackBox
from tests.support.running import quick, sample


@pytest.mark.parametrize(("adapt", "seen"), [("auto", -5.0), ("none", 5.0)])
def test_a_start_that_the_data_rule_out_is_refused(adapt, seen):
    with pm.Model():
        pm.Normal("fine")
        pm.Uniform("seen", 0, pm.Exponential("upper", 1), observed=seen)
        with pytest.raises(SamplingError, match=r"not finite: the logp of seen is -inf\. Pass"):
            sample(DirectionalMetropolis(adapt=adapt))


def test_a_start_outside_the_support_is_refused(small_model):
    with small_model, pytest.raises(SamplingError, match="s starts outside its support"):
        sample(DirectionalMetropolis(), initvals={"s": -1.0})


def test_a_chain_that_never_moves_makes_pymc_warn(small_model, caplog):
    with small_model:
        step = DirectionalMetropolis(adapt="none", scale=1e3)
        # The step's own warning also reaches those whose trace hides the statistic from PyMC.
        with pytest.warns(UserWarning, match="was stuck.*Do not trust the tails"):
            idata = sample(step, draws=200, compute_convergence_checks=True)
    assert idata.sample_stats["diverging"].all()
    assert "divergences" in caplog.text


def ridge():
    pm.Normal("free")
    pm.Normal("across", pm.HalfNormal("along", 3) ** 2, 0.003)


@pytest.mark.parametrize(("run", "cores"), [(sample, 1), (sample, 2), (quick, 2)])
@pytest.mark.filterwarnings("ignore:A chain")
def test_a_slow_run_says_so_once_while_it_tunes(run, cores, tmp_path):
    # A file, which forked chains write to as well.
    handler, log = logging.FileHandler(tmp_path / "log"), logging.getLogger("pymc.dmh")
    log.addHandler(handler)
    with pm.Model():
        ridge()
        step, extra = DirectionalMetropolis(reparameterize=False), {}
        if run is sample:
            # No chain gets to the end of its tuning.
            extra["callback"] = lambda trace, draw: draw.draw_idx < 200 or 1 / 0
        with contextlib.suppress(ZeroDivisionError):
            run(step, draws=5, tune=350, cores=cores, quiet=False, **extra)
    log.removeHandler(handler)
    handler.close()
    (said,) = (line for line in (tmp_path / "log").read_text().splitlines() if "slowly" in line)
    assert re.search(r"slowest variables are (along, across|across, along)\b", said)
    assert "reparameterize" not in said


@pytest.mark.any_pymc
@pytest.mark.parametrize(
    ("moves", "seconds", "outside", "has_steps", "words"),
    [
        (5, 0.02, 0, False, "about 100 seconds.*each move takes 20 ms"),
        (100, 0.002, 0, False, "about 3 minutes.*curved ridge"),
        (300, 1e-5, 20, False, "hard wall"),
        (300, 1e-5, 0, True, "logp has steps"),
    ],
)
def test_the_advice_fits_the_cause(moves, seconds, outside, has_steps, words, small_model):
    slowness = Slowness(DirectionalMetropolis(model=small_model)._sampler.target.posterior)
    log, positions = np.zeros((100, loop.LOG_COLUMNS)), np.random.default_rng(0).random((50, 3))
    log[:outside, loop.LOG_RATIO] = -np.inf
    slowness.observe(log, 100 * seconds)
    said = slowness.message(Need(moves, positions, 160, has_steps))
    assert re.search(words, said)
    assert ("curved ridge" in said) == ("ridge" in words)
    slowness.observe(log, 100 * 1e-5)
    assert slowness.message(Need(100, positions, 160, has_steps)) is None


def test_a_quick_run_says_nothing_of_the_kind(small_model, caplog):
    quick(DirectionalMetropolis(model=small_model), quiet=False, progressbar=False)
    assert "4 chains" in caplog.text
    assert "slowly" not in caplog.text


def test_quiet_calls_in_two_threads_silence_only_themselves(caplog):
    first_is_in, second_is_in, first_is_out = (threading.Event() for _ in range(3))

    def fit(arrived, awaited):
        def logp(x):
            if threading.current_thread() is thread:
                arrived.set()
                awaited.wait(60)
            return -x @ x / 2

        thread = threading.current_thread()
        with pm.Model():
            pm.Potential("p", BlackBox(logp)(pm.Flat("x", shape=2)))
            quick(None, draws=5, tune=5, chains=1)

    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(fit, first_is_in, second_is_in)
        first_is_in.wait(60)
        logging.getLogger("pymc.dmh").warning("meanwhile")
        second = pool.submit(fit, second_is_in, first_is_out)
        first.result()
        first_is_out.set()
        second.result()
    logging.getLogger("pymc.dmh").warning("afterwards")
    assert [r.message for r in caplog.records if r.name == "pymc.dmh"] == [
        "meanwhile",
        "afterwards",
    ]


def test_messages_use_the_users_names(caplog):
    with pm.Model() as model:
        rate = pm.Uniform("b_H", shape=1)
        pm.Potential("p", BlackBox(lambda x: -x @ x)(rate))
        step = DirectionalMetropolis()
        with pytest.raises(ValueError, match=r"with respect to b_H\. "):
            DirectionalMetropolis(gradient="autodiff")
        with pytest.raises(ValueError, match=r"twice: \['b_H', 'b_H'\]"):
            DirectionalMetropolis([rate, model.rvs_to_values[rate]])
    assert "no gradient with respect to b_H. " in caplog.text
    assert "__" not in caplog.text + repr(step)


def funnel():
    v = pm.Normal("v", 0, 3)
    pm.Normal("x", 0, pm.math.exp(v / 2), shape=9)
    return "v", stats.norm(0, 3)


def centred_eight_schools():
    effects = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
    pm.Normal("y", theta, errors, observed=effects)
    edges = np.linspace(0, 100, 2001)
    heights = [
        stats.halfcauchy.pdf(tau, scale=5)
        * stats.multivariate_normal.pdf(effects, cov=25 + np.diag(errors**2 + tau**2))
        for tau in (edges[1:] + edges[:-1]) / 2
    ]
    return "tau", stats.rv_histogram((heights, edges), density=True)


@pytest.mark.parametrize("define", [funnel, centred_eight_schools])
@pytest.mark.any_pymc
def test_a_funnel_left_as_written_is_right_or_flagged(define):
    with pm.Model():
        name, marginal = define()
        step = DirectionalMetropolis(reparameterize=False)
        for seed in range(2):
            idata = sample(step, random_seed=seed)
            if not idata.sample_stats["diverging"].any():
                assert_follows(idata.posterior[name], marginal)
