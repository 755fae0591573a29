"""Maps of single coordinates, for skew, walls and heavy tails.

With t = (y − knot)/width, a hyperbola takes the slope from 1 − κ on the left to 1 + κ on the right,
and a sinh then makes an exponential tail of any power law:

    h = t + κ(√(1 + t²) − 1),    x = knot + width · sinh(ah)/a,    |κ| < 1.
"""

import itertools
import math
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pymc_dmh.base import prices
from pymc_dmh.base.jit import jit, jitable
from pymc_dmh.kernel.records import Indices, Vector, record_reader
from pymc_dmh.layers.layer import CHAIN_RULE, FORWARD, INVERSE
from pymc_dmh.layers.score import centred, single_scores

# One number, or an array of them.
Real = TypeVar("Real", float, np.ndarray)

# So small an a changes no digit, and spares a division by 0.
_NO_TAIL = 1e-30
# The fit's parameters are knot − κ · width, where the asymptotes of the hyperbola meet, the log of
# the width, atanh κ and a², in units of the bulk.
_LOWEST, _HIGHEST = np.array([-6, -6, -3.5, 0]), np.array([6, 2.0, 3.5, 9])
# In a start, the first is in units of the way to the outermost point.
_STARTS = np.array(
    [(-0.2 * lean, 0, lean, tail) for lean, tail in itertools.product((0, -0.7, 0.7), (0, 0.5))]
    + [
        (side * at, -0.5, -side * lean, 0)
        for side in (-1, 1)
        for at, lean in ((0.9, 1.5), (1, 2.5))
    ]
)
_ITERATIONS, _NUDGE, _DAMPINGS = 6, 1e-5, np.array([0.003, 0.1, 3.0])
# Draws the parameters toward no map, by so many times the error of one point.
_SHRINKAGE = np.array([0.3, 0.3, 1.0, 1.0])


class Marginal(NamedTuple):
    places: Indices
    knots: Vector
    widths: Vector
    # κ and a.
    skews: Vector
    tails: Vector

    @property
    def is_sound(self) -> bool:
        if not all(part.shape == (self.places.size,) for part in self):
            return False
        return bool((self.widths > 0).all() and (np.abs(self.skews) < 1).all())

    @property
    def act(self) -> Any:
        return _act

    @property
    def room(self) -> int:
        return 2 * self.places.size

    @property
    def work(self) -> float:
        return prices.LAYER + prices.CURVED_COORDINATE * self.places.size

    def leeway(self, widths: np.ndarray) -> dict[str, np.ndarray]:
        found = self.widths, self.widths / 2, (1 - self.skews**2) / 2, self.tails / 2
        return dict(zip(self._fields[1:], found, strict=True))

    def only(self, chosen: np.ndarray) -> "Marginal":
        return Marginal(*(part[chosen] for part in self))


@jitable
def _slopes(t: Real, root: Real, grown: Real, skew: Real, a: Real) -> tuple[Real, Real]:
    """dx/dy and the slope of its logarithm in t, given √(1 + t²) and sinh(ah)."""
    lean, cosh = 1 + skew * t / root, np.sqrt(1 + grown * grown)
    return lean * cosh, skew / (lean * root * root * root) + a * lean * grown / cosh


@jitable
def _inverse_hyperbola(h: Real, skew: Real) -> Real:
    shifted, room = h + skew, 1 - skew * skew
    return (shifted - skew * np.sqrt(shifted * shifted + room)) / room


_marginal_in = record_reader(Marginal)


