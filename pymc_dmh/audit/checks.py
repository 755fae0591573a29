"""Checks a density that took shortcuts through a model against the model's own logp.

It has a walker of its own, so it changes no draw and adds to no count. A cheap comparison comes
first. Only if that fails is the costlier one made, which allows for the model's own rounding.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_dmh.audit.reference import Oracle
from pymc_dmh.base.tolerance import NEGLIGIBLE, blurred, logp_tolerance
from pymc_dmh.kernel.effects.dense import density_of
from pymc_dmh.kernel.walker import Point, Walker
from pymc_dmh.layers.density import LayeredDensity

# The draws that are audited, counted from 1 in tuning and again after it. So is tuning's last.
_IN_TUNING, _KEPT = (10,), tuple(200**power for power in range(1, 4))
# After these, so is a proposal that had no finite logp. The wall is found in so many halvings.
_AT_WALLS, _HALVINGS = tuple(10 * 4**power for power in range(11)), 8
# A fall of logp beyond which there is no mass to speak of.
_HOPELESS = 20.0
# From the start, in each coordinate.
_DISTANCES = (0.0, 0.03, 0.3, 1.0)
# The gradient is checked along this many directions, which share out the coordinates.
_DIRECTIONS = 4
# An error that a chain's coordinates, which are about standard normal, may have.
_ROUND_TRIP_ERROR = 0.01
# A Jacobian takes an evaluation for each parameter.
_MAX_JACOBIAN_SIZE = 100
_JACOBIAN_STEP = 1e-6
# How many times its measured rounding a value may be off.
_MARGIN = 8
# So far out, where exactly a value overflows says nothing.
_HUGE = 1e30


class Comparison(NamedTuple):
    x: np.ndarray
    ours: float
    own: float
    magnitude: float
    # How far `own` moves within the rounding of x.
    noise: float = 0.0

    @property
    def is_evidence(self) -> bool:
        """The model's graph can overflow or fail where the compiled one does not."""
        return abs(self.own) + self.noise < _HUGE

    @property
    def is_close(self) -> bool:
        return abs(self.ours - self.own) <= logp_tolerance(self.magnitude) + _MARGIN * self.noise


def compare(oracle: Oracle, x: np.ndarray, logp: float, careful: bool) -> Comparison:
    own, magnitude = oracle.own_logp(x, careful)
    nearby = [oracle.own_logp(near, True)[0] for near in blurred(x, oracle.rounding) if careful]
    return Comparison(x, logp, own, magnitude, float(np.max(np.abs(np.r_[own, nearby] - own))))


def points_around(x: np.ndarray) -> Iterator[np.ndarray]:
    rng = np.random.default_rng(0)
    return (x + distance * rng.uniform(-1, 1, x.size) for distance in _DISTANCES)


