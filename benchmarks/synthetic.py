"""Simulated models."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.ops import wrap_py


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


def noisy_walk(length: int) -> pm.Model:
    rng = np.random.default_rng(0)
    response = rng.normal(np.cumsum(rng.normal(0, 0.1, length)), 0.5)
    with pm.Model() as model:
        start, scale = pm.Normal.dist(0, 5), pm.HalfNormal("scale")
        level = pm.GaussianRandomWalk("level", sigma=scale, init_dist=start, shape=length)
        pm.Normal("y", level, pm.HalfNormal("noise"), observed=response)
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


def item_response(centred: bool) -> pm.Model:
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


def change_point() -> pm.Model:
    """Counts whose rate falls at a continuous time, which no gradient shows."""
    years = np.arange(100)
    counts = np.random.default_rng(0).poisson(np.where(years < 40, 3.0, 1.0))
    with pm.Model() as model:
        early, late = pm.Exponential("rates", 0.5, shape=2)
        pm.Poisson(
            "y", pm.math.switch(pm.Uniform("change", 0, 99) > years, early, late), observed=counts
        )
    return model


def black_box() -> pm.Model:
    """Five correlated normals, behind an Op with no gradient."""

    @wrap_py(itypes=[pt.dvector], otypes=[pt.dscalar])
    def logp(x: np.ndarray) -> np.ndarray:
        return np.asarray(-(x @ x + x.sum() ** 2) / 2)

    with pm.Model() as model:
        pm.Potential("likelihood", logp(pm.Flat("x", shape=5)))
    return model
