"""One multilevel logistic regression, written centred, non-centred and as a Bambi formula."""

import bambi
import numpy as np
import pandas as pd
import pymc as pm

from pymc_dmh import DirectionalMetropolis, summary

CLINICS = 12


def recoveries() -> pd.DataFrame:
    """Simulated patients. The clinics differ little, which makes the centred form a funnel."""
    rng = np.random.default_rng(0)
    clinic, dose = rng.integers(CLINICS, size=300), rng.normal(size=300)
    logits = rng.normal(0.5, 0.3, CLINICS)[clinic] + 0.8 * dose
    recovered = (rng.logistic(size=300) < logits).astype(int)
    return pd.DataFrame({"recovered": recovered, "dose": dose, "clinic": clinic})


def in_pymc(data: pd.DataFrame, centred: bool) -> pm.Model:
    with pm.Model() as model:
        mean, spread = pm.Normal("mean", 0, 2), pm.HalfNormal("spread", 1)
        if centred:
            levels = pm.Normal("levels", mean, spread, shape=CLINICS)
        else:
            levels = mean + spread * pm.Normal("offsets", shape=CLINICS)
        logits = levels[data["clinic"].values] + pm.Normal("dose", 0, 2) * data["dose"].values
        pm.Bernoulli("recovered", logit_p=logits, observed=data["recovered"])
    return model


def main() -> None:
    data, run, rows = recoveries(), {"chains": 4, "progressbar": False}, {}
    for seed, form in enumerate(["centred", "non-centred"]):
        with in_pymc(data, form == "centred"):
            idata = pm.sample(step=DirectionalMetropolis(), random_seed=seed, **run)
        rows[form] = summary(idata, var_names="spread", round_to="none").iloc[0]

    wide = bambi.Prior("Normal", mu=0, sigma=2)
    effects = bambi.Prior("Normal", mu=0, sigma=bambi.Prior("HalfNormal", sigma=1))
    priors = {"Intercept": wide, "dose": wide, "1|clinic": effects}
    model = bambi.Model("recovered ~ dose + (1|clinic)", data, family="bernoulli", priors=priors)
    idata = model.fit(step=DirectionalMetropolis(model=model), random_seed=2, **run)
    rows["Bambi"] = summary(idata, var_names="1|clinic_sigma", round_to="none").iloc[0]

    print("The spread between clinics:")
    columns = ["mean", "mcse_mean", "sd", "ess_bulk", "ess_tail", "r_hat"]
    print(pd.DataFrame(rows).T[columns].to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    main()
