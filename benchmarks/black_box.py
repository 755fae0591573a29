"""Effective samples per call of a likelihood with no gradient, tuning included."""

import argparse
import sys
from collections.abc import Callable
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
from measure import figure, print_table
from pytensor.compile.ops import wrap_py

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
# For the ODEs. DEMetropolisZ makes few calls a draw, so it gets more draws.
DRAWS = {"DMH": 1000, "DEMetropolisZ": 5000}


def ess_per_call(shape: str, step: str, draws: int, seed: int) -> float:
    calls = 0

    @wrap_py(itypes=[pt.dvector], otypes=[pt.dscalar])
    def counted(x: np.ndarray) -> np.ndarray:
        nonlocal calls
        calls += 1
        return np.asarray(SHAPES[shape](WHITENING @ x))

    with pm.Model() as model:
        pm.Potential("likelihood", counted(pm.Flat("x", shape=SIZE)))
        # One process, so that the count sees every call.
        idata = pm.sample(
            draws, step=STEPS[step](), chains=4, cores=1, random_seed=seed, progressbar=False
        )
    return measure.least_ess(measure.as_matrix(idata, model)) / calls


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


def report_odes(folder: Path, seeds: int) -> None:
    rows, reference = [], odes.LYNX_HARE.reference_draws(folder)
    for name, build in {
        "Lynx and hare": partial(odes.LYNX_HARE.model, folder),
        "A skewed ridge": odes.ridge,
    }.items():
        for step, draws in DRAWS.items():
            scores, rates, errors = [], [], []
            for seed in range(11, 11 + seeds):
                idata, model, calls = ode_run(build, step, seed, draws)
                scores.append(measure.score(idata, 0.0, model))
                rates.append(scores[-1].ess / calls)
                if name == "Lynx and hare":
                    errors += worst_errors(columns(idata, model), reference)
                print(f"{name}, {step}: {calls} calls, {scores[-1][1:3]}", file=sys.stderr)
            passed = f"{sum(not score.failed for score in scores)} of {len(scores)}"
            worst = (
                f"{max(score.rhat for score in scores):.3f}",
                f"{max(errors):.1f}" if errors else "",
            )
            rows.append([name, step, figure(median(rates)), passed, *worst])
    print_table(["ODE", "Sampler", "ESS per call", "R-hat ≤ 1.01", "Worst R-hat", "Worst z"], rows)


def report_shapes(draws: int, seeds: int) -> None:
    rows = []
    for shape in SHAPES:
        ours, *peers = (
            # Slice takes a hundred times the calls, and varies little.
            median(
                ess_per_call(shape, step, draws, seed + 1)
                for seed in range(1 if step == "Slice" else seeds)
            )
            for step in STEPS
        )
        rows.append([shape, *map(figure, (ours, *peers)), f"{ours / max(peers):.1f}×"])
    print_table(["ESS per call", *STEPS, "Over the better peer"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="a clone of posteriordb, for the ODEs")
    parser.add_argument("--draws", type=int, default=2000)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--ode-seeds", type=int, default=5)
    args = parser.parse_args()
    measure.silence_pymc()
    if args.folder:
        report_odes(args.folder, args.ode_seeds)
    if args.seeds:
        report_shapes(args.draws, args.seeds)


if __name__ == "__main__":
    main()
