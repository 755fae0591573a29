"""Shortens the tails of coordinates that are heavy together, as a multivariate Student-t's are.

With t = (y − centre)/width and r = ‖t‖, the map is x = centre + width · t sinh(r)/r.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_dmh.base import prices
from pymc_dmh.base.jit import jit
from pymc_dmh.kernel.records import Indices, Vector, record_reader
from pymc_dmh.layers.layer import CHAIN_RULE, FORWARD, INVERSE, Layers
from pymc_dmh.layers.linear import Linear
from pymc_dmh.layers.score import Cloud, misfits, nearest_normal

# Two coordinates do as well with a flare. A member is at least this odd beside the oddest.
_LEAST_MEMBERS, _LEAST_SHARE = 3, 0.2
_ITERATIONS = 6
# The candidates for a width, in units of the median distance from the centre.
_WIDTHS = np.geomspace(0.02, 2, 9)
# At the very centre there is no direction.
_LEAST_RADIUS = 1e-150


class Radial(NamedTuple):
    places: Indices
    centres: Vector
    widths: Vector

    @property
    def is_sound(self) -> bool:
        fits = all(part.shape == (self.places.size,) for part in self)
        return fits and bool((self.widths > 0).all())

    @property
    def act(self) -> Any:
        return _act

    @property
    def room(self) -> int:
        return self.places.size + 3

    @property
    def work(self) -> float:
        return prices.LAYER + 2 * prices.CURVED_COORDINATE + prices.LAYER_WEIGHT * self.room

    def leeway(self, widths: np.ndarray) -> dict[str, np.ndarray]:
        return {"centres": self.widths, "widths": self.widths / 2}


_radial_in = record_reader(Radial)


@jit
def _act(action: int, table: np.ndarray, work: np.ndarray, vector: np.ndarray) -> float:
    """`work` has the direction of t, the slopes across and along it, and that of log|J| in r."""
    own, size, total = _radial_in(table), work.size - 3, 0.0
    if action <= INVERSE:
        for k in range(size):
            work[k] = (vector[own.places[k]] - own.centres[k]) / own.widths[k]
            total += work[k] * work[k]
        given = max(math.sqrt(total), _LEAST_RADIUS)
        r, grown = (given, math.sinh(given)) if action == FORWARD else (math.asinh(given), given)
        for k in range(size):
            work[k] /= given
            length = grown if action == FORWARD else r
            vector[own.places[k]] = own.centres[k] + own.widths[k] * work[k] * length
        across, along = grown / r, math.sqrt(1 + grown * grown)
        work[size], work[size + 1] = across, along
        work[size + 2] = (size - 1) * (along - across) / grown + grown / along
        return (size - 1) * math.log(across) + math.log(along)
    for k in range(size):
        total += work[k] * own.widths[k] * vector[own.places[k]]
    across, along, of_jacobian = work[size], work[size + 1], work[size + 2]
    if action == CHAIN_RULE:
        factor, outward = across, total * along + of_jacobian
    else:
        factor, outward = 1 / across, (total - of_jacobian) / along
    for k in range(size):
        change = (outward - factor * total) * work[k] / own.widths[k]
        vector[own.places[k]] = factor * vector[own.places[k]] + change
    return 0.0


def fit_radial(cloud: Cloud) -> Layers:
    """A change of axes that makes the members' contours round, and then the layer."""
    if (places := _members(*cloud.first(cloud.joint)[:2])).size < _LEAST_MEMBERS:
        return ()
    x, g = cloud.x[:, places], cloud.g[:, places]
    centre, factor = np.median(x, axis=0), nearest_normal(x, g)
    # On elliptical contours, points and gradients of one length are those of a normal.
    for _ in range(_ITERATIONS):
        radii = np.linalg.norm(np.linalg.solve(factor, (x - centre).T), axis=0)[:, None]
        slopes = g / np.linalg.norm(g @ factor, axis=1, keepdims=True)
        centre = np.average(x + radii * slopes @ factor @ factor.T, 0, 1 / radii[:, 0] ** 2)
        factor = nearest_normal((x - centre) / radii, slopes)
    turn = Linear(places, (shears := factor / factor.diagonal()).ravel())
    median = np.median(np.linalg.norm(np.linalg.solve(factor, (x - centre).T), axis=0))
    centre, unit = np.linalg.solve(shears, centre), median * np.abs(factor.diagonal())
    turned = cloud.outside((turn,))
    tried = (Radial(places, centre, width * unit) for width in _WIDTHS)
    return turn, min(tried, key=lambda layer: turned.outside((layer,)).score)


def _members(x: np.ndarray, g: np.ndarray) -> np.ndarray:
    """The columns whose slopes the nearest normal explains badly."""
    factor = nearest_normal(x, g)
    shares = (misfits(x, g, factor) @ np.linalg.inv(factor)).var(axis=0) / g.var(axis=0)
    return np.flatnonzero(shares > _LEAST_SHARE * shares.max())
