"""Simulated Bambi models of any number of rows, with 8 predictors and 200 groups."""

from typing import Any

import bambi
import numpy as np
import pandas as pd
from scipy.special import expit

PREDICTORS, GROUPS = [f"x{k}" for k in range(8)], 200
FAMILIES = {
    "Logistic": {"family": "bernoulli"},
    "Probit": {"family": "bernoulli", "link": "probit"},
    "Ordinal": {"family": "cumulative"},
    "Censored Weibull": {"family": "weibull", "link": "log"},
    "Normal, with `sigma ~ x`": {"family": "gaussian"},
    "Beta": {"family": "beta"},
    "Zero-inflated negative binomial": {"family": "zero_inflated_negativebinomial"},
}


def _response(options: dict[str, str], eta: np.ndarray, x: np.ndarray) -> Any:
    rng, family = np.random.default_rng(1), options["family"]
    if family == "bernoulli":
        noise = rng.normal if "link" in options else rng.logistic
        return 1 * (noise(size=eta.size) < eta)
    if family == "cumulative":
        return pd.Categorical(np.digitize(rng.logistic(eta), [-1.5, 0, 1.5]), ordered=True)
    if family == "weibull":
        return np.exp(eta) * rng.weibull(1.5, eta.size)
    if family == "gaussian":
        return rng.normal(eta, np.exp(0.3 * x))
    if family == "beta":
        return rng.beta(20 * expit(eta), 20 * expit(-eta)).clip(1e-6, 1 - 1e-6)
    return rng.negative_binomial(3, 3 / (3 + np.exp(1 + eta))) * (rng.random(eta.size) < 0.8)


def regression(name: str, rows: int) -> Any:
    rng, options = np.random.default_rng(0), FAMILIES[name]
    data = pd.DataFrame(rng.normal(size=(rows, len(PREDICTORS))), columns=PREDICTORS)
    group = rng.integers(GROUPS, size=rows)
    eta = data.to_numpy() @ rng.normal(0, 0.2, len(PREDICTORS)) + rng.normal(0, 0.5, GROUPS)[group]
    data = data.assign(group=group, y=_response(options, eta, data["x0"].to_numpy()))
    response, others = "y", ["sigma ~ x0"] * (options["family"] == "gaussian")
    if options["family"] == "weibull":
        data = data.assign(status=np.where(data["y"] > 2, "right", "none"), y=data["y"].clip(0, 2))
        response = "censored(y, status)"
    formula = bambi.Formula(f"{response} ~ {' + '.join(PREDICTORS)} + (1 | group)", *others)
    model = bambi.Model(formula, data, **options)
    model.build()
    return model
