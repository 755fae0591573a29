"""A likelihood with no gradient: a predator-prey model solved by SciPy."""

import argparse

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.ops import wrap_py
from scipy.integrate import odeint

from pymc_dmh import DirectionalMetropolis, summary

YEARS = np.arange(16.0)
FIRST_COUNTS = (30.0, 4.0)
TRUE_RATES = {"birth": 0.55, "predation": 0.028, "death": 0.8, "conversion": 0.024}
TRUE_NOISE = 0.15


def log_counts(rates: np.ndarray) -> np.ndarray:
    """Log prey and log predators by year, under the Lotka-Volterra equations."""
    birth, predation, death, conversion = rates

    def growth(state: np.ndarray, _: float) -> tuple[float, float]:
        prey, predators = np.exp(state)
        return birth - predation * predators, conversion * prey - death

    return odeint(growth, np.log(FIRST_COUNTS), YEARS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    draws = parser.parse_args().draws
    truth = np.array(list(TRUE_RATES.values()))
    observed = np.random.default_rng(0).normal(log_counts(truth), TRUE_NOISE)

    # This is all that PyMC needs to call a Python function. It has no gradient.
    solve = wrap_py(itypes=[pt.dvector], otypes=[pt.dmatrix])(log_counts)

    with pm.Model(coords={"rate": list(TRUE_RATES)}):
        rates = pm.LogNormal("rates", np.log([0.7, 0.03, 0.7, 0.03]), 0.5, dims="rate")
        pm.Normal("log_counts", solve(rates), pm.HalfNormal("noise", 0.5), observed=observed)
        idata = pm.sample(draws, step=DirectionalMetropolis(), chains=4, random_seed=1)

    table = summary(idata, var_names=["rates", "noise"], round_to="none")
    table.insert(0, "truth", [*truth, TRUE_NOISE])
    columns = ["truth", "mean", "sd", "ess_bulk", "ess_tail", "r_hat"]
    print(table[columns].to_string(float_format="{:.4g}".format))
    print(f"\nSolver calls for each draw: {float(idata.sample_stats['n_steps'].mean()):.1f}")


if __name__ == "__main__":
    main()
