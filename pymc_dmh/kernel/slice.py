"""Moves single coordinates by slice sampling (Neal, 2003), which needs no gradient."""

from typing import NamedTuple

import numpy as np

from pymc_dmh.kernel.walker import Walker

# An interval that has shrunk so often is the point itself, to its rounding.
_MAX_TRIALS = 100


class Steps(NamedTuple):
    """The coordinates in which logp has steps, and the width of a slice's interval for each."""

    places: np.ndarray = np.empty(0, dtype=np.int64)
    widths: np.ndarray = np.empty(0)


def sweep(walker: Walker, steps: Steps, passes: int) -> None:
    """Move each coordinate in turn, in an interval that is laid at random and only shrinks."""
    rng = walker.rng
    for place, width in passes * list(zip(*(part.tolist() for part in steps), strict=True)):
        level, here = walker.logp - rng.exponential(), walker.x.item(place)
        low = here - width * rng.random()
        high = low + width
        for _ in range(_MAX_TRIALS):
            (x := walker.x.copy())[place] = there = low + (high - low) * rng.random()
            if level < (point := walker.evaluate(x)).logp < np.inf:
                walker.place(point)
                break
            low, high = (there, high) if there < here else (low, there)
