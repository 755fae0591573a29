"""The metric M = LLᵀ, applied through its factor L."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from pymc_dmh.base.jit import jitable
from pymc_dmh.kernel.vectors import combine, matrix_times, multiply, times_matrix

# A dense metric costs O(d²) a move and O(d³) a fit.
MAX_DENSE_SIZE = 2000


class Metric(NamedTuple):
    """L = diag(scales) · cholesky if dense, else diag(scales) · (I + Σₖ gainsₖ vₖvₖᵀ).

    The vₖ are the orthonormal rows of `directions`. Unused parts have no rows, so that every kind
    of metric has one Numba type and the loop is compiled once.
    """

    scales: np.ndarray
    directions: np.ndarray
    gains: np.ndarray
    cholesky: np.ndarray


def diagonal_metric(variances: np.ndarray) -> Metric:
    no_rows = np.empty((0, variances.size))
    return Metric(np.sqrt(variances), no_rows, np.empty(0), no_rows)


def low_rank_metric(
    variances: np.ndarray, directions: np.ndarray, eigenvalues: np.ndarray
) -> Metric:
    """Scale by `variances`, then by `eigenvalues` along the rows of `directions`."""
    return diagonal_metric(variances)._replace(
        directions=np.ascontiguousarray(directions), gains=np.sqrt(eigenvalues) - 1
    )


def dense_metric(covariance: np.ndarray) -> Metric:
    """Raises `LinAlgError` unless `covariance` is positive definite."""
    diagonal = diagonal_metric(np.diag(covariance))
    correlation = covariance / np.outer(diagonal.scales, diagonal.scales)
    return diagonal._replace(cholesky=np.ascontiguousarray(np.linalg.cholesky(correlation)))


def check_metric(metric: Metric, size: int) -> None:
    scales, directions, gains, cholesky = (part.shape for part in metric)
    fits = (scales, directions) == ((size,), (*gains, size)) and len(directions) == 2
    if not (fits and gains[0] <= size and cholesky in ((0, size), (size, size))):
        raise ValueError(f"The metric is not for {size} parameters.")


@jitable
def _apply_directions(metric: Metric, v: np.ndarray, scratch: np.ndarray, out: np.ndarray) -> None:
    along = scratch[: metric.gains.size]
    matrix_times(metric.directions, v, False, along)
    multiply(metric.gains, along, along)
    times_matrix(along, metric.directions, False, out)
    combine(1.0, v, 1.0, out, out)


@jitable
def colour_into(metric: Metric, v: np.ndarray, scratch: np.ndarray, out: np.ndarray) -> None:
    """L v: a whitened jump in the model's coordinates."""
    if metric.cholesky.size:
        matrix_times(metric.cholesky, v, True, out)
    elif metric.gains.size:
        _apply_directions(metric, v, scratch, out)
    multiply(metric.scales, out if metric.cholesky.size or metric.gains.size else v, out)


@jitable
def whiten_gradient_into(
    metric: Metric, gradient: np.ndarray, scratch: np.ndarray, out: np.ndarray
) -> None:
    """Lᵀ g: a gradient in whitened coordinates. `scratch` is twice as long as the others."""
    scaled = scratch[out.size :] if metric.cholesky.size or metric.gains.size else out
    multiply(metric.scales, gradient, scaled)
    if metric.cholesky.size:
        times_matrix(scaled, metric.cholesky, True, out)
    elif metric.gains.size:
        _apply_directions(metric, scaled, scratch, out)


def colour(metric: Metric, whitened: np.ndarray) -> np.ndarray:
    out = np.empty(whitened.size)
    colour_into(metric, np.ascontiguousarray(whitened), np.empty(whitened.size), out)
    return out


def whiten_gradients(metric: Metric, rows: np.ndarray) -> np.ndarray:
    """Lᵀ g for one gradient, or for many rows at once."""
    scaled = rows * metric.scales
    if metric.cholesky.size:
        return scaled @ metric.cholesky
    if metric.gains.size:
        scaled += (scaled @ metric.directions.T * metric.gains) @ metric.directions
    return scaled


def log_volume(metric: Metric) -> float:
    """log |L|."""
    parts = (metric.scales, 1 + metric.gains, metric.cholesky.diagonal())
    return float(sum(np.log(part).sum() for part in parts))


def _undo_directions(metric: Metric, rows: np.ndarray) -> np.ndarray:
    shrinkage = metric.gains / (1 + metric.gains)
    return rows - (rows @ metric.directions.T * shrinkage) @ metric.directions


def whiten_positions(metric: Metric, rows: np.ndarray) -> np.ndarray:
    """L⁻¹ x for each row. A move has no need of it, as it stays in whitened coordinates."""
    scaled = rows / metric.scales
    if metric.cholesky.size:
        return solve_triangular(metric.cholesky, scaled.T, lower=True, check_finite=False).T
    return _undo_directions(metric, scaled)


def gradient_from_whitened(metric: Metric, whitened: np.ndarray) -> np.ndarray:
    """L⁻ᵀ w: the inverse of `whiten_gradients`."""
    if metric.cholesky.size:
        return solve_triangular(metric.cholesky.T, whitened, check_finite=False) / metric.scales
    return _undo_directions(metric, whitened) / metric.scales
