"""Tries several starts, so that a chain does not tune in a region of negligible mass.

The first start stands unless another leads to far more mass. Chains therefore still spread over
modes of like mass, and R-hat shows them.
"""

import math

import numpy as np

from pymc_dmh.adaptation.problem import Problem
from pymc_dmh.adaptation.start.climb import climb
from pymc_dmh.adaptation.start.scatter import jitter
from pymc_dmh.adaptation.start.search import MAX_DENSE_SIZE, Found, search
from pymc_dmh.adaptation.start.settle import settle
from pymc_dmh.kernel.metric import whiten_positions
from pymc_dmh.kernel.walker import Walker

# The jitter of each start. The first is PyMC's for NUTS, and the second all but the given start.
_WIDTHS = (1.0, 0.1, 1.0, 2.0, 1.0, 0.5, 2.0, 1.0, 0.5, 2.0, 1.0, 0.5)
# The starts to try while all lead to one place. Solvers and simulators are full of minor modes.
_STARTS = 3
_BLACK_BOX_STARTS = 6
# e^-8 of the mass is negligible. The estimate of a log mass also errs, by more with each parameter.
_MARGIN = 8.0
_MARGIN_PER_PARAMETER = 0.25


class _Spot:
    """Where a walker is, with the coordinates that this is written in."""

    def __init__(self, walker: Walker, problem: Problem) -> None:
        self._walker, self._point, self._effects = walker, walker.point, problem.effects
        if self._effects is not None:
            self._fit = self._effects.fit

    def return_to(self) -> None:
        self._walker.place(self._point)
        if self._effects is not None:
            self._effects.fit = self._fit


def best_of_several(walker: Walker, problem: Problem) -> Found:
    given = _Spot(walker, problem)
    jitter(walker, _WIDTHS[0])
    best, reached = search(walker, problem), _Spot(walker, problem)
    margin = _MARGIN + _MARGIN_PER_PARAMETER * walker.size
    starts = _STARTS if problem.black_box is None else _BLACK_BOX_STARTS
    for tried, width in enumerate(_WIDTHS[1:], start=1):
        if tried == starts:
            break
        given.return_to()
        jitter(walker, width)
        if _leads_elsewhere(walker, problem, best):
            other = search(walker, problem)
            # With a diagonal metric, two masses of one region can differ as much.
            if abs(other.log_mass - best.log_mass) > margin and walker.size <= MAX_DENSE_SIZE:
                starts = len(_WIDTHS)
            if other.log_mass > best.log_mass + margin:
                best, reached = other, _Spot(walker, problem)
    if problem.black_box is not None:
        problem.black_box.fit_steps(best.metric)
    reached.return_to()
    return best


def _leads_elsewhere(walker: Walker, problem: Problem, known: Found) -> bool:
    """Climb, which costs far less than a search, and say whether a search is worth making."""
    if problem.effects is not None:
        # Here the latent values are standard, so the height of a mode already counts their volume.
        settle(walker, problem.effects, problem.model_work)
    else:
        climb(walker, known.metric)
    # A mode is d/2 above its typical points, give or take √(d/2).
    top = known.points.logp[-1] + walker.size / 2 + 2 * math.sqrt(walker.size / 2)
    if (is_higher := walker.logp > top + _MARGIN) or problem.effects is not None:
        return bool(is_higher)
    offset = whiten_positions(known.metric, walker.x - known.points.x.mean(axis=0))
    # With a diagonal metric, a distance says little.
    return walker.size <= MAX_DENSE_SIZE and bool(np.sum(offset**2) > 8 * walker.size + 20)
