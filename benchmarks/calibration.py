"""Simulation-based calibration of a centred logistic model."""

from pathlib import Path

import measure
import numpy as np
import pymc as pm
from scipy import stats
from scipy.special import expit
from tables import Tables, table

import pymc_dmh

FITS, GROUPS, ROWS, DRAWS, BINS = 1000, 8, 80, 199, 20
# A right sampler passes all five tests 199 times in 200.
LEAST_P = 0.001


def tables(folder: Path) -> Tables:
    rng = np.random.default_rng(0)
    group, x = np.arange(ROWS) % GROUPS, rng.normal(size=ROWS)
    with pm.Model():
        effects = pm.Normal("effects", pm.Normal("mean"), pm.HalfNormal("scale"), shape=GROUPS)
        seen = pm.Data("seen", np.zeros(ROWS))
        pm.Bernoulli("y", logit_p=effects[group] + pm.Normal("slope") * x, observed=seen)
        step, ranks, flagged = pymc_dmh.DirectionalMetropolis(), {}, 0
        for _ in range(FITS):
            truth = {"mean": rng.normal(), "scale": abs(rng.normal()), "slope": rng.normal()}
            true_effects = rng.normal(truth["mean"], truth["scale"], GROUPS)
            pm.set_data(
                {"seen": 1.0 * (rng.random(ROWS) < expit(true_effects[group] + truth["slope"] * x))}
            )
            idata = pymc_dmh.sample(
                2 * DRAWS,
                step=step,
                chains=1,
                random_seed=rng,
                quiet=True,
                compute_convergence_checks=False,
            )
            flagged += bool(idata.sample_stats["diverging"].any())
            draws = {name: values.values[0, ::2] for name, values in idata.posterior.items()}
            pairs = {name: (draws[name], value) for name, value in truth.items()}
            pairs["first effect"] = draws["effects"][:, 0], true_effects[0]
            pairs["spread of the effects"] = draws["effects"].std(axis=1), true_effects.std()
            for name, (drawn, value) in pairs.items():
                ranks.setdefault(name, []).append(np.sum(drawn < value))
    counts = {
        k: np.bincount(np.array(v) * BINS // (DRAWS + 1), minlength=BINS) for k, v in ranks.items()
    }
    p_values = {name: stats.chisquare(binned).pvalue for name, binned in counts.items()}
    least = min(p_values.values())
    header = ["Fits", "Quantities", "Least p of χ²", "Fits with a flagged draw"]
    yield (
        "calibration",
        table(header, [[f"{FITS:,}", str(len(ranks)), f"{least:.2f}", str(flagged)]]),
    )
    if least < LEAST_P:
        raise measure.CheckFailed(f"The ranks are not uniform: {p_values}.")
