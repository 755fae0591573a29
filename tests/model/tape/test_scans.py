"""A scan of any length runs on the tape."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.scan.utils import until

from benchmarks.wait_models import garch, hidden_markov
from pymc_dmh import DirectionalMetropolis
from pymc_dmh.audit.interpreter import Interpreter
from pymc_dmh.base import prices
from pymc_dmh.kernel.addresses import address_of
from pymc_dmh.kernel.tape.codes import Code
from pymc_dmh.kernel.tape.machine import run_tape
from tests.support.tapes import Pair

STEPS = 150
_rng = np.random.default_rng(0)
DATA, KINDS = _rng.normal(size=(STEPS, 2)), _rng.integers(3, size=STEPS)


def scan(*args, **kwargs):
    return pytensor.scan(*args, **kwargs, return_updates=False)


def two_lags(v):
    states = [{"initial": v[:2], "taps": [-2, -1]}, None]
    both = scan(lambda e, a, b, w: (pt.tanh(a / 2 + b * w + e), b**2), DATA[:, 0], states, [v[2]])
    return both[0] * both[1]


def kalman(v):
    def step(y, mean, spread, noise):
        gain = pt.linalg.solve(spread + noise * np.eye(2), spread).T
        return mean + gain @ (y - mean), spread - gain @ spread + np.eye(2) / 10

    return scan(step, DATA, [v[:2], pt.eye(2) * pt.exp(v[0])], pt.exp(v[2]))[0]


def nested(v):
    def step(e, x, w):
        return scan(lambda s, w: pt.sin(s * w), None, x + e, w, n_steps=3)[-1]

    return scan(step, DATA[:, 0], v[0], v[1])


SCANS = {
    "two lags": two_lags,
    "matrices": kalman,
    "nested": nested,
    "backward": lambda v: scan(
        lambda e, x: pt.erf(x) / 2 + e, DATA[:, 0] * v[1], v[0], go_backwards=True
    ),
    "an index from the data": lambda v: scan(lambda k, x, w: pt.tanh(x + w[k]), KINDS, v[0], v),
    "only the last step": lambda v: scan(lambda e, x, w: x * w / 3 + e, DATA, v[:2], v[2])[-1],
    "no state": lambda v: scan(lambda e, w: pt.gammaln(3 + pt.cos(e * w)), DATA, None, v[0]),
}


def scan_lines(tape):
    return [line for line in tape.program.lines if line.code == Code.SCAN]


@pytest.mark.parametrize("name", SCANS)
def test_a_loop_agrees_whether_its_body_is_compiled_or_not(name, monkeypatch):
    with pm.Model() as model:
        pm.Potential("p", pt.sin(SCANS[name](pm.Flat("v", shape=3))))
    for cost in (np.inf, -np.inf):
        monkeypatch.setattr(prices, "COMPILING_A_STEP", cost)
        pair = Pair(model)
        is_compiled = [line.last != address_of(run_tape) for line in scan_lines(pair.tape)]
        assert is_compiled
        assert any(is_compiled) == (cost < 0 and "index" not in name)
        for x in np.random.default_rng(0).normal(0, 0.5, (2, 3)):
            assert np.isfinite(pair.assert_agree(x))


def test_a_shape_that_depends_on_the_step_is_written_out():
    with pm.Model() as model:
        v = pm.Flat("v", shape=3)
        pm.Potential("p", scan(lambda k, x, w: pt.tanh(x + w[: k + 1].sum()), KINDS, v[0], v))
    assert not scan_lines((pair := Pair(model)).tape)
    assert np.isfinite(pair.assert_agree(np.array([0.1, -0.4, 0.2])))


@pytest.mark.parametrize("build", [garch, hidden_markov])
def test_a_long_series_passes_the_audit_on_a_short_tape(build):
    tape = DirectionalMetropolis(model=build(3000))._sampler.target.function.tape
    assert len(scan_lines(tape)) == 2
    assert len(tape.program.lines) < 500


def test_the_audits_own_loop_ends_where_pytensors_does():
    start = pt.dscalar()
    doubled = scan(lambda x: ((2 * x, x + 1), until(x > 9)), None, [start, None], n_steps=9)
    theirs = pytensor.function([start], doubled, mode="FAST_COMPILE")
    for x in map(np.array, (1.0, 20.0, 0.01)):
        np.testing.assert_equal(Interpreter([start], doubled)(x), theirs(x))
