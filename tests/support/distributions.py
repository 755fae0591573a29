"""Every distribution and transform of PyMC's, in a model whose parameters are all free."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms

COUNTS, POSITIVE, REAL, UNIT = [0, 1, 3], [0.4, 1.3, 2.5], [-0.7, 0.2, 1.9], [0.1, 0.45, 0.8]
SHARES = [0.2, 0.3, 0.5]
COVARIANCE = [[2.0, 0.3, 0.1], [0.3, 1.0, 0.2], [0.1, 0.2, 1.5]]
SMALL = [[1.0, 0.3], [0.3, 2.0]]
ROWS = [REAL, UNIT]
CHAIN = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
GRID = np.linspace(-2, 3, 41)
LOCATED = {"mu": 0.3, "sigma": 1.2}


def free(name, value):
    """A parameter with no transform, so that a point can put it on its bounds and beyond."""
    return pm.Flat(name, shape=np.shape(value), initval=np.array(value, dtype=float))


def plain(name, value, fixed=None, **parameters):
    """The distribution of that name at `value`, with free `parameters`."""

    def define():
        given = {key: free(key, start) for key, start in parameters.items()} | (fixed or {})
        at(getattr(pm, name), value, **given)

    return define


def at(distribution, value, *args, **kwargs):
    """Integers are observed, and any other value is a variable with no transform."""
    value = np.array(value)
    if value.dtype.kind == "i":
        return distribution("x", *args, observed=value, **kwargs)
    return distribution(
        "x", *args, shape=value.shape, initval=value, default_transform=None, **kwargs
    )


def normal():
    return pm.Normal.dist(free("mu", 0.3), free("sigma", 1.2))


def positive_definite(name, start):
    root = free(name, np.linalg.cholesky(start))
    return root @ root.T


_SCALAR = {
    "AsymmetricLaplace": (REAL, {"kappa": 1.5, "mu": 0.3, "b": 1.2}),
    "Bernoulli": ([0, 1, 1], {"p": 0.3}),
    "Beta": (UNIT, {"alpha": 2.0, "beta": 0.7}),
    "BetaBinomial": (COUNTS, {"fixed": {"n": 3}, "alpha": 2.0, "beta": 0.7}),
    "Binomial": (COUNTS, {"fixed": {"n": 3}, "p": 0.3}),
    "Cauchy": (REAL, {"alpha": 0.3, "beta": 1.2}),
    "ChiSquared": (POSITIVE, {"nu": 3.0}),
    "DiscreteWeibull": (COUNTS, {"q": 0.6, "beta": 1.2}),
    "ExGaussian": (REAL, LOCATED | {"nu": 0.8}),
    "Exponential": (POSITIVE, {"lam": 1.2}),
    "Gamma": (POSITIVE, {"alpha": 2.0, "beta": 0.7}),
    "Geometric": ([1, 2, 4], {"p": 0.3}),
    "Gumbel": (REAL, {"mu": 0.3, "beta": 1.2}),
    "HalfCauchy": (POSITIVE, {"beta": 1.2}),
    "HalfNormal": (POSITIVE, {"sigma": 1.2}),
    "HalfStudentT": (POSITIVE, {"nu": 3.0, "sigma": 1.2}),
    "InverseGamma": (POSITIVE, {"alpha": 2.0, "beta": 0.7}),
    "Kumaraswamy": (UNIT, {"a": 2.0, "b": 0.7}),
    "Laplace": (REAL, {"mu": 0.3, "b": 1.2}),
    "LogNormal": (POSITIVE, LOCATED),
    "Logistic": (REAL, {"mu": 0.3, "s": 1.2}),
    "LogitNormal": (UNIT, LOCATED),
    "Moyal": (REAL, LOCATED),
    "NegativeBinomial": (COUNTS, {"mu": 2.0, "alpha": 1.2}),
    "Normal": (REAL, LOCATED),
    "Pareto": (POSITIVE, {"alpha": 2.0, "m": 0.3}),
    "Poisson": (COUNTS, {"mu": 2.0}),
    "Rice": (POSITIVE, {"nu": 1.5, "sigma": 1.2}),
    "SkewNormal": (REAL, LOCATED | {"alpha": 2.0}),
    "SkewStudentT": (REAL, LOCATED | {"a": 2.0, "b": 3.0}),
    "StudentT": (REAL, LOCATED | {"nu": 3.0}),
    "Triangular": (REAL, {"lower": -2.0, "c": 0.5, "upper": 3.0}),
    "TruncatedNormal": (REAL, LOCATED | {"lower": -2.0, "upper": 3.0}),
    "Uniform": (REAL, {"lower": -2.0, "upper": 3.0}),
    "VonMises": (REAL, {"mu": 0.3, "kappa": 1.2}),
    "Wald": (POSITIVE, {"mu": 1.5, "lam": 1.2}),
    "Weibull": (POSITIVE, {"alpha": 2.0, "beta": 0.7}),
    "ZeroInflatedBinomial": (COUNTS, {"fixed": {"n": 3}, "psi": 0.7, "p": 0.3}),
    "ZeroInflatedNegativeBinomial": (COUNTS, {"psi": 0.7, "mu": 2.0, "alpha": 1.2}),
    "ZeroInflatedPoisson": (COUNTS, {"psi": 0.7, "mu": 2.0}),
}
CONTINUOUS = {name: row for name, row in _SCALAR.items() if isinstance(row[0][0], float)}
_OTHERS = {
    "CAR": (REAL, {"fixed": {"W": CHAIN}, "mu": UNIT, "alpha": 0.5, "tau": 1.2}),
    "Categorical": ([0, 1, 2], {"logit_p": REAL}),
    "DirichletMultinomial": (COUNTS, {"fixed": {"n": 4}, "a": POSITIVE}),
    "Dirichlet": (SHARES, {"a": POSITIVE}),
    "Flat": (REAL, {}),
    "HalfFlat": (POSITIVE, {}),
    "HurdleNegativeBinomial": (COUNTS, {"psi": 0.7, "mu": 2.0, "alpha": 1.2}),
    "HurdlePoisson": (COUNTS, {"psi": 0.7, "mu": 2.0}),
    "ICAR": (REAL, {"fixed": {"W": CHAIN}, "sigma": 1.2}),
    "Interpolated": (REAL, {"fixed": {"x_points": GRID, "pdf_points": 1 + np.sin(3 * GRID) / 2}}),
    "OrderedLogistic": ([0, 1, 3], {"eta": UNIT, "cutpoints": REAL}),
    "OrderedMultinomial": ([1, 0, 2, 1], {"fixed": {"n": 4}, "eta": 0.3, "cutpoints": REAL}),
    "OrderedProbit": ([0, 1, 3], {"eta": UNIT, "cutpoints": REAL, "sigma": 1.2}),
    "StickBreakingWeights": (SHARES, {"fixed": {"K": 2}, "alpha": 1.5}),
}  # fmt: skip
DISTRIBUTIONS = {
    name: plain(name, value, **parameters)
    for name, (value, parameters) in (_SCALAR | _OTHERS).items()
} | {
    "AR": lambda: at(pm.AR, REAL + UNIT, free("rho", UNIT), free("s", 1.2), init_dist=normal()),
    "Censored": lambda: at(pm.Censored, [-1.0, 0.2, 2.0], normal(), -1, 2),
    "CustomDist": lambda: at(
        pm.CustomDist, POSITIVE, free("m", 0.3),
        dist=lambda m, size: pt.exp(pm.Logistic.dist(m, 1, size=size)),
    ),
    "DiracDelta": lambda: pm.DiracDelta("x", pt.floor(free("c", 1.5)), observed=1.0),
    "DiscreteUniform": lambda: at(pm.DiscreteUniform, COUNTS, 0, free("upper", 4.5)),
    "EulerMaruyama": lambda: at(
        pm.EulerMaruyama, REAL, 0.1, lambda x, a, s: (a * x, s), (free("a", -0.5), free("s", 1.2)),
        init_dist=normal(),
    ),
    "GARCH11": lambda: at(
        pm.GARCH11, REAL + UNIT, *(free(k, 0.3) for k in ("omega", "alpha", "beta", "first"))
    ),
    "GaussianRandomWalk": lambda: at(
        pm.GaussianRandomWalk, REAL, free("m", 0.3), free("s", 1.2), init_dist=normal()
    ),
    "HurdleGamma": lambda: pm.HurdleGamma(
        "x", free("psi", 0.7), free("a", 2.0), free("b", 0.7), observed=[0, *POSITIVE]
    ),
    "HurdleLogNormal": lambda: pm.HurdleLogNormal(
        "x", free("psi", 0.7), free("m", 0.3), free("s", 1.2), observed=[0, *POSITIVE]
    ),
    "HyperGeometric": lambda: at(pm.HyperGeometric, COUNTS, free("N", 12.5), 5, 4),
    "KroneckerNormal": lambda: at(
        pm.KroneckerNormal, REAL + UNIT, free("mu", UNIT + REAL), sigma=free("s", 1.2),
        covs=[positive_definite("a", SMALL), positive_definite("b", COVARIANCE)],
    ),
    "LKJCholeskyCov": lambda: pm.LKJCholeskyCov(
        "x", n=3, eta=2.0, sd_dist=pm.Exponential.dist(free("lam", 1.2))
    ),
    "LKJCorr": lambda: pm.LKJCorr("x", n=3, eta=2.0),
    "MatrixNormal": lambda: at(
        pm.MatrixNormal, ROWS, free("mu", ROWS[::-1]), rowcov=positive_definite("a", SMALL),
        colcov=positive_definite("b", COVARIANCE),
    ),
    "Mixture": lambda: at(
        pm.Mixture, POSITIVE, pt.special.softmax(free("w", [0.1, 0.5]), axis=0),
        [normal(), pm.StudentT.dist(free("nu", 3.0))],
    ),
    "Multinomial": lambda: at(pm.Multinomial, COUNTS, 4, pm.math.softmax(free("p", REAL), axis=0)),
    "MvGaussianRandomWalk": lambda: at(
        pm.MvGaussianRandomWalk, ROWS, free("mu", UNIT), cov=positive_definite("a", COVARIANCE),
        init_dist=pm.MvNormal.dist(np.zeros(3), np.eye(3)),
    ),
    "MvNormal": lambda: at(pm.MvNormal, ROWS, free("mu", UNIT), positive_definite("a", COVARIANCE)),
    "MvNormal, by its precision": lambda: at(
        pm.MvNormal, ROWS, free("mu", UNIT), tau=positive_definite("a", COVARIANCE)
    ),
    "MvNormal, a covariance for each row": lambda: at(
        pm.MvNormal, ROWS, free("mu", UNIT), free("s", [1.0, 2.0])[:, None, None] * COVARIANCE
    ),
    "MvStudentT": lambda: at(
        pm.MvStudentT, ROWS, free("nu", 3.0), mu=free("mu", UNIT),
        scale=positive_definite("a", COVARIANCE),
    ),
    "MvStudentTRandomWalk": lambda: at(
        pm.MvStudentTRandomWalk, ROWS, nu=free("nu", 3.0), mu=free("mu", UNIT),
        scale=positive_definite("a", COVARIANCE),
        init_dist=pm.MvNormal.dist(np.zeros(3), np.eye(3)),
    ),
    "NormalMixture": lambda: at(
        pm.NormalMixture, REAL, pm.Dirichlet("w", np.ones(3)), free("mu", UNIT), free("s", POSITIVE)
    ),
    "RandomWalk": lambda: at(
        pm.RandomWalk, REAL, init_dist=normal(), innovation_dist=pm.Laplace.dist(0, free("b", 1.2))
    ),
    "Truncated": lambda: at(pm.Truncated, REAL, pm.Laplace.dist(0, 1), -2, free("upper", 3)),
    "Wishart": lambda: pm.Wishart(
        "x", 4, positive_definite("a", COVARIANCE), observed=np.array(COVARIANCE)
    ),
    "WishartBartlett": lambda: pm.Normal(
        "y", pm.WishartBartlett("x", np.array(COVARIANCE), 6), observed=COVARIANCE
    ),
    "ZeroSumNormal": lambda: pm.ZeroSumNormal("x", free("s", 1.2), n_zerosum_axes=2, shape=(2, 3)),
    "imputation": lambda: pm.Gamma("x", free("a", 2.0), free("b", 0.7), observed=[1, np.nan, 2]),
    "imputation of a vector": lambda: pm.MvNormal(
        "x", free("mu", UNIT), positive_definite("a", COVARIANCE), observed=[[1, np.nan, 2], REAL]
    ),
}  # fmt: skip
# The public names that are not in `DISTRIBUTIONS`, and why.
LEFT_OUT = {
    **dict.fromkeys(["Continuous", "Discrete", "Distribution", "SymbolicRandomVariable"], "a base"),
    "DensityDist": "another name of CustomDist",
    "Lognormal": "another name of LogNormal",
    "PolyaGamma": "its logp is another package's Python code, with no gradient",
    "Simulator": "its logp is random, so the step refuses it",
}


def _by_row(value, parameters):
    """Each parameter has an entry for each row."""
    return {k: v if k == "fixed" else [v] * len(value) for k, v in parameters.items()}


BY_ROW = {name: plain(name, row[0], **_by_row(*row)) for name, row in _SCALAR.items()} | {
    name: plain(name, _OTHERS[name][0], **_by_row(*_OTHERS[name]))
    for name in ("Categorical", "HurdleNegativeBinomial", "HurdlePoisson")
}


def limited(wrapper, name, by_row=False):
    """Its outer two values are on the limits."""
    value, parameters = _SCALAR[name]
    parameters = _by_row(value, parameters) if by_row else parameters

    def define():
        given = {key: free(key, start) for key, start in parameters.items() if key != "fixed"}
        inner = getattr(pm, name).dist(**given, **parameters.get("fixed", {}))
        wrapper("x", inner, lower=min(value), upper=max(value), observed=value)

    return define


_NO_LOGCDF = ("AsymmetricLaplace", "BetaBinomial", "HalfStudentT", "Rice", "SkewNormal", "VonMises")
LIMITED = {
    f"{wrapper.__name__} {name}": limited(wrapper, name)
    for wrapper in (pm.Censored, pm.Truncated)
    for name in _SCALAR
    if name not in _NO_LOGCDF and not (wrapper is pm.Truncated and "ZeroInflated" in name)
}


def _under(transform, start):
    return lambda: pm.Normal("x", free("mu", UNIT), transform=transform(), initval=np.array(start))


# By the name of the class.
TRANSFORMS = {
    "Chain": _under(lambda: transforms.Chain([transforms.log, transforms.ordered]), POSITIVE),
    "CholeskyCorrTransform": DISTRIBUTIONS["LKJCorr"],
    "CholeskyCovPacked": DISTRIBUTIONS["LKJCholeskyCov"],
    "CholeskyCovTransform": lambda: pm.Wishart("x", 4, np.array(COVARIANCE)),
    "CircularTransform": _under(lambda: transforms.circular, REAL),
    "Interval": _under(lambda: transforms.Interval(-2, 3), REAL),
    "IntervalTransform": lambda: pm.Uniform("x", free("lower", -2.0), free("upper", 3.0)),
    "LogExpM1": _under(lambda: transforms.log_exp_m1, POSITIVE),
    "LogOddsTransform": lambda: pm.Beta("x", free("a", 2.0), free("b", 0.7)),
    "LogTransform": lambda: pm.Gamma("x", free("a", 2.0), free("b", 0.7)),
    "Ordered": _under(lambda: transforms.ordered, REAL),
    "SimplexTransform": lambda: pm.Dirichlet("x", free("a", POSITIVE)),
    "SumTo1": _under(lambda: transforms.sum_to_1, SHARES),
    "ZeroSumTransform": DISTRIBUTIONS["ZeroSumNormal"],
}
TRANSFORMS = {name: define for name, define in TRANSFORMS.items() if hasattr(transforms, name)}
