"""The one score that decides on every layer: the Fisher divergence from the nearest normal.

With centred rows of positions X = QR and of gradients G = Q′S, it is 2(‖RSᵀ‖* + ΣX∘G)/n, where ‖·‖*
sums the singular values. It is 0 for any normal, however badly its points are spread, and no linear
map changes it. So it does not wait for a chain to mix, and leaves to the metric what that can do.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqrf

from pymc_dmh.layers.layer import Layers
from pymc_dmh.layers.stack import Stack

# Along a direction with a constant gradient, the nearest normal is this much wider than the points.
_WIDEST = 1e4
_ROUNDING = 1e-13


class Cloud(NamedTuple):
    """Rows of positions and gradients. Columns past the first `joint` are scored one by one."""

    x: np.ndarray
    g: np.ndarray
    joint: int

    def rows(self, chosen: np.ndarray | slice) -> "Cloud":
        return Cloud(self.x[chosen], self.g[chosen], self.joint)

    def first(self, count: int) -> "Cloud":
        """The cloud of the first `count` joint columns."""
        return Cloud(self.x[:, :count], self.g[:, :count], count)

    def outside(self, layers: Layers) -> "Cloud":
        """The same points in the coordinates that `layers` lead out to."""
        if not all(layer.is_sound for layer in layers):
            # A fit that failed gets an infinite score.
            return Cloud(self.x * np.nan, self.g * np.nan, self.joint)
        x, g, _ = Stack(layers, self.x.shape[1]).converted(self.x, self.g, inward=False)
        return Cloud(x, g, self.joint)

    @property
    def score(self) -> float:
        joint = self.joint
        total = joint_score(self.x[:, :joint], self.g[:, :joint])
        if joint < self.x.shape[1]:
            total += single_scores(self.x[:, joint:].T, self.g[:, joint:].T).sum()
        return total if math.isfinite(total) else math.inf

    @property
    def worst(self) -> float:
        """The score of the oddest direction. Unlike the whole, it does not grow with the size."""
        x, g, joint = self
        singles = single_scores(x[:, joint:].T, g[:, joint:].T).max(initial=0.0)
        return max(oddest_direction(x[:, :joint], g[:, :joint])[0], singles)


def centred(rows: np.ndarray, axis: int = 0) -> np.ndarray:
    return rows - rows.sum(axis=axis, keepdims=True) / rows.shape[axis]


def _triangle(rows: np.ndarray) -> np.ndarray:
    return np.triu(dgeqrf(rows)[0][: rows.shape[1]])


def joint_score(x: np.ndarray, g: np.ndarray) -> float:
    x, g = centred(x), centred(g)
    if not math.isfinite(alike := float(np.vdot(x, g))):
        return math.inf
    if not np.isfinite(product := _triangle(x) @ _triangle(g).T).all():
        return math.inf
    values = np.linalg.svd(product, compute_uv=False)
    # Where the two terms cancel to their rounding, a wild layer must not win by chance.
    rounding = _ROUNDING * np.sqrt(np.vecdot(x.T, x.T)) @ np.sqrt(np.vecdot(g.T, g.T))
    return 2 * float(values.sum() + alike + rounding) / len(x)


def single_scores(x: np.ndarray, g: np.ndarray) -> np.ndarray:
    """The score of each coordinate alone, with its points along the last axis."""
    x, g = centred(x, -1), centred(g, -1)
    spreads = np.sqrt(np.vecdot(x, x)) * np.sqrt(np.vecdot(g, g))
    scores = 2 * ((1 + _ROUNDING) * spreads + np.vecdot(x, g)) / x.shape[-1]
    return np.where(np.isfinite(scores), scores, np.inf)


def nearest_normal(x: np.ndarray, g: np.ndarray) -> np.ndarray:
    """The lower Cholesky factor of its covariance M, which solves M Cov(g) M = Cov(x)."""
    root = _triangle(centred(x))
    vectors, values, _ = np.linalg.svd(root @ _triangle(centred(g)).T)
    factor = root.T @ vectors / np.sqrt(np.maximum(values, len(x) / _WIDEST))
    return _triangle(factor.T).T


def misfits(x: np.ndarray, g: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The whitened errors of the normal with that `factor`. Their mean square is the score."""
    return centred(x @ np.linalg.inv(factor).T + g @ factor, axis=-2)


def oddest_direction(x: np.ndarray, g: np.ndarray) -> tuple[float, np.ndarray]:
    """The largest part of the score that one direction has, and that direction."""
    try:
        errors = misfits(x, g, factor := nearest_normal(x, g))
        values, vectors = np.linalg.eigh(errors.T @ errors / len(x))
    except np.linalg.LinAlgError:
        return math.inf, np.zeros(x.shape[1])
    return values.item(-1), factor @ vectors[:, -1]
