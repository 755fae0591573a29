"""Opens a funnel: some coordinates spread around their centres as another, their driver, says.

    x = m + y exp(s) + n exp(2s),

where s is a spline of the driver, and m and n are linear in it and in a few anchors, such as the
mean of some effects. That is the form of a normal effect given its scale, with n for the pull of
its data. The driver and the anchors stay as they are.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_dmh.base import prices
from pymc_dmh.base.jit import jit
from pymc_dmh.kernel.records import Indices, Vector, record_reader
from pymc_dmh.kernel.spline import are_knots, features, fill_features
from pymc_dmh.layers.layer import CHAIN_RULE, FORWARD, INVERSE
from pymc_dmh.layers.score import centred, nearest_normal, single_scores

_LEVELS = np.array([0.01, 0.2, 0.5, 0.8, 1.0])
_ITERATIONS = 7
# Draws each change of slope toward 0, by so many times the error of one point.
_SHRINKAGE = 10.0
# An anchor must take this share off the variance around the centres.
_MAX_ANCHORS, _LEAST_EXPLAINED = 4, 0.08
# A member's own score must fall by this much, and by this share.
_LEAST_GAIN, _LEAST_SHARE = 0.01, 0.2


class Flare(NamedTuple):
    # The driver, its members, and then the anchors.
    places: Indices
    knots: Vector
    # Each has a row for each member. That of s has an entry for each feature of the spline.
    weights: Vector
    # Those of m and of n have an intercept, and a slope in each anchor and in the driver.
    centres: Vector
    pulls: Vector

    @property
    def members(self) -> int:
        return self.weights.size // self.knots.size

    @property
    def is_sound(self) -> bool:
        if not (all(part.ndim == 1 for part in self) and are_knots(self.knots)):
            return False
        terms = self.places.size - self.members + 1
        fits = self.centres.size == self.pulls.size == self.members * terms
        return fits and terms > 1 and self.weights.size % self.knots.size == 0

    @property
    def act(self) -> Any:
        return _act

    @property
    def room(self) -> int:
        return 2 * self.knots.size + 3 * self.members

    @property
    def work(self) -> float:
        return prices.LAYER + prices.SPLINE + prices.CURVED_COORDINATE * self.members

    def leeway(self, widths: np.ndarray) -> dict[str, np.ndarray]:
        members, anchors = widths[1 : 1 + self.members], widths[1 + self.members :]
        weights = np.full(self.weights.size, _SHRINKAGE**-0.5 / widths[0])
        lines = np.outer(members, 1 / np.r_[1, anchors, widths[0]]).ravel()
        return {"weights": weights, "centres": lines, "pulls": lines / 10}


_flare_in = record_reader(Flare)


@jit
def _act(action: int, table: np.ndarray, work: np.ndarray, vector: np.ndarray) -> float:
    own, log_jacobian = _flare_in(table), 0.0
    driver, count = own.places[0], own.knots.size
    members = own.weights.size // count
    terms, sign = own.places.size - members + 1, 1.0 if action == CHAIN_RULE else -1.0
    if action <= INVERSE:
        fill_features(vector[driver], own.knots, work)
    for row in range(members):
        place, first, at = own.places[row + 1], row * terms, 2 * count + 3 * row
        if action <= INVERSE:
            s, slope, centre, pull = 0.0, 0.0, own.centres[first], own.pulls[first]
            for k in range(count):
                s += own.weights[row * count + k] * work[k]
                slope += own.weights[row * count + k] * work[count + k]
            for k in range(1, terms):
                anchor = own.places[members + k] if k < terms - 1 else driver
                centre += own.centres[first + k] * vector[anchor]
                pull += own.pulls[first + k] * vector[anchor]
            scale = math.exp(s)
            y = vector[place]
            if action == FORWARD:
                vector[place] = centre + (y + pull * scale) * scale
            else:
                vector[place] = y = (y - centre) / scale - pull * scale
            work[at], work[at + 1], work[at + 2] = scale, slope, (y + 2 * pull * scale) * scale
            log_jacobian += s
        else:
            scale = work[at]
            inner = vector[place] if action == CHAIN_RULE else vector[place] / scale
            vector[place] = inner * scale if action == CHAIN_RULE else inner
            vector[driver] += sign * (inner * work[at + 2] + 1) * work[at + 1]
            for k in range(1, terms):
                slope = own.centres[first + k] + own.pulls[first + k] * scale * scale
                vector[own.places[members + k] if k < terms - 1 else driver] += sign * inner * slope
    return log_jacobian


def _log_widths(g: np.ndarray) -> np.ndarray:
    """Noisy, but a gradient is as large as one over the width wherever the centre is."""
    sizes = np.abs(g - np.median(g, axis=0))
    return centred(-np.log(sizes + 0.05 * np.median(sizes, axis=0) + 1e-300))


def flariness(g: np.ndarray, drivers: np.ndarray) -> np.ndarray:
    """How much the widths of the other columns vary with each column of `drivers`."""
    t, widths = centred(drivers) / drivers.std(axis=0), _log_widths(g)
    found = np.zeros(t.shape[1])
    for shape in (t, centred(np.abs(t)) / np.abs(t).std(axis=0)):
        slopes = widths.T @ shape / len(g)
        # A driver's own gradient varies with it in any normal.
        np.fill_diagonal(slopes, 0.0)
        found += np.sum(np.maximum(slopes**2 - 8 / len(g), 0), axis=0)
    return np.nan_to_num(found)


def widening_direction(x: np.ndarray, g: np.ndarray) -> np.ndarray:
    """The weights of the sum of columns with which the gradient shrinks most."""
    sizes = np.linalg.norm((g - np.median(g, axis=0)) @ nearest_normal(x, g), axis=1)
    # The wide mouth of a funnel would otherwise have all the say.
    weights = np.sqrt(np.minimum(sizes, np.median(sizes)))[:, None]
    design = np.column_stack([centred(x) / x.std(axis=0), np.ones(len(x))])
    return np.linalg.lstsq(design * weights, -np.log(sizes) * weights[:, 0])[0][:-1] / x.std(axis=0)


def fit_flare(x: np.ndarray, g: np.ndarray, driver: int, joint: int) -> Flare | None:
    """The errors y + ∇y of each member are linear in m and n, and take Gauss–Newton steps in s."""
    count, unit = len(x), x[:, driver].std()
    knots = np.unique(np.quantile(x[:, driver], _LEVELS))
    basis = np.column_stack([np.ones(count), features(x[:, driver], knots)[0] / unit])
    shrinkage = np.array([0, 0.1, *[_SHRINKAGE] * (knots.size - 1)])
    others = np.delete(np.arange(x.shape[1]), driver)
    normal = basis.T @ basis + np.diag(10 * shrinkage)
    weights = np.linalg.solve(normal, basis.T @ _log_widths(g[:, others]))
    anchors = _anchors(x[:, others], basis @ weights, joint - 1)
    members, weights = np.delete(others, anchors), np.delete(weights, anchors, axis=1).T
    given = x[:, np.append(others[anchors], driver)]
    means, spreads = given.mean(axis=0), given.std(axis=0)
    line = np.vstack([np.ones(count), ((given - means) / spreads).T])
    # In units of each member's spread, so that one ridge suits all.
    middles, units = x[:, members].mean(axis=0)[:, None], x[:, members].std(axis=0)[:, None]
    own, slopes = (x[:, members].T - middles) / units, g[:, members].T * units
    weights[:, 0] -= np.log(np.mean((slopes * np.exp(weights @ basis.T)) ** 2, axis=1)) / 2
    terms, noise = len(line), np.ones((members.size, 1, 1))
    ridge = np.diag(np.concatenate([np.repeat([1e-3, 1.0], terms), shrinkage]) + 1e-9)
    for step in range(_ITERATIONS + 1):
        scales = np.exp((weights @ basis.T).clip(-40, 40))
        design = np.concatenate([line / scales[:, None], line * scales[:, None]], axis=1)
        normal = design @ design.mT + noise * ridge[: 2 * terms, : 2 * terms]
        steep = slopes * scales
        lines = np.linalg.solve(normal, design @ (own / scales + steep)[..., None])
        wide = own / scales - (lines.mT @ design)[:, 0]
        errors = wide + steep
        noise = np.minimum(np.mean(errors**2, axis=1), 1.0)[:, None, None] + 1e-9
        if step < _ITERATIONS:
            pulled = (lines[:, terms:].mT @ design[:, terms:])[:, 0]
            jacobian = np.concatenate([design, (wide - steep + 2 * pulled)[:, None] * basis.T], 1)
            curvature, right = jacobian @ jacobian.mT + noise * ridge, jacobian @ errors[..., None]
            curvature[:, 2 * terms :, 2 * terms :] += (errors[:, None] ** 2 * basis.T) @ basis
            right[:, 2 * terms :, 0] -= noise[:, 0] * shrinkage * weights
            weights += np.linalg.solve(curvature, right)[:, 2 * terms :, 0].clip(-1, 1)
    before = single_scores(own - own @ np.linalg.pinv(line) @ line, slopes)
    gains = before - single_scores(wide, steep)
    if not (is_kept := gains > np.maximum(_LEAST_GAIN, _LEAST_SHARE * before)).any():
        return None
    lines = lines.reshape(-1, 2, terms) * units[..., None] / np.append(1, spreads)
    lines[..., 0] -= lines[..., 1:] @ means
    lines[:, 0, :1] += middles
    centres, pulls = lines[is_kept, 0], (lines[:, 1] * np.exp(2 * weights[:, :1]))[is_kept]
    places = np.concatenate([[driver], members[is_kept], others[anchors]])
    return Flare(places, knots, weights[is_kept, 1:].ravel() / unit, centres.ravel(), pulls.ravel())


def _anchors(x: np.ndarray, log_widths: np.ndarray, candidates: int) -> list[int]:
    """The candidates that best predict the other columns in the neck."""
    strengths = log_widths.var(axis=0)
    weights = np.exp(-2 * (log_widths @ strengths / strengths.sum()).clip(-50, 50))
    weights /= weights.sum()
    rest, found = (x - weights @ x) * np.sqrt(weights)[:, None], list[int]()
    while candidates and len(found) < min(_MAX_ANCHORS, x.shape[1] - 1):
        rest /= np.sqrt(np.vecdot(rest.T, rest.T)) + 1e-300
        alike = rest[:, :candidates].T @ rest
        np.fill_diagonal(alike, 0.0)
        strengths[found] = 0.0
        gains = -np.log(1 - np.minimum(alike**2, 1 - 1e-9)) @ strengths / strengths.sum()
        gains[found] = 0.0
        if not gains[best := int(gains.argmax())] > _LEAST_EXPLAINED:
            break
        found.append(best)
        rest -= np.outer(rest[:, best], alike[best])
    return found
