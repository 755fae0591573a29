"""Passes over vectors that allocate nothing."""

import math

import numpy as np

from pymc_dmh.base.jit import callee, reordering


@callee
def combine(a: float, x: np.ndarray, b: float, y: np.ndarray, out: np.ndarray) -> None:
    """out = a x + b y."""
    for i in range(out.size):
        out[i] = a * x[i] + b * y[i]


@callee
def rescale(a: float, x: np.ndarray, out: np.ndarray) -> None:
    """out = a x."""
    for i in range(out.size):
        out[i] = a * x[i]


@callee
def multiply(x: np.ndarray, y: np.ndarray, out: np.ndarray) -> None:
    for i in range(out.size):
        out[i] = x[i] * y[i]


@callee
def fill(value: float, out: np.ndarray) -> None:
    for i in range(out.size):
        out[i] = value


@reordering
def inner(x: np.ndarray, y: np.ndarray) -> float:
    """xᵀy. Numba's own `@` takes long to compile, and for a short vector long to call."""
    total = 0.0
    for i in range(x.size):
        total += x[i] * y[i]
    return total


@reordering
def matrix_times(matrix: np.ndarray, x: np.ndarray, is_lower: bool, out: np.ndarray) -> None:
    """out = A x. If A is lower triangular, its zeros are skipped."""
    for row in range(out.size):
        total = 0.0
        for i in range(row + 1 if is_lower else x.size):
            total += matrix[row, i] * x[i]
        out[row] = total


@reordering
def times_matrix(x: np.ndarray, matrix: np.ndarray, is_lower: bool, out: np.ndarray) -> None:
    """out = Aᵀx, likewise."""
    for i in range(out.size):
        out[i] = 0.0
    for row in range(x.size):
        factor = x[row]
        for i in range(row + 1 if is_lower else out.size):
            out[i] += factor * matrix[row, i]


@callee
def all_finite(x: np.ndarray) -> bool:
    finite = True
    for i in range(x.size):
        finite &= abs(x[i]) < math.inf
    return finite


@callee
def zero_if_not_finite(x: np.ndarray) -> None:
    for i in range(x.size):
        x[i] = x[i] if abs(x[i]) < math.inf else 0.0


@callee
def largest(x: np.ndarray) -> float:
    """The largest magnitude."""
    found = 0.0
    for i in range(x.size):
        found = max(found, abs(x[i]))
    return found


@callee
def differ(x: np.ndarray, y: np.ndarray) -> bool:
    i = 0
    while i < x.size and x[i] == y[i]:
        i += 1
    return i < x.size
