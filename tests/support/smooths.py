"""Normal regressions on smooths, series and effects, in their many spellings.

Each function adds its variables to the model in the context, and returns its part of the mean.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

ROWS = 90
_rng = np.random.default_rng(0)
X, TIME, GROUP = _rng.normal(size=ROWS), np.linspace(0, 1, ROWS), _rng.integers(12, size=ROWS)
KINSHIP = np.linalg.cholesky(np.exp(-np.abs(np.subtract.outer(TIME, TIME))))
BASIS = np.maximum(1 - 69 * np.abs(np.subtract.outer(TIME, np.linspace(0, 1, 70))), 0)
GAPS = _rng.uniform(0.5, 2, ROWS)
START = pm.Normal.dist(0, 5)


def z(*shape, name="z"):
    return pm.Normal(name, shape=shape)


def scale(*shape, name="tau"):
    return pm.HalfNormal(name, shape=shape)


def hsgp(parametrization="noncentered", kernel=pm.gp.cov.Matern32):
    covariance = scale() ** 2 * kernel(1, ls=pm.LogNormal("length", -1.5, 0.5))
    gp = pm.gp.HSGP(m=[30], c=1.5, cov_func=covariance, parametrization=parametrization)
    return gp.prior("f", TIME[:, None])


def scaled_basis():
    gp = pm.gp.HSGP(m=[8], c=1.5, cov_func=pm.gp.cov.Matern52(1, ls=scale()))
    basis, scales = gp.prior_linearized(TIME[:, None])
    return (basis * scales) @ z(8)


def periodic():
    covariance = pm.gp.cov.Periodic(1, period=0.3, ls=scale(name="length"))
    return pm.gp.HSGPPeriodic(m=6, scale=scale(), cov_func=covariance).prior("f", TIME[:, None])


def random_walk():
    return pm.GaussianRandomWalk("walk", sigma=scale(), init_dist=START, shape=ROWS)


def running_sum():
    return pm.Normal("first", 0, 5) + pt.concatenate([[0.0], scale() * z(ROWS - 1)]).cumsum()


def varying_coefficients():
    walks = pm.GaussianRandomWalk(
        "b", z(2, name="drift"), scale(2), init_dist=START, shape=(2, ROWS)
    )
    return walks[0] + walks[1] * X


def local_linear_trend():
    slope = pm.GaussianRandomWalk("slope", sigma=scale(), init_dist=START, shape=ROWS)
    return pt.cumsum(slope + scale(name="s") * z(ROWS)) / 10


def autoregression():
    rho = pm.Normal("rho", 0, 0.3, shape=3)
    return pm.AR("x", rho, scale(), constant=True, init_dist=pm.Normal.dist(1, 2), shape=ROWS)


def indexed_before_the_factor():
    chol = pt.stack([[scale(), 0], [pm.Uniform("r", -1, 1), scale(name="s")]])
    effects = z(12, 2)[GROUP] @ chol.T
    return effects[:, 0] + effects[:, 1] * X


def stacked():
    effects = pt.stack([z(12), z(12, name="w")]) * scale(2)[:, None]
    return effects[0, GROUP] + effects[1, GROUP] * X


def scaled_apart():
    effects, scales = z(12, 2), scale(2)
    return (effects[:, 0] * scales[0])[GROUP] + (effects[:, 1] * scales[1])[GROUP] * X


def field(written_out):
    """On a grid of 5 by 9 regions. Each has two rows, or the noise could be zero."""
    size = ROWS // 2
    places = np.arange(size).reshape(5, 9)
    first = np.append(places[1:], places[:, 1:])
    second = np.append(places[:-1], places[:, :-1])
    if written_out:
        phi = pm.Flat("phi", shape=size)
        pm.Potential("links", -((phi[first] - phi[second]) ** 2).sum() / 2)
        pm.Potential("sum", pm.logp(pm.Normal.dist(0, 0.001 * size), phi.sum()))
    else:
        neighbours = np.zeros((size, size), dtype=int)
        neighbours[first, second] = neighbours[second, first] = 1
        phi = pm.ICAR("phi", W=neighbours)
    return pm.Normal("mean") + scale() * phi[np.arange(ROWS) // 2]


def less_the_mean(effects):
    return (effects - effects.mean(axis=0))[GROUP]


# With the forms of the blocks that each has.
SPELLINGS = {
    "HSGP": (hsgp, ["non-centred"]),
    "centred HSGP": (lambda: hsgp("centered"), ["centred"]),
    "scaled basis": (scaled_basis, ["non-centred"]),
    "periodic HSGP": (periodic, ["non-centred"]),
    "spline": (lambda: BASIS @ pm.Normal("w", 0, scale(), shape=70), ["centred"]),
    "P-spline": (lambda: BASIS @ z(70).cumsum() * scale(), ["non-centred random walk"]),
    "kinship": (lambda: scale() * (KINSHIP @ z(ROWS)), ["non-centred"]),
    "random walk": (random_walk, ["random walk"]),
    "running sum": (running_sum, ["non-centred random walk"]),
    "centred steps": (
        lambda: pm.Normal("e", 0, scale(), shape=ROWS).cumsum(),
        ["centred random walk"],
    ),
    "uneven steps": (lambda: (z(ROWS) * scale() * GAPS).cumsum(), ["non-centred random walk"]),
    "second order": (
        lambda: (scale() * z(ROWS)).cumsum().cumsum() / 30,
        ["non-centred random walk"],
    ),
    "varying coefficients": (varying_coefficients, ["random walk"]),
    "summed by column": (
        lambda: ((z(ROWS, 2) * scale(2)).cumsum(axis=0) * np.c_[TIME, X]).sum(axis=1),
        ["non-centred random walk"],
    ),
    "local linear trend": (local_linear_trend, ["random walk", "non-centred random walk"]),
    "autoregression": (autoregression, ["autoregression"]),
    "walk and groups": (
        lambda: random_walk() + pm.Normal("u", 0, scale(name="s"), shape=12)[GROUP] + z() * X,
        ["random walk", "centred"],
    ),
    "z[g] @ chol.T": (indexed_before_the_factor, ["non-centred"]),
    "tau * x * z[g]": (lambda: scale() * X * z(12)[GROUP], ["non-centred"]),
    "concatenated": (lambda: (pt.concatenate([[0], z(11)]) * scale())[GROUP], ["non-centred"]),
    "set": (lambda: (pt.zeros(12)[1:].set(z(11)) * scale())[GROUP], ["non-centred"]),
    "stacked": (stacked, ["non-centred"] * 2),
    "scaled apart": (scaled_apart, ["non-centred"]),
    "a - a.mean()": (lambda: less_the_mean(pm.Normal("a", 0, scale(), shape=12)), ["centred"]),
    "(z - z.mean(0)) * sd": (
        lambda: (less_the_mean(z(12, 2)) * scale(2) * np.c_[TIME, X]).sum(axis=1),
        ["non-centred"],
    ),
    "zero sum": (lambda: pm.ZeroSumNormal("a", scale(), shape=12)[GROUP] + z(), ["centred"]),
}
Y = _rng.normal(np.sin(6 * TIME), 0.4)


def regression(mean):
    with pm.Model() as model:
        pm.Normal("y", mean(), pm.HalfNormal("noise"), observed=Y)
    return model
