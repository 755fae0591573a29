"""Large simulated models."""

import numpy as np
import pandas as pd
import pymc as pm


def logistic_regression(rows: int, predictors: int) -> pm.Model:
    """Predictors i and j have correlation 0.9^|i−j|."""
    rng = np.random.default_rng(0)
    distance = np.abs(np.subtract.outer(np.arange(predictors), np.arange(predictors)))
    design = rng.normal(size=(rows, predictors)) @ np.linalg.cholesky(0.9**distance).T
    logits = design @ rng.normal(size=predictors) / np.sqrt(predictors)
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 1, shape=predictors)
        pm.Bernoulli("y", logit_p=design @ beta, observed=rng.logistic(size=rows) < logits)
    return model


def glm(family: str, rows: int, predictors: int) -> pm.Model:
    """With independent predictors, and an intercept among them."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(rows, predictors))
    design[:, 0] = 1
    truth = design @ rng.normal(size=predictors) / np.sqrt(predictors)
    with pm.Model() as model:
        eta = design @ pm.Normal("beta", 0, 2, shape=predictors)
        if family == "logistic":
            pm.Bernoulli("y", logit_p=eta, observed=rng.logistic(size=rows) < truth)
        elif family == "normal":
            pm.Normal("y", eta, pm.HalfNormal("sigma", 2), observed=rng.normal(truth))
        elif family == "poisson":
            pm.Poisson("y", pm.math.exp(eta), observed=rng.poisson(np.exp(truth)))
        else:
            counts = rng.negative_binomial(3, 3 / (3 + np.exp(truth)))
            pm.NegativeBinomial("y", pm.math.exp(eta), pm.Gamma("alpha", 2, 0.5), observed=counts)
    return model


def bambi_logistic(rows: int) -> pm.Model:
    import bambi

    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, 3)), columns=["a", "b", "c"])
    data["group"] = rng.integers(100, size=rows)
    data["y"] = (
        rng.logistic(size=rows) < data["a"] - data["b"] + rng.normal(size=100)[data["group"]]
    )
    model = bambi.Model("y ~ a + b + c + (1|group)", data.astype({"y": int}), family="bernoulli")
    model.build()
    return model.backend.model


def normal_scales(size: int) -> np.ndarray:
    return np.logspace(-2, 2, size)


def independent_normals(size: int) -> pm.Model:
    with pm.Model() as model:
        pm.Normal("x", 0, normal_scales(size))
    return model


def hierarchy(groups: int) -> pm.Model:
    """Non-centred intercepts, with five rows a group."""
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(groups), 5)
    response = rng.normal(rng.normal(1, 0.5, groups)[group], 1)
    with pm.Model() as model:
        offsets = pm.HalfNormal("spread", 1) * pm.Normal("offset", shape=groups)
        expected = pm.Normal("mean", 0, 5) + offsets[group]
        pm.Normal("y", expected, pm.HalfNormal("noise", 1), observed=response)
    return model
