"""How far a gradient is from a straight line, which is what a warp is there to lessen."""

import numpy as np

from pymc_dmh.kernel.walker import Point

_MAX_ROWS = 200
# A regression on more columns than this share of its rows would fit their noise.
_COLUMN_SHARE = 0.25
_MAX_COLUMNS = 48


def distinct_rows(points: Point) -> Point:
    """At most a few hundred, without the repeats that rejections leave."""
    rows = np.flatnonzero(np.diff(points.logp, prepend=np.inf))
    return points.rows(rows[:: -(-rows.size // _MAX_ROWS)])


def roughness(x: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """The mean square error of the best straight line, whitened by the spread of x.

    It is 0 for any normal, wherever its draws lie. The last two axes are rows and coordinates.
    """
    x, gradients = (part - part.mean(axis=-2, keepdims=True) for part in (x, gradients))
    rows, columns = x.shape[-2:]
    if not np.isfinite(x.sum() + gradients.sum()):
        return np.full(x.shape[:-2], np.inf)
    if columns > _COLUMN_SHARE * rows:
        # Each coordinate alone, in which the others' share of its slope counts as error.
        products = np.mean(x * gradients, axis=-2)
        return np.sum(x.var(axis=-2) * gradients.var(axis=-2) - products**2, axis=-1)
    basis, triangle = np.linalg.qr(x)
    errors = (gradients - basis @ (basis.mT @ gradients)) @ triangle.mT
    return np.sum(errors**2, axis=(-2, -1)) / (rows * (rows - columns))


def with_neighbours(gradients: np.ndarray, places: np.ndarray, others: np.ndarray) -> np.ndarray:
    """`places`, and then as many of the `others` as can be regressed on, the most alike first."""
    others = np.setdiff1d(others, places)
    room = min(int(_COLUMN_SHARE * len(gradients)), _MAX_COLUMNS) - places.size
    if 0 < room < others.size:
        centred = gradients - gradients.mean(axis=0)
        centred /= np.sqrt(np.einsum("ij,ij->j", centred, centred))
        others = others[np.argsort(-np.abs(centred[:, places].T @ centred[:, others]).max(axis=0))]
    return np.append(places, others[: max(room, 0)])
