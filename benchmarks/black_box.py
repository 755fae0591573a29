"""Effective samples per call of a likelihood with no gradient, tuning included."""

import argparse
from statistics import median

import measure
import numpy as np
import pymc as pm
import pytensor.tensor as pt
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=2000)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    measure.silence_pymc()
    rows = []
    for shape in SHAPES:
        ours, *peers = (
            median(ess_per_call(shape, step, args.draws, seed + 1) for seed in range(args.seeds))
            for step in STEPS
        )
        rows.append([shape, *map(figure, (ours, *peers)), f"{ours / max(peers):.1f}×"])
    print_table(["ESS per call", *STEPS, "Over the better peer"], rows)


if __name__ == "__main__":
    main()
