"""Assertions whose tolerance is Monte Carlo error."""

import arviz as az
import numpy as np
from scipy import stats

# A right sampler is this many standard errors off in 1 of 150,000 checks.
Z_LIMIT = 4.5
TAILS = (0.05, 0.95)


def effective_size(values):
    return float(az.ess(np.asarray(values, dtype=float), method="mean"))


def assert_expectation(values, expected, variance=None, least_ess=200):
    """`values` are (chain, draw). A known `variance` spares an estimate that errs with the mean."""
    values = np.asarray(values, dtype=float)
    assert np.ptp(values, axis=1).all(), "a chain never moved"
    size = effective_size(values)
    # Without this floor, a chain that mixes badly enough passes anything.
    assert size >= least_ess
    error = np.sqrt((values.var() if variance is None else variance) / size)
    assert abs(values.mean() - expected) < Z_LIMIT * error


def assert_follows(draws, distribution, least_ess=200, tails=TAILS):
    """Location, spread and both tails of (chain, draw) draws, against a SciPy distribution.

    The first two are those of the normal scores, which exist for heavy tails too.
    """
    levels = distribution.cdf(np.asarray(draws, dtype=float))
    scores = stats.norm.ppf(levels)
    assert_expectation(scores, 0, 1, least_ess)
    assert_expectation(scores**2, 1, 2, least_ess)
    for tail in tails:
        assert_expectation(levels < tail, tail, tail * (1 - tail), least_ess)


def marginals_on(edges, logp):
    """The distribution along each axis of a grid, given logp at the middles of its cells."""
    masses, axes = np.exp(logp - logp.max()), range(logp.ndim)
    sums = (masses.sum(axis=tuple(other for other in axes if other != k)) for k in axes)
    return [stats.rv_histogram(pair, density=False) for pair in zip(sums, edges, strict=True)]


def assert_each_follows(draws, distributions, least_ess=200):
    """`draws` are (chain, draw, ...), with a distribution for each component in C order."""
    draws = np.asarray(draws)
    components = np.moveaxis(draws.reshape(*draws.shape[:2], -1), -1, 0)
    for component, distribution in zip(components, distributions, strict=True):
        assert_follows(component, distribution, least_ess)


def rank_of_truth(is_below, rng):
    """Uniform on (0, 1) for a calibrated sampler. `is_below` compares its draws with the truth."""
    return (int(is_below.sum()) + rng.random()) / (is_below.size + 1)


def assert_uniform_ranks(ranks):
    """`ranks` are (fit, quantity). The fits are independent, so no ESS need be estimated."""
    for column in np.transpose(ranks):
        assert_standard_normal(stats.norm.ppf(column)[:, None])


def assert_gaussian(draws, mean, covariance, least_ess=200):
    """Checks the marginals and, by whitening, the correlations."""
    draws = np.asarray(draws) - mean
    assert_each_follows(draws, [stats.norm(0, sd) for sd in np.diag(covariance) ** 0.5], least_ess)
    white = draws @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    assert_each_follows(white, [stats.norm()] * len(covariance), least_ess)


def assert_standard_normal(rows):
    """For independent rows: means, covariances and tails."""
    count, size = rows.shape
    limit = Z_LIMIT / np.sqrt(count)
    assert np.abs(rows.mean(axis=0)).max() < limit
    errors = (rows.T @ rows / count - np.eye(size)) / np.sqrt(1 + np.eye(size))
    assert np.abs(errors).max() < limit
    for tail in (0.01, *TAILS, 0.99):
        shares = (rows < stats.norm.ppf(tail)).mean(axis=0)
        assert np.abs(shares - tail).max() < limit * np.sqrt(tail * (1 - tail))


def assert_same_posterior(draws, reference, least_ess=200):
    """Means, variances and tails of two (chain, draw) samples, within their joint error."""
    cuts = np.quantile(reference, TAILS)
    centre = np.mean(reference)
    for statistic in (
        lambda x: x,
        lambda x: (x - centre) ** 2,
        lambda x: x < cuts[0],
        lambda x: x < cuts[1],
    ):
        ours, theirs = (statistic(np.asarray(x)).astype(float) for x in (draws, reference))
        assert np.ptp(ours, axis=1).all(), "a chain never moved"
        sizes = np.array([effective_size(ours), effective_size(theirs)])
        assert sizes.min() >= least_ess
        error = np.sqrt(ours.var() / sizes[0] + theirs.var() / sizes[1])
        assert abs(ours.mean() - theirs.mean()) < Z_LIMIT * error


def assert_small_posterior(idata, least_ess=200):
    """For the `small_model` fixture."""
    assert_each_follows(idata.posterior["x"], [stats.norm(1, 0.5), stats.norm(-2, 3)], least_ess)
    assert_follows(idata.posterior["s"], stats.gamma(3, scale=0.5), least_ess)
