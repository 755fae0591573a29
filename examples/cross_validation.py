"""Corrects LOO by refits, for counts with an effect for each person.

The data are the RAND Health Insurance Experiment's, as statsmodels ships them.
"""

import argparse
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import statsmodels.api as sm
from matplotlib import pyplot

import pymc_dmh


def build_model(visits: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        mean, spread = pm.Normal("mean", 0.5), pm.HalfNormal("spread")
        log_rates = pm.Normal("log_rates", mean, spread, shape=visits.size)
        pm.Poisson("visits", pm.math.exp(log_rates), observed=visits)
    return model


def draw(pareto_k: np.ndarray, plain: np.ndarray, corrected: np.ndarray, path: Path) -> None:
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for label, rows in {"kept": plain == corrected, "refitted": plain != corrected}.items():
        left.plot(np.flatnonzero(rows), pareto_k[rows], "o", label=label)
        right.plot(plain[rows], corrected[rows], "o")
    left.axhline(0.7, color="grey", linestyle=":")
    left.set(xlabel="person", ylabel="Pareto k")
    left.legend()
    right.axline((-2, -2), slope=1, color="grey", linestyle=":")
    right.set(xlabel="log score from PSIS", ylabel="after refits")
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=60)
    parser.add_argument("--output", type=Path, default=Path("output"))
    args = parser.parse_args()
    people = sm.datasets.randhie.load_pandas().data.sample(args.rows, random_state=0)
    model = build_model(people["mdvis"].to_numpy())

    idata = pymc_dmh.sample(model=model, log_likelihood=True, random_seed=1)
    refits = pymc_dmh.Refitter(idata, model=model, random_seed=1)
    plain = az.loo(idata, pointwise=True)
    corrected = az.reloo(refits)

    # ArviZ 0.x has another name for each row's score.
    scores = [getattr(one, "elpd_i", getattr(one, "loo_i", None)) for one in (plain, corrected)]
    for label, own in zip(("PSIS", "refits"), scores, strict=True):
        print(f"{label:8}{own.sum().item():8.1f}")
    args.output.mkdir(parents=True, exist_ok=True)
    path = args.output / "cross_validation.png"
    draw(plain.pareto_k.values, *(own.values for own in scores), path)


if __name__ == "__main__":
    main()
