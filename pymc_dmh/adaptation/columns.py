"""Chooses the rows and the columns of a window that layers are fitted to."""

import numpy as np

from pymc_dmh.kernel.effects.density import EffectsDensity
from pymc_dmh.kernel.walker import Point
from pymc_dmh.layers.layer import Layers
from pymc_dmh.layers.score import Cloud, single_scores

# Layers are fitted to so many points.
LEAST_ROWS, ROWS = 30, 360
# The columns that are scored together: at most so many, and one for so many rows.
_MAX_JOINT, _ROWS_A_COLUMN = 80, 4
# Where not all can be, a column is looked at only if it scores this alone, and only so many are.
_ODD, _MAX_COLUMNS = 0.15, 500


def distinct_points(points: Point, most: int) -> Point:
    """Evenly spaced, and without the repeats that rejections leave."""
    rows = np.flatnonzero(np.diff(points.logp, prepend=np.inf))
    return points.rows(rows[np.linspace(0, rows.size - 1, min(rows.size, most)).astype(int)])


def most_joint(points: Point) -> int:
    return min(_MAX_JOINT, len(points.x) // _ROWS_A_COLUMN)


class Columns:
    """The scales of any effects, the places of the `known` layers, and the oddest others."""

    def __init__(
        self,
        points: Point,
        left_out: np.ndarray,
        effects: EffectsDensity | None = None,
        known: Layers = (),
    ) -> None:
        most, self._size = most_joint(points), points.x.shape[1]
        scores = single_scores(points.x.T, points.gradient.T)
        if effects is None and self._size <= most:
            scores += 1.0
        elif effects is not None and effects.scales.size <= most:
            scores[effects.scales] = np.inf
        scores[left_out] = -np.inf
        count = min(max(np.count_nonzero(scores > _ODD), 1), _MAX_COLUMNS)
        places = np.argsort(-scores, kind="stable")[:count]
        others = np.setdiff1d(np.concatenate([places, *(one.places for one in known)]), places)
        self.places = np.append(places, others).astype(np.int64)
        self.joint = min(most, self.places.size)

    def of(self, points: Point) -> Cloud:
        return Cloud(points.x[:, self.places], points.gradient[:, self.places], self.joint)

    def in_place(self, layers: Layers) -> Layers:
        """Layers of a cloud's columns, as those of the flat vector."""
        return tuple(layer._replace(places=self.places[layer.places]) for layer in layers)

    def by_rank(self, layers: Layers) -> Layers:
        """The inverse of `in_place`."""
        ranks = np.zeros(self._size, dtype=np.int64)
        ranks[self.places] = np.arange(self.places.size)
        return tuple(layer._replace(places=ranks[layer.places]) for layer in layers)
