"""Passes over vectors that allocate nothing. All of a call's vectors have one length."""

import math

import numpy as np

from pymc_dmh.base.jit import jit


@jit
def combine(a: float, x: np.ndarray, b: float, y: np.ndarray, out: np.ndarray) -> None:
    """out = a x + b y."""
    for i in range(out.size):
        out[i] = a * x[i] + b * y[i]


@jit
def rescale(a: float, x: np.ndarray, out: np.ndarray) -> None:
    """out = a x."""
    for i in range(out.size):
        out[i] = a * x[i]


@jit
def multiply(x: np.ndarray, y: np.ndarray, out: np.ndarray) -> None:
    for i in range(out.size):
        out[i] = x[i] * y[i]


@jit
def all_finite(x: np.ndarray) -> bool:
    finite = True
    for i in range(x.size):
        finite &= abs(x[i]) < math.inf
    return finite


@jit
def largest(x: np.ndarray) -> float:
    """The largest magnitude."""
    found = 0.0
    for i in range(x.size):
        found = max(found, abs(x[i]))
    return found


@jit
def differ(x: np.ndarray, y: np.ndarray) -> bool:
    i = 0
    while i < x.size and x[i] == y[i]:
        i += 1
    return i < x.size
