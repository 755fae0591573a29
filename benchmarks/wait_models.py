"""Models whose wait is not in their rows: recursions, Gaussian processes and costly starts."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt


def hidden_markov(steps: int, states: int = 3) -> pm.Model:
    """Normal emissions, with the states summed out by the forward algorithm."""
    rng, path = np.random.default_rng(0), [0]
    for _ in range(steps - 1):
        path.append(path[-1] if rng.random() < 0.85 else rng.integers(states))
    y = rng.normal(3.0 * np.array(path), 0.8)
    with pm.Model() as model:
        transition = pm.Dirichlet("transition", 1 + 3 * np.eye(states))
        ordered = {"transform": pm.distributions.transforms.ordered, "initval": np.arange(states)}
        means = pm.Normal("means", 3.0 * np.arange(states), 2, **ordered)
        emissions = pm.logp(pm.Normal.dist(means, pm.HalfNormal("sigma")), y[:, None])
        forward = pytensor.scan(
            lambda own, last, log_p: own + pt.logsumexp(last[:, None] + log_p, axis=0),
            sequences=emissions[1:],
            outputs_info=emissions[0],
            non_sequences=pt.log(transition),
            return_updates=False,
        )
        pm.Potential("y", pt.logsumexp(forward[-1]))
    return model


def garch(steps: int) -> pm.Model:
    rng, y, variance = np.random.default_rng(0), [0.0], 1.0
    for _ in range(steps):
        variance = 0.1 + 0.15 * y[-1] ** 2 + 0.75 * variance
        y.append(variance**0.5 * rng.normal())
    with pm.Model() as model:
        alpha = pm.Uniform("alpha")
        beta = pm.Deterministic("beta", (1 - alpha) * pm.Uniform("share"))
        pm.GARCH11("y", pm.HalfNormal("omega"), alpha, beta, 1.0, observed=y[1:])
    return model


def latent_process(points: int) -> pm.Model:
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 10, points))
    with pm.Model() as model:
        length, height = pm.InverseGamma("length", 5, 8), pm.HalfNormal("height")
        process = pm.gp.Latent(cov_func=height**2 * pm.gp.cov.ExpQuad(1, length))
        rate = pm.math.exp(pm.Normal("level") + process.prior("f", X=x[:, None]))
        pm.Poisson("y", rate, observed=rng.poisson(np.exp(1 + np.sin(x))))
    return model


def correlated_slopes() -> pm.Model:
    rng = np.random.default_rng(0)
    group, x = rng.integers(20, size=300), rng.normal(size=300)
    y = rng.normal(rng.normal(size=20)[group] + rng.normal(size=20)[group] * x)
    with pm.Model() as model:
        factor, _, _ = pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=pm.HalfNormal.dist())
        effects = pm.Normal("z", shape=(20, 2)) @ factor.T
        pm.Normal("y", effects[group, 0] + effects[group, 1] * x, pm.HalfNormal("s"), observed=y)
    return model


def shares() -> pm.Model:
    with pm.Model() as model:
        p = pm.Dirichlet("p", np.ones(5))
        pm.Multinomial("y", 100, p, observed=[10, 20, 30, 25, 15])
    return model


def zero_sum() -> pm.Model:
    rng = np.random.default_rng(0)
    group = rng.integers(8, size=200)
    with pm.Model() as model:
        effects = pm.ZeroSumNormal("effects", pm.HalfNormal("scale"), shape=8)
        pm.Normal("y", pm.Normal("level") + effects[group], observed=rng.normal(group / 4))
    return model


def autoregression() -> pm.Model:
    y = np.random.default_rng(0).poisson(np.exp(np.sin(np.arange(100) / 8)))
    with pm.Model() as model:
        rho, first = pm.Uniform("rho", -1, 1), pm.Normal.dist()
        level = pm.AR("level", rho[None], pm.HalfNormal("scale"), init_dist=first, shape=100)
        pm.Poisson("y", pm.math.exp(level), observed=y)
    return model