@jit
def _act(action: int, table: np.ndarray, work: np.ndarray, vector: np.ndarray) -> float:
    own, log_jacobian, product = _marginal_in(table), 0.0, 1.0
    for k in range(own.places.size):
        place, width, skew, a = own.places[k], own.widths[k], own.skews[k], own.tails[k]
        if action == CHAIN_RULE:
            vector[place] = vector[place] * work[2 * k] + work[2 * k + 1]
        elif action > INVERSE:
            vector[place] = (vector[place] - work[2 * k + 1]) / work[2 * k]
        else:
            t = (vector[place] - own.knots[k]) / width
            if action == FORWARD:
                root = math.sqrt(1 + t * t)
                found = t + skew * (root - 1)
                grown = math.sinh(a * found) if a else 0.0
                found = grown / a if a else found
            else:
                grown = a * t
                found = t = _inverse_hyperbola(math.asinh(grown) / a if a else t, skew)
                root = math.sqrt(1 + t * t)
            vector[place] = own.knots[k] + width * found
            work[2 * k], of_jacobian = _slopes(t, root, grown, skew, a)
            work[2 * k + 1], product = of_jacobian / width, product * work[2 * k]
            if not 1e-100 < product < 1e100:
                log_jacobian, product = log_jacobian + math.log(product), 1.0
    return log_jacobian + math.log(product)


def fit_marginal(
    x: np.ndarray, g: np.ndarray, places: np.ndarray, iterations: int = _ITERATIONS
) -> Marginal:
    """The map of least score for each of `places` alone, by Levenberg and Marquardt's method."""
    x, g = x[:, places].T, g[:, places].T
    low, middle, high = np.quantile(x, [0.16, 0.5, 0.84], axis=1)
    unit = np.maximum((high - low) / 2, 1e-3 * x.std(axis=1))
    x, g = ((x - middle[:, None]) / unit[:, None])[:, None], (g * unit[:, None])[:, None]
    count, every = x.shape[-1], np.arange(places.size)

    def best_of(shapes: np.ndarray) -> np.ndarray:
        shapes = shapes.clip(_LOWEST, _HIGHEST)
        costs = single_scores(*_undone(x, g, shapes))
        costs *= np.exp(shapes**2 @ _SHRINKAGE / count)
        return shapes[every, costs.argmin(axis=1)]

    starts = np.tile(_STARTS, (places.size, 1, 1))
    starts[..., 0] *= np.where(_STARTS[:, 0] > 0, x.max(axis=-1), -x.min(axis=-1))
    shapes = best_of(starts)
    for _ in range(iterations):
        nudged = shapes[:, None] + _NUDGE * np.eye(5, 4, -1)
        y, gy = (centred(part, -1) for part in _undone(x, g, nudged))
        spread = (np.vecdot(y, y) / np.vecdot(gy, gy))[..., None] ** 0.25
        errors = np.nan_to_num(y / spread + gy * spread, posinf=0, neginf=0)
        jacobian = (errors[:, 1:] - errors[:, :1]) / _NUDGE
        noise = np.vecdot(errors[:, 0], errors[:, 0])[:, None] / count + 1e-9
        curvature = jacobian @ jacobian.mT + noise[..., None] * np.diag(_SHRINKAGE)
        slope = np.vecdot(jacobian, errors[:, :1]) + noise * _SHRINKAGE * shapes
        # A tail that would go below 0 stays there, and the rest move without it.
        curvature[:, 3, 3] *= np.where((shapes[:, 3] == 0) & (slope[:, 3] > 0), 1e6, 1.0)
        damped = curvature[:, None] * (1 + _DAMPINGS[:, None, None] * np.eye(4))
        steps = np.linalg.solve(damped, slope[:, None, :, None])[..., 0].clip(-1.5, 1.5)
        shapes = best_of(shapes[:, None] - np.pad(steps, ((0, 0), (1, 0), (0, 0))))
    knot, width, skew, a = _in_full(shapes.T)
    return Marginal(places, middle + unit * knot, unit * width, skew, a)


def _in_full(shapes: np.ndarray) -> tuple[np.ndarray, ...]:
    corner, width, skew = shapes[0], np.exp(shapes[1]), np.tanh(shapes[2])
    return corner + skew * width, width, skew, np.sqrt(shapes[3])


def _undone(x: np.ndarray, g: np.ndarray, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """t and the gradient in it, shaped (place, shape, point)."""
    knot, width, skew, a = _in_full(shapes.transpose(2, 0, 1)[..., None])
    a = a + _NO_TAIL
    grown = (x - knot) * (a / width)
    t = _inverse_hyperbola(np.arcsinh(grown) / a, skew)
    slope, of_jacobian = _slopes(t, np.sqrt(1 + t * t), grown, skew, a)
    return t, g * width * slope + of_jacobian
