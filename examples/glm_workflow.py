"""A count regression from prior to prediction: how often do people visit a doctor?

The data are the RAND Health Insurance Experiment's, as statsmodels ships them.
"""

import argparse
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import statsmodels.api as sm
from matplotlib import pyplot

import pymc_dmh as dmh

# Log coinsurance rate, a physical limitation, chronic diseases, and poor self-rated health.
PREDICTORS = ["lncoins", "physlm", "disea", "hlthp"]
FAMILIES = ("Poisson", "negative binomial")
# On a small model, compiling a predictive check takes far longer than running it.
PREDICTING = {"random_seed": 1, "compile_kwargs": {"mode": "FAST_COMPILE"}}


def build_model(family: str, people: pd.DataFrame) -> pm.Model:
    with pm.Model(coords={"predictor": PREDICTORS, "person": people.index}) as model:
        x = pm.Data("x", people[PREDICTORS].to_numpy(), dims=("person", "predictor"))
        # The predictors stay raw, so each prior is in its predictor's units.
        beta = pm.Normal("beta", 0, 0.3 / people[PREDICTORS].std().to_numpy(), dims="predictor")
        mean = pm.math.exp(pm.Normal("intercept", 0.5, 0.7) + x @ beta)
        data = {"observed": people["mdvis"].to_numpy(), "dims": "person", "shape": x.shape[0]}
        if family == "Poisson":
            pm.Poisson("visits", mean, **data)
        else:
            pm.NegativeBinomial("visits", mu=mean, alpha=pm.Exponential("alpha", 0.5), **data)
    return model


def show(title: str, content: Any) -> None:
    if isinstance(content, pd.DataFrame):
        content = content.to_string(float_format="{:.4g}".format)
    print(f"\n== {title}\n{content}")


def check_prior(model: pm.Model, people: pd.DataFrame) -> None:
    visits = pm.sample_prior_predictive(500, model=model, **PREDICTING).prior_predictive["visits"]
    low, high = np.quantile(visits.mean("person"), [0.05, 0.95])
    show(
        "Prior predictive check",
        f"Mean visits a year: {low:.1f} to {high:.1f} under the prior (90%), "
        f"{people['mdvis'].mean():.1f} in the data.",
    )


def fit(model: pm.Model, draws: int) -> Any:
    with model:
        idata = dmh.sample(draws, log_likelihood=True, random_seed=1)
        pm.sample_posterior_predictive(
            idata, extend_inferencedata=True, progressbar=False, **PREDICTING
        )
    return idata


def diagnose(family: str, idata: Any) -> None:
    table = dmh.summary(idata, round_to="none")
    show(f"Diagnostics: {family}", table[["mean", "sd", "ess_bulk", "ess_tail", "r_hat", "iact"]])
    print(
        f"Multivariate ESS {dmh.multi_ess(idata):.0f}; {dmh.min_ess(len(table), eps=0.1)} give a "
        f"precision of 10%. Flagged draws: {int(idata.sample_stats['diverging'].sum())}."
    )


def check_posterior(fits: dict[str, Any], people: pd.DataFrame, path: Path) -> None:
    counts = np.arange(13)
    _, ax = pyplot.subplots(figsize=(7, 4), layout="constrained")
    seen = (people["mdvis"].to_numpy()[:, None] == counts).mean(axis=0)
    ax.bar(counts, seen, color="lightgrey", label="data")
    lines = [f"People with no visit: {seen[0]:.0%} in the data"]
    for family, idata in fits.items():
        visits = idata.posterior_predictive["visits"]
        shares = np.array([(visits == count).mean("person").values.ravel() for count in counts])
        low, middle, high = np.quantile(shares, [0.05, 0.5, 0.95], axis=1)
        ax.errorbar(counts, middle, [middle - low, high - middle], fmt="o", label=family)
        lines.append(f"{low[0]:.0%} to {high[0]:.0%} under the {family} model")
    ax.set(xlabel="visits in a year", ylabel="share of people")
    ax.legend()
    ax.figure.savefig(path)
    show("Posterior predictive check", f"{'; '.join(lines)}. See {path}.")


def predict(model: pm.Model, idata: Any, people: pd.DataFrame) -> None:
    with model:
        pm.set_data({"x": people[PREDICTORS].to_numpy()}, coords={"person": people.index})
        new = pm.sample_posterior_predictive(
            idata, predictions=True, progressbar=False, **PREDICTING
        )
    visits = new.predictions["visits"]
    table = people[[*PREDICTORS, "mdvis"]].assign(
        expected=visits.mean(("chain", "draw")).values,
        at_most_95=visits.quantile(0.95, ("chain", "draw")).values,
    )
    show("Prediction for new rows", table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=2000)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--output", type=Path, default=Path("output"))
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    rows = sm.datasets.randhie.load_pandas().data.sample(args.rows + 5, random_state=0)
    people, newcomers = rows[:-5], rows[-5:]

    models = {family: build_model(family, people) for family in FAMILIES}
    check_prior(models[FAMILIES[0]], people)
    fits = {family: fit(model, args.draws) for family, model in models.items()}
    for family, idata in fits.items():
        diagnose(family, idata)
    check_posterior(fits, people, args.output / "visits.png")

    # Rows on which the usual approximation fails get a refit of their own.
    refits = {k: dmh.Refitter(idata, model=models[k], random_seed=1) for k, idata in fits.items()}
    ranking = az.compare({k: az.reloo(own) for k, own in refits.items()})
    show("Leave-one-out comparison", ranking)
    best = ranking.index[0]

    path = args.output / "visits.nc"
    fits[best].to_netcdf(path)
    show("Save and reload", f"The {best} fit is in {path}. The prediction below reads it back.")
    predict(models[best], az.from_netcdf(path), newcomers)


if __name__ == "__main__":
    main()
