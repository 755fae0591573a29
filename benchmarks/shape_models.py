"""Small posteriors that are curved, funnel-shaped or heavy-tailed, with no effects to recognise."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import fft


def banana() -> pm.Model:
    """The paper's own, with B = 0.03."""
    with pm.Model() as model:
        x = pm.Flat("x", shape=2)
        pm.Potential("p", -(x[0] ** 2) / 200 - 0.5 * (x[1] + 0.03 * x[0] ** 2 - 3) ** 2)
    return model


def oxygen_demand() -> pm.Model:
    """Bates and Watts' six readings, the textbook banana."""
    day, demand = np.array([1, 2, 3, 4, 5, 7]), [8.3, 10.3, 19.0, 16.0, 15.6, 19.8]
    with pm.Model() as model:
        top, rate = pm.LogNormal("top", 3, 1), pm.LogNormal("rate", -1, 1.5)
        pm.Normal("y", top * (1 - pt.exp(-rate * day)), pm.HalfNormal("sigma", 5), observed=demand)
    return model


def mediation() -> pm.Model:
    """A product of two coefficients that the data fix only together."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    with pm.Model() as model:
        pm.Normal(
            "y",
            pm.Normal("a", 1.5, 0.6) * pm.Normal("b", 1, 1) * x,
            pm.HalfNormal("sigma"),
            observed=x + rng.normal(size=200),
        )
    return model


def two_variances() -> pm.Model:
    """Only the sum of two variances is measured well."""
    with pm.Model() as model:
        a, b = pm.HalfNormal("a", 2), pm.HalfNormal("b", 2)
        pm.Normal(
            "y", 0, pt.sqrt(a**2 + b**2), observed=np.random.default_rng(0).normal(0, 1.4, 200)
        )
    return model


def funnel() -> pm.Model:
    """Neal's, written so that no reading of the model can see it."""
    with pm.Model() as model:
        v, x = pm.Normal("v", 0, 3), pm.Flat("x", shape=9)
        pm.Potential("p", pt.sum(-0.5 * x**2 * pt.exp(-v) - 0.5 * v))
    return model


def schools_by_hand() -> pm.Model:
    """Eight schools, centred, with the effects' density in a Potential."""
    y, s = np.array([28, 8, -3, 7, -1, 1, 18, 12.0]), np.array([15, 10, 16, 11, 9, 11, 10, 18.0])
    with pm.Model() as model:
        mu, tau, x = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), pm.Flat("x", shape=8)
        pm.Potential("p", pt.sum(-0.5 * ((x - mu) / tau) ** 2 - pt.log(tau)))
        pm.Normal("y", x, s, observed=y)
    return model


def all_treated_recover() -> pm.Model:
    """One arm of a trial has no failure, under the Cauchy prior of Gelman and others (2008)."""
    X, y = np.c_[np.repeat([0.0, 1.0], 12), np.ones(24)], np.r_[np.arange(12) % 2, np.ones(12, int)]
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=X @ pm.Cauchy("b", 0, 2.5, shape=2), observed=y)
    return model


def three_cauchys() -> pm.Model:
    with pm.Model() as model:
        pm.Cauchy("b", 0, 1, shape=3)
    return model


def idle_coefficient() -> pm.Model:
    """b[2] meets no data and keeps its half-Cauchy prior, beside two that need a knee."""
    rng = np.random.default_rng(1)
    X = rng.normal(size=(100, 1)) + 0.1 * rng.normal(size=(100, 3))
    X[:, 2] = 0
    y = X @ np.full(3, 0.5) + 0.7 * rng.normal(size=100)
    with pm.Model() as model:
        pm.Normal("y", X @ pm.HalfCauchy("b", 1, shape=3), 0.7, observed=y)
    return model


def beta_prior_alone() -> pm.Model:
    """The prior of a beta-binomial model, in which p is uniform."""
    with pm.Model() as model:
        p, size = pm.Uniform("p"), pm.Pareto("size", 1.5, 1)
        pm.Beta("rate", p * size, (1 - p) * size, shape=8)
    return model


def vague_gamma_rates(cells: int = 60) -> pm.Model:
    """Most cells have no events, so a log rate has a tail of scale 100, and a wall."""
    rng = np.random.default_rng(0)
    exposure = np.linspace(120, 5, cells)
    with pm.Model() as model:
        rate = pm.Gamma("rate", 0.01, 0.01, shape=cells)
        pm.Poisson("events", rate * exposure, observed=rng.poisson(0.006 * exposure))
    return model


def separated_sum() -> pm.Model:
    """As `all_treated_recover`, coded so that the heavy direction is no coordinate."""
    X, y = np.c_[np.repeat([0.0, 1.0], 12), np.ones(24)], np.r_[np.ones(12, int), np.arange(12) % 2]
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=X @ pm.Cauchy("b", 0, 2.5, shape=2), observed=y)
    return model


def turned(logp: Callable[[Any], Any], size: int) -> pm.Model:
    """A density of z, in coordinates x of which each is a mixture of all of z."""
    turn = fft.dct(np.eye(size), norm="ortho")
    with pm.Model() as model:
        pm.Potential("density", logp(pm.Deterministic("z", turn @ pm.Flat("x", shape=size))))
    return model


def turned_banana() -> pm.Model:
    return turned(lambda z: -(z[0] ** 2) / 200 - (z[1] + 0.03 * z[0] ** 2 - 3) ** 2 / 2, 2)


def turned_cauchy(size: int = 20) -> pm.Model:
    return turned(lambda z: -pm.math.log1p(z[0] ** 2) - (z[1:] ** 2).sum() / 2, size)


def multivariate_t(size: int = 10) -> pm.Model:
    """Each entry of x has a Student-t of two degrees of freedom, and all are far out at once."""
    with pm.Model() as model:
        pm.MvStudentT("x", nu=2, mu=np.zeros(size), scale=0.5 + 0.5 * np.eye(size))
        pm.Normal("other", shape=2)
    return model
