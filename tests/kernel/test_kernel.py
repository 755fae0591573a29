"""The kernel against dense SciPy calculations and exact draws."""

import copy

import numpy as np
import pytest
from scipy import stats

from pymc_dmh.kernel import loop
from pymc_dmh.kernel.metric import dense_metric, diagonal_metric, low_rank_metric
from pymc_dmh.kernel.proposal import Kernel
from pymc_dmh.kernel.randomness import fill_normal, source_of, uniform
from pymc_dmh.kernel.walker import Walker
from tests.support.densities import Gaussian, LogGamma, banded
from tests.support.montecarlo import Z_LIMIT, assert_standard_normal

pytestmark = pytest.mark.any_pymc

PAPER_KERNELS = [
    Kernel(scale=0.6, drift=0.0, stretch=3.0),
    Kernel(scale=0.5, drift=0.2, stretch=0.4),
    Kernel(scale=1.4, drift=0.3, stretch=2.0),
    Kernel(scale=1.7, drift=0.0, stretch=0.3),
]
WITH_EVERY_DEVICE = Kernel(
    0.8, 0.4, 1.5, max_norm=1.0, short_share=0.3, persistence=0.8, threshold_shift=0.05
)
TARGETS = {
    "gaussian": Gaussian(banded(3, 0.5)),
    "gaussian-1d": Gaussian(np.array([[2.0]])),
    "skewed": LogGamma(3),
    "skewed-1d": LogGamma(1),
}

every_target = pytest.mark.parametrize("target", TARGETS.values(), ids=list(TARGETS))
paper_kernels = pytest.mark.parametrize("kernel", PAPER_KERNELS, ids=lambda k: str(k[:3]))
every_kernel = pytest.mark.parametrize(
    "kernel", [*PAPER_KERNELS, WITH_EVERY_DEVICE], ids=lambda k: str(k[:3])
)


def evaluate(target, x):
    gradient = np.empty_like(x)
    return target(x, gradient), gradient


def stated_proposal(kernel, target, x, metric):
    """N(x + hM∇, σ²(M + (s − 1) M∇∇ᵀM / ∇ᵀM∇)), written without the package."""
    _, gradient = evaluate(target, x)
    direction = metric @ gradient
    along = np.outer(direction, direction) / (gradient @ direction) if gradient.any() else 0
    covariance = kernel.scale**2 * (metric + (kernel.stretch - 1) * along)
    return stats.multivariate_normal(x + kernel.drift * direction, covariance)


def propose(kernel, target, x, metric, count, seed):
    """The proposals that the loop makes from `x`, their log acceptance ratios and their noise."""
    proposals, ratios, normals = [], [], []

    def recording(y, gradient):
        proposals.append(y.copy())
        return target(y, gradient)

    recording.pointer = None
    walker = walker_at(recording, x, np.random.default_rng(seed))
    start, factored = walker.point, dense_metric(metric)
    for _ in range(count):
        # A move takes two uniforms, and then its noise.
        twin = copy.deepcopy(walker.rng)
        twin.random(2)
        fill_normal(source_of(twin), normal := np.empty(x.size))
        normals.append(normal)
        walker.place(start)
        ratios.append(walker.move(kernel, factored, 1)[0][0, loop.LOG_RATIO])
    return np.array(proposals[1:]), np.array(ratios), np.array(normals)


def dense_log_ratio(kernel, target, x, y, metric):
    forward = evaluate(target, x)[0] + stated_proposal(kernel, target, x, metric).logpdf(y)
    backward = evaluate(target, y)[0] + stated_proposal(kernel, target, y, metric).logpdf(x)
    return backward - forward


def walker_at(target, x, rng):
    walker = Walker(target, rng, x.size)
    walker.place(walker.evaluate(x))
    walker.noise, walker.threshold = rng.standard_normal(x.size), rng.uniform(-1, 1)
    return walker


@every_target
@paper_kernels
def test_proposals_follow_the_stated_density(kernel, target):
    rng = np.random.default_rng(1)
    x, metric = rng.normal(size=target.size), 0.7 * banded(target.size, -0.4)
    proposals, *_ = propose(kernel, target, x, metric, 4000, rng)
    stated = stated_proposal(kernel, target, x, metric)
    assert_standard_normal(Gaussian(stated.cov).to_normals(proposals - stated.mean))


@every_target
@paper_kernels
def test_acceptance_ratio_equals_a_dense_calculation(kernel, target):
    rng = np.random.default_rng(2)
    x, metric = rng.normal(size=target.size), 0.7 * banded(target.size, -0.4)
    proposals, ratios, _ = propose(kernel, target, x, metric, 20, rng)
    expected = [dense_log_ratio(kernel, target, x, y, metric) for y in proposals]
    np.testing.assert_allclose(ratios, expected, rtol=1e-8, atol=1e-9)


@paper_kernels
@pytest.mark.parametrize("size", [1, 3])
def test_acceptance_ratio_from_and_onto_a_zero_gradient(kernel, size):
    def plateau(x, gradient):
        excess = x - np.clip(x, -1, 1)
        gradient[:] = -excess
        return -float(excess @ excess) / 2

    metric = np.eye(size)
    for x in (np.full(size, 0.5), np.eye(size)[0] * 1.2):
        proposals, ratios, _ = propose(kernel, plateau, x, metric, 200, 3)
        assert 0 < (np.abs(proposals) < 1).all(axis=1).mean() < 1
        expected = [dense_log_ratio(kernel, plateau, x, y, metric) for y in proposals]
        np.testing.assert_allclose(ratios, expected, rtol=1e-8, atol=1e-9)