class Audit:
    """Checks one chain against its model. Each check returns the name of what is wrong, or None."""

    def __init__(self, oracle: Oracle, density: LayeredDensity) -> None:
        self._oracle, self._density = oracle, density
        sizes = density.size, density.extras
        self._evaluate = Walker(density, np.random.default_rng(0), *sizes).evaluate
        self._last: Comparison | None = None
        self._has_objected = False

    @property
    def _is_the_models_own(self) -> bool:
        return self._density.is_plain and not self._oracle.target.takes_shortcuts

    def forget(self) -> None:
        """The density has changed, so earlier points are no yardstick."""
        self._last = None

    def around(self, start: np.ndarray, lacks_gradient: np.ndarray) -> str | None:
        for k, x in enumerate(points_around(start)):
            point = self._evaluate(self._density.coordinates_of(x))
            is_finite = math.isfinite(point.logp)
            if self._logp_differs(x, self._as_given(point)[1] if is_finite else point.logp):
                return "logp"
            # Near and far, but not at the start, which is often at a kink.
            if abs(point.logp) < _HUGE and k % 2:
                fault = self._check_coordinates(point, True)
                if fault := fault or self._check_gradient(point, lacks_gradient):
                    return fault
        return None

    def of_draws(self, points: Point, walker: Walker, done: int, are_kept: bool) -> str | None:
        """Checks those of `points` that are due. They follow `done` earlier draws."""
        if self._has_objected or self._is_the_models_own:
            return None
        fault, made = None, range(done + 1, done + 1 + len(points.x))
        with np.errstate(all="ignore"):
            for count in filter(made.__contains__, _KEPT if are_kept else _IN_TUNING):
                # Tuning may have changed the coordinates since the draw.
                point = points.rows(count - made[0]) if are_kept else walker.point
                fault = fault or self.of_draw(point, thorough=False)
            if any(count in made for count in _AT_WALLS):
                fault = fault or self._check_wall(walker)
        self._has_objected = fault is not None
        return fault

    def of_tuning(self, walker: Walker) -> str | None:
        if self._is_the_models_own:
            return None
        with np.errstate(all="ignore"):
            return self.of_draw(walker.point, thorough=True) or self._check_wall(walker)

    def of_draw(self, point: Point, thorough: bool) -> str | None:
        x, logp = self._as_given(point)
        if self._logp_differs(x, logp, is_draw=True):
            return "logp"
        return self._check_coordinates(point, thorough)

    def _check_wall(self, walker: Walker) -> str | None:
        """Whether the model goes on where the walker's last proposal found no logp."""
        if (outside := walker.take_outside()) is None:
            return None
        # The map may be what fails, so the way is followed to the wall in the chain's coordinates,
        # and from there in PyMC's.
        near, jump = walker.point, outside - walker.x
        for _ in range(_HALVINGS):
            jump = jump / 2
            if math.isfinite((middle := self._evaluate(near.x + jump)).logp):
                near = middle
        before = self._evaluate(near.x - jump)
        if not min(near.logp, before.logp) > walker.logp - _HOPELESS - math.sqrt(2 * near.x.size):
            return None
        (x, logp), x_before = self._as_given(near), self._as_given(before)[0]
        beyond = x + 2 * (x - x_before)
        # A failure that comes and goes with rounding is the model's as much as ours.
        for one in (beyond, *blurred(beyond, self._oracle.rounding)):
            if math.isfinite(self._evaluate(self._density.coordinates_of(one)).logp):
                return None
            if not self._oracle.judged_logp(one) > logp - _HOPELESS:
                return None
        return "support"

    def _as_given(self, point: Point) -> tuple[np.ndarray, float]:
        x, logp = self._density.as_given(point)
        return x, float(logp)

    def _logp_differs(self, x: np.ndarray, logp: float, is_draw: bool = False) -> bool:
        new, last = compare(self._oracle, x, logp, careful=False), self._last
        if not new.is_evidence:
            judged = map(self._oracle.judged_logp, (x, *blurred(x, self._oracle.rounding)))
            if is_draw:
                return all(own == -math.inf for own in judged)
            # Far from the bulk, our forms stay finite longer than the model's do.
            return not math.isfinite(logp) and all(abs(own) < _HUGE for own in judged)
        self._last = new
        if self._agree(new, last):
            return False
        new = compare(self._oracle, x, logp, careful=True)
        last = last and compare(self._oracle, last.x, last.ours, careful=True)
        if not new.is_evidence or self._agree(new, last):
            return False
        # A value that has rounded to a few steps shows no noise, as 1 − p does where p is near 1.
        return not self._agree(self._rewritten(new), last and self._rewritten(last))

    def _rewritten(self, one: Comparison) -> Comparison:
        return one._replace(own=self._oracle.rewritten_logp(one.x))

    def _agree(self, new: Comparison, last: Comparison | None) -> bool:
        """A tolerance relative to logp would hide a small term, so its change is compared too."""
        if not new.is_close or last is None or not (last.is_evidence and last.is_close):
            return new.is_close
        change = new.own - last.own
        tolerance = logp_tolerance(new.magnitude + last.magnitude, self._oracle.rounding)
        tolerance += logp_tolerance(abs(change)) - NEGLIGIBLE + _MARGIN * (new.noise + last.noise)
        return bool(abs(new.ours - last.ours - change) <= tolerance)

    def _check_coordinates(self, point: Point, with_jacobian: bool) -> str | None:
        """A chain that has lost digits still reports the right logp. Only the way back shows it."""
        if self._density.is_plain:
            return None
        x, logp = self._as_given(point)
        back = self._density.coordinates_of(x)

        error = np.abs(back - point.x).max()
        if not (error <= _ROUND_TRIP_ERROR or error <= _MARGIN * self._blur(x)):
            return "change of variables"
        if not with_jacobian or x.size > _MAX_JACOBIAN_SIZE:
            return None
        moved = [self._evaluate(point.x + shift) for shift in _JACOBIAN_STEP * np.eye(x.size)]
        if not all(math.isfinite(one.logp) for one in moved):
            return None
        jacobian = np.array([self._as_given(one)[0] - x for one in moved]) / _JACOBIAN_STEP
        error = abs(np.linalg.slogdet(jacobian)[1] - (point.logp - logp))
        tolerance = _ROUND_TRIP_ERROR + logp_tolerance(abs(logp), self._oracle.rounding)
        # Differences that drown in the rounding of x are no evidence.
        if error > tolerance:
            noise = _MARGIN * x.size * self._blur(x) / _JACOBIAN_STEP
            return "Jacobian" if noise < min(error, 1.0) else None
        return None

    def _blur(self, x: np.ndarray) -> float:
        """The rounding of x in the chain's coordinates, by a map with no centre to lose digits."""
        linear = self._density
        if (effects := linear.effects) is not None:
            inner, zeros = (
                density_of(effects.effects, x.size),
                np.zeros(effects.fit.latents.size),
            )
            inner.fit = effects.fit._replace(centre=zeros, slope=zeros)
            linear = LayeredDensity(inner, x.size)
            linear.layers = self._density.layers
        nearby = [linear.coordinates_of(near) for near in blurred(x, self._oracle.rounding)]
        return float(np.abs(np.array(nearby) - linear.coordinates_of(x)).max())

    def _check_gradient(self, point: Point, lacks_gradient: np.ndarray) -> str | None:
        size, rounding = point.x.size, self._oracle.rounding
        lengths = rounding ** (1 / 3) * np.random.default_rng(0).uniform(0.5, 1, size)
        for k in range(min(size, _DIRECTIONS)):
            chosen = (np.arange(size) % _DIRECTIONS == k) & ~lacks_gradient
            up, down = (self._evaluate(point.x + sign * chosen * lengths) for sign in (1, -1))
            if not math.isfinite(up.logp + down.logp):
                continue
            rises = 2 * point.gradient[chosen] * lengths[chosen]
            tolerance = NEGLIGIBLE * np.abs(np.nan_to_num(rises, posinf=0, neginf=0)).sum()
            tolerance += abs(up.logp + down.logp - 2 * point.logp)
            tolerance += logp_tolerance(1 + abs(point.logp), rounding) - NEGLIGIBLE
            if abs(rises.sum() - (up.logp - down.logp)) <= tolerance:
                continue
            # An Op's own gradient may be rough on purpose, so PyTensor's has the last word.
            (x_up, logp_up), (x_down, logp_down) = self._as_given(up), self._as_given(down)
            jump, slopes = x_up - x_down, self._oracle.own_gradient(self._as_given(point)[0])
            own = slopes[jump != 0] @ jump[jump != 0] + up.logp - logp_up - down.logp + logp_down
            if math.isfinite(own) and not abs(rises.sum() - own) <= tolerance:
                return "gradient"
        return None
