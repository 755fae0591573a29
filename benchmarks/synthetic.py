"""Large simulated models."""

import numpy as np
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
