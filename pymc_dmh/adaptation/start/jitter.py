"""Random starts around a given one."""

from collections.abc import Iterator

import numpy as np

from pymc_dmh.kernel.walker import Walker

_TRIALS = 10
# Past the widest, exp() of a coordinate leaves the range of any sensible model.
_WIDTHS = 2.0 ** np.arange(-1, 7)
_TRIALS_PER_WIDTH = 40
# A vague prior would otherwise send a solver where it never ends.
_FURTHEST_DRAW = 5.0
# From further down, a model with effects needs dozens of fits to get back.
_WALL, _WALL_RATIO = 1e6, 30.0


def jitter(walker: Walker, widest: float, avoids_walls: bool = False) -> None:
    """Move by up to `widest` in each coordinate, or by less where that is not finite.

    With `avoids_walls`, also by less where logp falls as far as only an exponential makes it.
    """
    size, fall = walker.size, max(_WALL, _WALL_RATIO * abs(walker.logp))
    least = walker.logp - fall if avoids_walls else -np.inf
    for trial in range(_TRIALS):
        width = widest * 0.25 ** max(0, trial - 4)
        if _try(walker, walker.x + walker.rng.uniform(-width, width, size), least):
            return
    # In a corner of the support, nearly every direction leads out. One axis at a time does not.
    for axis in range(size):
        shift = np.eye(1, size, axis)[0] * walker.rng.uniform(-widest, widest)
        _ = _try(walker, walker.x + shift) or _try(walker, walker.x - shift)


def move_to(walker: Walker, drawn: np.ndarray) -> bool:
    """Go toward a draw from the prior, with a jitter where that is NaN. Says if that worked."""
    shift = np.where(np.isnan(drawn), walker.rng.uniform(-1, 1, walker.size), drawn - walker.x)
    return _try(walker, walker.x + shift.clip(-_FURTHEST_DRAW, _FURTHEST_DRAW))


def find_finite(walker: Walker) -> bool:
    """Look ever more widely around a point whose logp is not finite, and say if that worked."""
    centre = walker.x
    return any(_try(walker, centre + shift) for shift in _widening(walker.rng, walker.size))


def _widening(rng: np.random.Generator, size: int) -> Iterator[np.ndarray]:
    for width in _WIDTHS:
        for _ in range(_TRIALS_PER_WIDTH):
            yield rng.uniform(-width, width, size)
        # Bounds on many coordinates at once, and orderings, are not met by chance.
        rising = np.sort(rng.uniform(0, width, size))
        yield from (rising, -rising, rising[::-1], -rising[::-1])


def _try(walker: Walker, x: np.ndarray, least: float = -np.inf) -> bool:
    point = walker.evaluate(x)
    if is_usable := point.is_finite and point.logp > least:
        walker.place(point)
    return is_usable
