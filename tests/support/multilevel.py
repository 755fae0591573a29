"""Multilevel models in their many spellings."""

import copy
import functools

import numpy as np
import pymc as pm
from scipy import stats

from pymc_dmh import DirectionalMetropolis

EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def eight_schools(centred):
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        if centred:
            theta = pm.Normal("theta", mu, tau, shape=8)
        else:
            theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", shape=8))
        pm.Normal("y", theta, ERRORS.astype(theta.dtype), observed=pm.Data("effects", EFFECTS))
    return model


@functools.cache
def _schools_step(centred):
    return DirectionalMetropolis(model=eight_schools(centred))


def schools_step(centred, seed=0):
    """A new step on a model that is compiled once, and that no test may change."""
    step = copy.deepcopy(_schools_step(centred))
    step.set_rng(seed)
    return step


def exact_tau(effects=EFFECTS):
    """With the effects and their mean integrated out."""
    edges = np.linspace(0, 15, 1501) ** 2
    heights = [
        stats.halfcauchy.pdf(tau, scale=5)
        * stats.multivariate_normal.pdf(effects, cov=25 + np.diag(ERRORS**2 + tau**2))
        for tau in (edges[1:] + edges[:-1]) / 2
    ]
    return stats.rv_histogram((heights, edges), density=True)


@functools.cache
def every_kind():
    """One block of each kind, nested and crossed. Returns the model and the form of each block."""
    rng = np.random.default_rng(0)
    group, other, x = np.arange(48) % 6, rng.integers(4, size=48), rng.normal(size=48)
    with pm.Model() as model:
        s, pair = pm.HalfNormal("s"), pm.Gamma("pair", 2, 1, shape=2)
        chol = pm.math.stack([[pair[0], 0], [pm.Uniform("r", -1, 1), pair[1]]])
        top = pm.Normal("top", pm.Normal("mean") * np.arange(3.0), tau=s, shape=3)
        table = pm.Normal("table", shape=(6, 2))[group] * pair
        terms = [
            pm.Normal("nested", top[np.arange(6) // 2], s)[group],
            pm.Normal("divided", 1, 2, shape=4)[other] / pm.math.sqrt(s),
            table[:, 0] + table[:, 1] * x,
            pm.MvNormal("joint", top[:2], chol=chol, shape=(6, 2))[group, other % 2],
            (chol @ pm.Normal("whitened", shape=(2, 4))).T[other, group % 2],
            pm.ZeroSumNormal("balanced", s, shape=4)[other],
            s * pm.ZeroSumNormal("scaled", shape=6)[group],
            pm.math.log(pm.LogNormal("rate", 0, pair[0], shape=4))[other],
        ]
        pm.Normal("y", sum(terms), pm.HalfNormal("noise"), observed=rng.normal(size=48))
    centred = ["top", "nested", "joint", "balanced", "rate"]
    others = ["table", "divided", "whitened", "scaled"]
    return model, dict.fromkeys(centred, "centred") | dict.fromkeys(others, "non-centred")