def metrics_with_factors(size):
    variances = np.linspace(0.3, 2, size)
    scales, direction = np.diag(variances**0.5), np.ones((1, size)) / size**0.5
    covariance = scales @ banded(size, 0.6) @ scales
    return [
        (diagonal_metric(variances), scales),
        (dense_metric(covariance), np.linalg.cholesky(covariance)),
        (
            low_rank_metric(variances, direction, np.array([4.0])),
            scales @ (np.eye(size) + direction.T @ direction),
        ),
    ]


@every_target
@every_kernel
def test_a_metric_equals_the_plain_chain_on_the_whitened_target(kernel, target):
    for metric, factor in metrics_with_factors(target.size):

        def whitened(z, gradient, factor=factor):
            logp, slope = evaluate(target, factor @ z)
            gradient[:] = factor.T @ slope
            return logp

        z, identity = np.full(target.size, 0.3), diagonal_metric(np.ones(target.size))
        with_metric = walker_at(target, factor @ z, np.random.default_rng(4))
        plain = walker_at(whitened, z, np.random.default_rng(4))
        whitened.pointer = None
        log = with_metric.move(kernel, metric, 60).log
        assert log[:, loop.MOVED].any()
        np.testing.assert_allclose(log, plain.move(kernel, identity, 60)[0], rtol=1e-6, atol=1e-7)
        np.testing.assert_allclose(with_metric.x, factor @ plain.x, rtol=1e-6)


@every_target
@every_kernel
def test_exact_draws_stay_exact(kernel, target):
    rng = np.random.default_rng(5)
    starts = target.from_normals(rng.normal(size=(2500, target.size)))
    metric, ends = dense_metric(banded(target.size, 0.3)), []
    for x in starts:
        walker = walker_at(target, x, rng)
        walker.move(kernel, metric, 10)
        ends.append(walker.x)
    assert (ends != starts).any(axis=1).mean() > 0.7
    assert_standard_normal(target.to_normals(np.array(ends)))


def test_a_non_reversible_threshold_stays_uniform_and_gathers_rejections():
    target, rng = LogGamma(3), np.random.default_rng(9)
    metric, levels, ends, switches = diagonal_metric(np.ones(3)), [], [], {0.02: 0, 1.0: 0}
    for x in target.from_normals(rng.normal(size=(1500, 3))):
        for threshold_shift in (1.0, 0.02):
            walker = walker_at(target, x, rng)
            log = walker.move(
                Kernel(1.0, 0.1, 1.0, persistence=0.7, threshold_shift=threshold_shift), metric, 25
            ).log
            switches[threshold_shift] += np.count_nonzero(np.diff(log[:, loop.MOVED]))
        levels.append(stats.norm.ppf((walker.threshold + 1) / 2))
        ends.append(walker.x)
    assert_standard_normal(np.column_stack([target.to_normals(np.array(ends)), levels]))
    assert switches[0.02] < switches[1.0] - Z_LIMIT * sum(switches.values()) ** 0.5


@every_target
def test_no_drift_and_no_stretch_is_the_random_walk(target):
    x = np.full(target.size, 0.4)
    proposals, ratios, normals = propose(Kernel(0.7, 0.0, 1.0), target, x, np.eye(x.size), 10, 6)
    np.testing.assert_allclose(proposals, x + 0.7 * normals)
    changes = [evaluate(target, y)[0] - evaluate(target, x)[0] for y in proposals]
    np.testing.assert_allclose(ratios, changes, atol=1e-12)


@every_target
def test_half_the_variance_as_drift_is_mala(target):
    x = np.full(target.size, 0.4)
    proposals, ratios, normals = propose(
        Kernel(0.7, 0.49 / 2, 1.0), target, x, np.eye(x.size), 10, 6
    )
    logp, slope = evaluate(target, x)
    np.testing.assert_allclose(proposals, x + 0.49 / 2 * slope + 0.7 * normals)
    for y, ratio in zip(proposals, ratios, strict=True):
        y_logp, y_slope = evaluate(target, y)
        correction = (x - y) @ (slope + y_slope) / 2 + 0.49 / 8 * (
            slope @ slope - y_slope @ y_slope
        )
        assert ratio == pytest.approx(y_logp - logp + correction)


@pytest.mark.parametrize("bits", [np.random.PCG64, np.random.MT19937])
def test_the_loops_own_draws_are_normal_into_the_far_tails(bits):
    rng, draws = np.random.Generator(bits(8)), np.empty(4_000_000)
    fill_normal(source_of(rng), draws)
    assert_standard_normal(draws.reshape(-1, 4))
    uniforms = [uniform(source_of(rng)) for _ in range(20_000)]
    assert_standard_normal(stats.norm.ppf(uniforms).reshape(-1, 2))
    edges = np.concatenate([[-np.inf], np.linspace(-4.2, 4.2, 85), [np.inf]])
    expected = draws.size * np.diff(stats.norm.cdf(edges))
    assert np.abs((np.histogram(draws, edges)[0] - expected) / expected**0.5).max() < Z_LIMIT
