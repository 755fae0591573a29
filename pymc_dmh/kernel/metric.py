"""The metric M = LLᵀ, applied through its factor L."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from pymc_dmh.base.jit import jitable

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


@jitable
def _apply_directions(metric: Metric, vector: np.ndarray) -> np.ndarray:
    if metric.gains.size == 0:
        return vector
    return vector + (metric.gains * (metric.directions @ vector)) @ metric.directions


@jitable
def colour(metric: Metric, whitened: np.ndarray) -> np.ndarray:
    """L v: a whitened jump in the model's coordinates."""
    if metric.cholesky.size:
        return metric.scales * (metric.cholesky @ whitened)
    return metric.scales * _apply_directions(metric, whitened)


@jitable
def whiten_gradient(metric: Metric, gradient: np.ndarray) -> np.ndarray:
    """Lᵀ g: a gradient in whitened coordinates."""
    if metric.cholesky.size:
        return (metric.scales * gradient) @ metric.cholesky
    return _apply_directions(metric, metric.scales * gradient)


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
    """L⁻ᵀ w: the inverse of `whiten_gradient`."""
    if metric.cholesky.size:
        return solve_triangular(metric.cholesky.T, whitened, check_finite=False) / metric.scales
    return _undo_directions(metric, whitened) / metric.scales


def whiten_gradients(metric: Metric, rows: np.ndarray) -> np.ndarray:
    """Lᵀ g for each row."""
    return np.array([whiten_gradient(metric, row) for row in rows])
