"""Simulated models whose tuning could take long before it shows anything."""

import numpy as np
import pymc as pm


def blocks_in_a_loop(groups: int = 5, rows: int = 45) -> pm.Model:
    """Many small blocks beside a slow part that is no block."""
    rng = np.random.default_rng(0)

    def root(name, eta):
        return pm.LKJCholeskyCov(name, n=3, eta=eta, sd_dist=pm.Exponential.dist(1))[0]

    with pm.Model() as model:
        pooling, common = pm.Beta("pooling", 2, 2), root("common", 1)
        spread = pm.InverseGamma("spread", 3, 0.5, shape=2)
        for g in range(groups):
            x = 0.03 * rng.normal(size=(rows, 4))
            y = 0.02 * (rng.normal(size=(rows, 1)) + 0.4 * rng.normal(size=(rows, 3)))
            own = spread * pm.InverseGamma(f"own{g}", 3, 0.5, shape=2)
            level = pm.Normal(f"level{g}", 0, own[0], shape=3)
            slope = pm.Normal(f"slope{g}", 0, own[1], shape=(4, 3))
            chol = pooling * common + (1 - pooling) * root(f"root{g}", 10)
            pm.MvNormal(f"y{g}", level + x @ slope, chol=chol, observed=y)
    return model


def wide_basis(rows: int = 1500, side: int = 50) -> pm.Model:
    """A surface of 2,500 functions beside group effects."""
    rng = np.random.default_rng(0)
    x, group = rng.normal(size=(rows, 2)), rng.integers(rows // 2, size=rows)
    logit = -3.3 + 0.4 * np.tanh(x).sum(1) + 0.2 * rng.normal(size=rows // 2)[group]
    with pm.Model() as model:
        kernel = pm.gp.cov.Matern52(2, ls=pm.InverseGamma("length", 4, 5))
        gp = pm.gp.HSGP(m=[side, side], c=2.0, cov_func=pm.Exponential("height", 1) ** 2 * kernel)
        effect = pm.Normal("effect", 0, pm.HalfNormal("spread"), shape=rows // 2)
        eta = pm.Normal("level", -3, 1) + gp.prior("surface", X=x) + effect[group]
        pm.Binomial("y", 300, logit_p=eta, observed=rng.binomial(300, 1 / (1 + np.exp(-logit))))
    return model
