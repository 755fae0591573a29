"""Simulated models in which something looks like normal effects, and is better left as written."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt


def curve_with_gaps() -> pm.Model:
    """Growth that levels off, with two heights imputed."""
    rng = np.random.default_rng(3)
    weeks = np.sort(rng.gamma(2.0, 5.5, 26))
    heights = rng.normal(5.0 - 2.0 * 0.88**weeks, 0.19)
    heights[[1, 25]] = np.nan
    with pm.Model() as model:
        top, gap = (pm.Uniform(name, 0, 200) for name in ("top", "gap"))
        expected = top - gap * pm.Uniform("keep", 0, 1) ** weeks
        pm.Normal("height", expected, pm.HalfNormal("noise", 1), observed=heights)
    return model


def threshold_by_group() -> pm.Model:
    """Survival by dose, where two blocks of effects multiply each other."""
    rng, group = np.random.default_rng(0), np.arange(1200) // 400
    dose = rng.geometric(0.3, group.size)
    odds_against = np.exp(np.array([0.7, 0.6, 0.4])[group] * (dose - 4 - 2 * group))
    alive = rng.random(group.size) < 1 / (1 + odds_against)
    with pm.Model() as model:
        means, spreads = (pm.Uniform(name, 0, [10, 60]) for name in ("means", "spreads"))
        slope, midpoint = (
            pm.Normal(name, means[k], spreads[k], shape=3)[group]
            for k, name in enumerate(("slope", "midpoint"))
        )
        pm.Bernoulli("alive", pm.math.sigmoid(slope * (midpoint - dose)), observed=alive)
    return model


def instrument() -> pm.Model:
    """An instrumental variable, in its reduced form. One coefficient multiplies a variance."""
    rng = np.random.default_rng(0)
    z, shock = rng.normal(size=(2, 1500))
    price = 0.4 * z + 2.5 * shock
    pairs = np.column_stack([price, rng.normal(2.0 * price + 1.5 * shock, 2.0)])
    with pm.Model() as model:
        moved, effect = pm.Normal("pull", 0, 2) * z, pm.Normal("effect", 0, 4)
        first, second = (pm.HalfNormal(name, 3) for name in ("sd_price", "sd_sales"))
        shared = pm.Uniform("link", -1, 1) * first * second
        across = effect * first**2 + shared
        total = (effect * first) ** 2 + 2 * effect * shared + second**2
        covariance = pt.stacklists([[first**2, across], [across, total]])
        pm.MvNormal("pair", pt.stack([moved, effect * moved], axis=1), covariance, observed=pairs)
    return model


def factor_scores(people: int = 150, factors: int = 4) -> pm.Model:
    """Scores times free loadings, which look like correlated effects."""
    rng = np.random.default_rng(0)
    of = np.repeat(np.arange(factors), 3)
    true = rng.multivariate_normal(np.zeros(factors), 0.25 + 0.25 * np.eye(factors), people)
    y = 5 + true[:, of] + 0.5 * rng.normal(size=(people, of.size))
    with pm.Model() as model:
        root, _, _ = pm.LKJCholeskyCov("root", n=factors, eta=2, sd_dist=pm.Exponential.dist(1))
        score = pm.MvNormal("score", np.zeros(factors), chol=root, shape=(people, factors))
        free = pm.Normal("loading", 1, 10, shape=(factors, 2))
        loading = pt.concatenate([pt.ones((factors, 1)), free], axis=1).ravel()
        mean = pm.Normal("level", 3, 10, shape=of.size) + score[:, of] * loading
        pm.Normal("y", mean, pm.InverseGamma("noise", 5, 10, shape=of.size), observed=y)
    return model


MISLEADING = {
    "Curve with gaps": curve_with_gaps,
    "Threshold by group": threshold_by_group,
    "Instrument": instrument,
    "Factor scores": factor_scores,
}
