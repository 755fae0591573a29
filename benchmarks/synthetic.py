"""Simulated models."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor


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


def logistic_groups(groups: int) -> pm.Model:
    """Non-centred intercepts and one predictor, with ten rows a group."""
    rng = np.random.default_rng(0)
    group, x = np.repeat(np.arange(groups), 10), rng.normal(size=10 * groups)
    response = rng.logistic(size=x.size) < rng.normal(0, 1, groups)[group] + x / 2
    with pm.Model() as model:
        offsets = pm.HalfNormal("spread", 1) * pm.Normal("offset", shape=groups)
        logits = pm.Normal("mean", 0, 5) + offsets[group] + pm.Normal("slope") * x
        pm.Bernoulli("y", logit_p=logits, observed=response)
    return model


def far_hierarchy() -> pm.Model:
    """Centred, with flat priors on its scales, and data hundreds of units from the start."""
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(40), 8)
    response = rng.normal(rng.normal(500, 30, 40)[group], 20)
    with pm.Model() as model:
        levels = pm.Normal("levels", pm.Normal("mean", 0, 1000), pm.HalfFlat("spread"), shape=40)
        pm.Normal("y", levels[group], pm.HalfFlat("noise"), observed=response)
    return model


def banana() -> pm.Model:
    """A thin curved ridge, in a Potential so that nothing in it is recognised."""
    with pm.Model() as model:
        x, y = pm.Normal("x"), pm.Flat("y")
        pm.Potential("ridge", -(((y - x**2) / 0.2) ** 2) / 2)
    return model


def horseshoe() -> pm.Model:
    """Two of 30 coefficients matter."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(100, 30))
    response = rng.normal(2 * design[:, 0] - design[:, 1])
    with pm.Model() as model:
        scales = pm.HalfCauchy("local", 1, shape=30) * pm.HalfCauchy("overall", 0.1)
        expected = design @ (pm.Normal("z", shape=30) * scales)
        pm.Normal("y", expected, pm.HalfNormal("noise"), observed=response)
    return model


def item_response(centred: bool = True) -> pm.Model:
    """200 people answer 20 items, each with a difficulty and a discrimination."""
    rng = np.random.default_rng(0)
    person, item = np.divmod(np.arange(4000), 20)
    truth = rng.lognormal(0, 0.3, 20)[item] * (
        rng.normal(size=200)[person] - rng.normal(size=20)[item]
    )
    with pm.Model() as model:
        ability = pm.Normal("ability", shape=200)
        mean = pm.Normal("mean", 0, 5)
        slope_spread, spread = pm.HalfCauchy("slope_spread", 2), pm.HalfCauchy("spread", 2)
        if centred:
            slope = pm.LogNormal("slope", 0, slope_spread, shape=20)
            level = pm.Normal("level", mean, spread, shape=20)
        else:
            slope = pm.math.exp(slope_spread * pm.Normal("slope_z", shape=20))
            level = mean + spread * pm.Normal("level_z", shape=20)
        logits = slope[item] * (ability[person] - level[item])
        pm.Bernoulli("y", logit_p=logits, observed=rng.logistic(size=4000) < truth)
    return model


def hidden_markov() -> pm.Model:
    """Two states, summed out by a `scan`."""
    response = np.random.default_rng(0).normal(3 * (np.sin(np.arange(100) / 7) > 0))
    with pm.Model() as model:
        moves = pm.math.log(pm.Dirichlet("transitions", np.ones((2, 2))))
        states = pm.Normal.dist(pm.Normal("means", [0, 3], 1), pm.HalfNormal("noise"))
        fits = pm.logp(states, response[:, None])
        forward = pytensor.scan(
            lambda fit, last, moves: pm.math.logsumexp(last[:, None] + moves, axis=0) + fit,
            sequences=[fits[1:]],
            outputs_info=[fits[0]],
            non_sequences=[moves],
            return_updates=False,
        )
        pm.Potential("likelihood", pm.math.logsumexp(forward[-1]))
    return model
