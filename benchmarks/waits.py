"""The waits that are not in a model's rows: recursions, Gaussian processes and starts."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import caches
import measure
import numpy as np
import pymc as pm
import wait_models
from measure import OURS, WHOLE_RUN
from tables import Tables, figure, table, times

from pymc_dmh import DirectionalMetropolis

STEPS, MOST_SECONDS, MOST_GRADIENTS = 5000, 3, 2
RECURSIONS = {"GARCH": wait_models.garch, "Hidden Markov": wait_models.hidden_markov}
CALLS = {
    "GARCH, 300 steps": partial(wait_models.garch, 300),
    "Hidden Markov, 300 steps": partial(wait_models.hidden_markov, 300),
    "Latent process, 100 points": partial(wait_models.latent_process, 100),
    "`LKJCholeskyCov`": wait_models.correlated_slopes,
    "`Dirichlet`": wait_models.shares,
    "`ZeroSumNormal`": wait_models.zero_sum,
    "`AR`": wait_models.autoregression,
}


def recursion(name: str) -> tuple[float, float, float]:
    """The seconds to the first draw, and those of our gradient and of PyTensor's."""
    model = RECURSIONS[name](STEPS)
    point, began = model.initial_point(), time.perf_counter()
    (step := DirectionalMetropolis(model=model, rng=1)).step(point)
    first = time.perf_counter() - began
    x = (target := step._sampler.target).layout.ravel(point)
    ours = partial(target, x, np.empty(x.size))
    return first, *measure.least_seconds(ours, measure.bare_gradient(model, point))


def _seconds(build: measure.Build, sampler: str) -> float:
    return measure.timed_sample(build(), sampler, 1)[1]


def _pymcs_own_seconds(build: measure.Build) -> float:
    """To compile what `pm.sample` needs for any step: the start and the trace."""
    with build() as model:
        began = time.perf_counter()
        trace = pm.backends.NDArray(test_point=(point := model.initial_point()))
        trace.fn(*point.values())
    return time.perf_counter() - began


def _calls(forget: Callable[[], None]) -> list[list[str]]:
    rows = []
    for name, build in CALLS.items():
        forget()
        seconds = [measure.in_new_process(_seconds, build, k) for k in (WHOLE_RUN, OURS, OURS)]
        forget()
        seconds.append(measure.in_new_process(_pymcs_own_seconds, build))
        rows.append([name, *(figure(value, 2) for value in seconds)])
    return rows


def tables(folder: Path) -> Tables:
    measure.in_new_process(caches.compile_our_kernels)
    found = {name: measure.in_new_process(recursion, name) for name in RECURSIONS}
    rows = [
        [name, f"{first:.1f} s", figure(1e6 * ours), figure(1e6 * theirs), times(theirs / ours)]
        for name, (first, ours, theirs) in found.items()
    ]
    header = [f"{STEPS:,} steps", "To the first draw", "µs a gradient", "PyTensor's", "Ratio"]
    yield "recursions", table(header, rows)
    header = ["Seconds", WHOLE_RUN, OURS, f"{OURS} again", "PyMC's start and trace alone"]
    yield "waits", table(header, caches.on_a_used_machine(_calls, [OURS]))
    if any(a > MOST_SECONDS or b > MOST_GRADIENTS * c for a, b, c in found.values()):
        raise measure.CheckFailed("A recursion was too slow.")
