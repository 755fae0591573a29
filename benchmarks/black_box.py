"""Effective samples per call of a likelihood with no gradient, tuning included."""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import measure
import numpy as np
import odes
import pymc as pm
import pytensor.tensor as pt
from accuracy import columns, worst_errors
from pytensor.compile.ops import wrap_py
from tables import Tables, figure, table, times

from pymc_dmh import DirectionalMetropolis

SIZE = 5
PRECISION = np.linalg.inv(0.9 ** np.abs(np.subtract.outer(np.arange(SIZE), np.arange(SIZE))))
WHITENING = np.linalg.cholesky(PRECISION).T
# Each is a density of whitened coordinates, so all three have the same correlations.
SHAPES = {
    "Gaussian": lambda z: -z @ z / 2,
    "Skewed: log-Gamma(2)": lambda z: np.sum(2 * z - np.exp(z)),
    "Heavy-tailed: Student-t(5)": lambda z: -(5 + SIZE) / 2 * np.log1p(z @ z / 5),
}
STEPS = {"DMH": DirectionalMetropolis, "Slice": pm.Slice, "DEMetropolisZ": pm.DEMetropolisZ}
SEEDS = 3
# For the ODEs. DEMetropolisZ makes few calls a draw, so it gets more draws.
DRAWS = {"DMH": 1000, "DEMetropolisZ": 5000}


def ess_per_call(shape: str, step: str, seed: int) -> float:
    calls = 0

    @wrap_py(itypes=[pt.dvector], otypes=[pt.dscalar])
    def counted(x: np.ndarray) -> np.ndarray:
        nonlocal calls
        calls += 1
        return np.asarray(SHAPES[shape](WHITENING @ x))

    with pm.Model():
        pm.Potential("likelihood", counted(pm.Flat("x", shape=SIZE)))
        # One process, so that the count sees every call.
        idata = pm.sample(
            2000, step=STEPS[step](), chains=4, cores=1, random_seed=seed, progressbar=False
        )
    return measure.least_ess(measure.as_matrix(idata)) / calls


def ode_run(
    build: Callable[[], pm.Model], step: str, seed: int, draws: int
) -> tuple[Any, pm.Model, int]:
    """The result, its model, and the calls of the solver."""
    before = odes.calls.value
    with build() as model:
        # The solver fails at PyMC's own start for lynx and hare, which a peer could never leave.
        start = {"theta": np.array([1, 0.05, 1, 0.05])} if "theta" in model.named_vars else None
        idata = pm.sample(
            draws,
            **{} if step == "DMH" else {"tune": draws, "initvals": start},
            step=STEPS[step](),
            chains=4,
            cores=2,
            random_seed=seed,
            progressbar=False,
        )
    return idata, model, odes.calls.value - before


def ode_table(folder: Path) -> str:
    # By name: the model, its seeds, and its reference draws.
    problems = {
        "Lynx and hare": (
            partial(odes.LYNX_HARE.model, folder),
            1,
            odes.LYNX_HARE.reference_draws(folder),
        ),
        "A skewed ridge": (odes.ridge, SEEDS, None),
    }
    rows = []
    for name, (build, seeds, reference) in problems.items():
        for step, draws in DRAWS.items():
            scores, rates, errors = [], [], []
            for seed in range(11, 11 + seeds):
                idata, model, calls = ode_run(build, step, seed, draws)
                scores.append(measure.score(idata, 0.0))
                rates.append(scores[-1].ess / calls)
                errors += worst_errors(columns(idata, model), reference) if reference else ()
                measure.note(f"{name}, {step}: ESS {scores[-1].ess:.0f} in {calls} calls")
            passed = f"{sum(not score.failed for score in scores)} of {seeds}"
            worst = f"{max(errors):.1f}" if errors else ""
            rows.append([name, step, figure(median(rates), 2), passed, worst])
    return table(["ODE", "Step", "ESS per call", "Runs that passed", "z"], rows)


def _median_rate(shape: str, step: str) -> float:
    # Slice takes a hundred times the calls, and varies little.
    seeds = 1 if step == "Slice" else SEEDS
    return median(ess_per_call(shape, step, seed + 1) for seed in range(seeds))


def tables(folder: Path) -> Tables:
    rows = []
    # Calls are counted and not timed, so the runs may share the cores.
    with ProcessPoolExecutor(2) as pool:
        rates = {shape: pool.map(partial(_median_rate, shape), STEPS) for shape in SHAPES}
        for shape, (ours, *peers) in rates.items():
            found = (figure(rate, 2) for rate in (ours, *peers))
            rows.append([shape, *found, times(ours / max(peers))])
    yield "shapes", table(["ESS per call", *STEPS, "Over the better peer"], rows)
    yield "odes", ode_table(folder)
