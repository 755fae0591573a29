"""Simulation-based calibration of a centred logistic model. Exits with 1 if it fails."""

import argparse
import sys

import measure
import numpy as np
import pymc as pm
from scipy import stats
from scipy.special import expit

import pymc_dmh

GROUPS, ROWS, DRAWS, BINS = 8, 80, 199, 20
# A right sampler passes all five tests 199 times in 200.
LEAST_P = 0.001


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=1000)
    fits = parser.parse_args().fits
    measure.silence_pymc()
    rng = np.random.default_rng(0)
    group, x = np.arange(ROWS) % GROUPS, rng.normal(size=ROWS)
    with pm.Model():
        effects = pm.Normal("effects", pm.Normal("mean"), pm.HalfNormal("scale"), shape=GROUPS)
        seen = pm.Data("seen", np.zeros(ROWS))
        pm.Bernoulli("y", logit_p=effects[group] + pm.Normal("slope") * x, observed=seen)
        step, ranks, flagged = pymc_dmh.DirectionalMetropolis(), {}, 0
        for _ in range(fits):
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
    measure.print_table(
        ["Ranks of", "p of χ²"], [[name, f"{p:.2f}"] for name, p in p_values.items()]
    )
    print(f"{flagged} of {fits} fits had a flagged draw.")
    sys.exit(bool(min(p_values.values()) < LEAST_P))


if __name__ == "__main__":
    main()
