"""Identities of the kernel and the metric that hold for any input."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_dmh.adaptation.metric.fit import Sample, fit_metric
from pymc_dmh.adaptation.step_size import matched_scale
from pymc_dmh.kernel import metric as m
from pymc_dmh.kernel import proposal as k

pytestmark = [
    pytest.mark.any_pymc,
    pytest.mark.filterwarnings("ignore:overflow encountered in matmul"),
]
rngs = st.integers(0, 2**32).map(np.random.default_rng)
sizes = st.integers(1, 8)
positive = st.floats(0.05, 20)
kernels = st.builds(k.Kernel, positive, st.floats(0, 2), positive, positive)
# Zero, and gradients whose squares underflow or overflow.
magnitudes = st.sampled_from([0.0, 1e-200, 1e-3, 1.0, 1e3, 1e200])


def random_covariance(rng, size):
    rows = rng.normal(size=(size + 3, size)) * np.exp(rng.uniform(-4, 4, size))
    return rows.T @ rows


def jump_of(kernel, direction, noise):
    k.jump_from_noise(kernel, direction, noise, jump := np.empty_like(noise))
    return jump


def noise_of(kernel, direction, jump):
    k.noise_from_jump(kernel, direction, jump, noise := np.empty_like(jump))
    return noise


def reverse_of(kernel, here, there, noise, jump):
    back = np.empty_like(noise)
    return back, k.reverse_move(kernel, here, there, noise, jump, back)


def covariance_of(metric):
    factor = np.column_stack([m.colour(metric, axis) for axis in np.eye(metric.scales.size)])
    return factor @ factor.T


@st.composite
def metrics(draw):
    """A metric of any kind, and the matrix that it stands for."""
    rng, size = draw(rngs), draw(sizes)
    variances = np.exp(rng.uniform(-8, 8, size))
    kind = draw(st.sampled_from(["diag", "dense", "low_rank"]))
    if kind == "diag":
        return m.diagonal_metric(variances), np.diag(variances)
    if kind == "dense":
        covariance = random_covariance(rng, size)
        return m.dense_metric(covariance), covariance
    directions = np.linalg.qr(rng.normal(size=(size, draw(st.integers(1, size)))))[0].T
    eigenvalues = np.exp(rng.uniform(-4, 4, len(directions)))
    middle = np.eye(size) + directions.T @ np.diag(eigenvalues - 1) @ directions
    scales = np.diag(variances**0.5)
    return m.low_rank_metric(variances, directions, eigenvalues), scales @ middle @ scales


@given(rngs, sizes, magnitudes)
def test_a_heading_is_the_gradient_in_polar_form(rng, size, magnitude):
    gradient = magnitude * rng.normal(size=size)
    norm, unit = k.direction_of(gradient.copy())
    np.testing.assert_allclose(norm * unit, gradient)
    assert unit @ unit == pytest.approx(1 if magnitude else 0)


@given(kernels, rngs, sizes, magnitudes)
def test_the_noise_is_recovered_from_its_jump(kernel, rng, size, magnitude):
    direction, noise = k.direction_of(magnitude * rng.normal(size=size)), rng.normal(size=size)
    jump = jump_of(kernel, direction, noise)
    np.testing.assert_allclose(noise_of(kernel, direction, jump), noise, atol=1e-9)


@given(kernels, rngs, sizes, magnitudes, magnitudes)
def test_undoing_a_move_inverts_its_ratio(kernel, rng, size, first, second):
    here, there = (k.direction_of(length * rng.normal(size=size)) for length in (first, second))
    noise = rng.normal(size=size)
    jump = jump_of(kernel, here, noise)
    back, ratio = reverse_of(kernel, here, there, noise, jump)
    again, inverse = reverse_of(kernel, there, here, back, -jump)
    np.testing.assert_allclose(again, noise, atol=1e-9)
    assert inverse == pytest.approx(-ratio, abs=1e-7)


@given(st.floats(0.01, 1), st.floats(0, 1), rngs, sizes)
def test_a_matched_step_is_always_accepted_on_a_standard_normal(step, uniform, rng, size):
    kernel = k.shorten(k.Kernel(matched_scale(step), step, 1.0, short_share=0.5), uniform)
    x, noise = rng.normal(size=(2, size))
    jump = jump_of(kernel, k.direction_of(-x), noise)
    y = x + jump
    _, ratio = reverse_of(kernel, k.direction_of(-x), k.direction_of(-y), noise, jump)
    assert ratio == pytest.approx((y @ y - x @ x) / 2, abs=1e-9)
    assert (kernel.drift < step) == (uniform < 0.5) or uniform < 1e-9


@given(metrics())
def test_the_factor_squares_to_the_metric(pair):
    metric, matrix = pair
    scales = np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    np.testing.assert_allclose(covariance_of(metric) / scales, matrix / scales, atol=1e-10)


@given(metrics(), rngs)
def test_the_transpose_and_the_inverses_agree_with_the_factor(pair, rng):
    metric, _ = pair
    vector, gradient = rng.normal(size=(2, metric.scales.size))
    coloured, whitened = m.colour(metric, vector), m.whiten_gradients(metric, gradient)
    m.whiten_gradient_into(metric, gradient, np.empty(2 * vector.size), in_loop := 0 * vector)
    np.testing.assert_allclose(in_loop, whitened, atol=1e-9)
    assert whitened @ vector == pytest.approx(gradient @ coloured)
    np.testing.assert_allclose(m.whiten_positions(metric, coloured), vector, atol=1e-9)
    np.testing.assert_allclose(m.gradient_from_whitened(metric, whitened), gradient, atol=1e-7)


@given(rngs, sizes)
def test_the_fit_is_exact_for_a_gaussian_off_its_typical_set(rng, size):
    covariance = random_covariance(rng, size)
    white = 30 + 5 * rng.normal(size=(2 * size + 2, size))
    root = np.linalg.cholesky(covariance)
    sample = Sample(white @ root.T, -white @ np.linalg.inv(root))
    fitted = fit_metric(sample, "dense", m.diagonal_metric(np.ones(size)), max_growth=1e6)
    ratios = np.linalg.eigvals(np.linalg.solve(covariance, covariance_of(fitted)))
    np.testing.assert_allclose(ratios, 1, atol=0.05)
