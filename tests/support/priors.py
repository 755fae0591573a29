"""Models with effects that are no plain normals, and with values against a bound."""

import numpy as np
import pymc as pm

from tests.support.multilevel import EFFECTS, ERRORS

_rng = np.random.default_rng(0)
TIMES = np.sort(_rng.uniform(0, 10, 14))[:, None]
SERIES = 1 + np.sin(TIMES[:, 0]) + _rng.normal(0, 0.4, 14)
DONORS = 5 + _rng.normal(0, 2, (40, 1)) + _rng.normal(0, 0.1, (40, 3)) + np.array([0.0, 2.0, -1.0])
TREATED = DONORS @ [0.1, 0.3, 0.6] + _rng.normal(0, 0.2, 40)


def heavy_schools(centred, effects=EFFECTS):
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        if centred:
            theta = pm.StudentT("theta", nu=4, mu=mu, sigma=tau, shape=8)
        else:
            theta = pm.Deterministic("theta", mu + tau * pm.StudentT("z", nu=4, shape=8))
        pm.Normal("y", theta, ERRORS, observed=pm.Data("effects", np.array(effects, float)))
    return model


def gaussian_process(centred):
    """Under normal noise, so that the process can be integrated out."""
    with pm.Model() as model:
        eta, length = pm.HalfNormal("eta", 2), pm.LogNormal("length", 0.5, 0.5)
        process = pm.gp.Latent(cov_func=eta**2 * pm.gp.cov.ExpQuad(1, length))
        f = process.prior("f", TIMES, reparameterize=not centred)
        pm.Normal("y", pm.Normal("a", 0, 3) + f, 0.4, observed=SERIES)
    return model


def synthetic_control():
    with pm.Model() as model:
        pm.Normal("y", DONORS @ pm.Dirichlet("w", np.ones(3)), 0.2, observed=TREATED)
    return model


def beside_normal_effects():
    """Release 0.3.0 took `u` for effects, and nothing else."""
    with pm.Model() as model:
        lengths = pm.LogNormal("u", 0, pm.HalfNormal("s", 0.3), shape=2)
        process = pm.gp.Latent(cov_func=pm.gp.cov.Matern32(2, lengths))
        f = process.prior("f", np.hstack([TIMES, TIMES[::-1] ** 0.5]))
        heavy = pm.StudentT("heavy", nu=4, sigma=pm.HalfNormal("tau"), shape=7)
        pm.Normal("y", f + heavy[np.arange(14) % 7], 0.4, observed=SERIES)
    return model


def trading_off(group, root=None):
    """Effects and noise of equal scales. Returns the model, the effects' design and the data."""
    rng, design = np.random.default_rng(0), np.eye(group.max() + 1)[group]
    design = design if root is None else design @ root
    y = rng.normal(design @ rng.normal(size=design.shape[1]))
    with pm.Model() as model:
        effects = pm.HalfNormal("tau", 2) * (design @ pm.Normal("z", shape=design.shape[1]))
        pm.Normal("y", effects, pm.HalfNormal("sigma", 2), observed=y)
    return model, design, y
