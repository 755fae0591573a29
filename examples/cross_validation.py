"""Chooses a prior by ten-fold cross-validation: thirty fits from one compilation."""

import argparse
import time

import numpy as np
import pymc as pm
from scipy.special import log_expit, logsumexp

import pymc_dmh

ROWS, PREDICTORS = 300, 30
PRIOR_SCALES = (0.05, 0.5, 10.0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folds", type=int, default=10)
    folds = parser.parse_args().folds
    rng = np.random.default_rng(0)
    design = rng.normal(size=(ROWS, PREDICTORS))
    outcome = 1.0 * (rng.logistic(size=ROWS) < design @ rng.normal(0, 0.5, PREDICTORS))

    with pm.Model():
        beta = pm.Normal("beta", 0, pm.Data("scale", 1.0), shape=PREDICTORS)
        pm.Bernoulli("y", logit_p=pm.Data("x", design) @ beta, observed=pm.Data("seen", outcome))
        # Passing this one step to every fit is what saves the compiling.
        step = pymc_dmh.DirectionalMetropolis()
        print("Prior scale, held-out log density, and seconds for a fit:")
        for scale in PRIOR_SCALES:
            began, score = time.perf_counter(), 0.0
            for fold in range(folds):
                held = np.arange(ROWS) % folds == fold
                pm.set_data({"x": design[~held], "seen": outcome[~held], "scale": scale})
                idata = pymc_dmh.sample(step=step, random_seed=rng, quiet=True)
                draws = idata.posterior["beta"].values.reshape(-1, PREDICTORS)
                logps = log_expit((2 * outcome[held] - 1) * (draws @ design[held].T))
                score += logsumexp(logps, axis=0, b=1 / len(draws)).sum()
            print(f"scale {scale:6g} {score:8.1f} {(time.perf_counter() - began) / folds:6.2f}")


if __name__ == "__main__":
    main()
