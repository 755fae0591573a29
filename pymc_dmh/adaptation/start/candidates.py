"""Tries several starts, so that a chain does not tune in a region of negligible mass.

The first start stands unless another leads to far more mass. Chains therefore still spread over
modes of like mass, and R-hat shows them.
"""

import math

import numpy as np

from pymc_dmh.adaptation.effects.start import approach_mode
from pymc_dmh.adaptation.problem import Problem
from pymc_dmh.adaptation.start.climb import climb
from pymc_dmh.adaptation.start.jitter import jitter, move_to
from pymc_dmh.adaptation.start.search import MAX_DENSE_SIZE, SearchResult, long_log_mass, search
from pymc_dmh.kernel.metric import whiten_positions
from pymc_dmh.kernel.walker import Walker

# The starts to try while all lead to one place. Solvers and simulators are full of minor modes.
_STARTS = 3
_BLACK_BOX_STARTS = 6
# Once they do not, this many more come from the prior. On lynx and hare, about half of those reach
# the main mode, and one jittered start in ten.
_PRIOR_STARTS = 12
# A climb that is to tell modes apart goes nearly to the top.
_SLACK = 2.0
# With effects, it has this many iterations in the known coordinates, and then this many refits.
_ITERATIONS, _ROUNDS = 40, 4
# e^-8 of the mass is negligible. The estimate of a log mass also errs, by more with each parameter.
_MARGIN = 8.0
_MARGIN_PER_PARAMETER = 0.25
# A mode this much lower, and as much again for ten parameters, cannot make up for it in volume.
_HOPELESS = 25.0
# The further climbs of a large model, and those once they disagree. They are made if so many
# nanoseconds pay for as many moves as it has parameters.
_SUMMITS, _MOST_SUMMITS, _MAX_WALK_WORK = 4, 24, 3e6
# Their slack. A first climb that is at the known summit in so many calls shows a concave logp.
_TO_THE_SUMMIT, _QUICK_CLIMB = 0.03, 25
# A climb that rises by this much a parameter has dived into a funnel, which has no summit.
_NECK = 3.0


class _Bookmark:
    """A walker's point, with the coordinates that it is written in."""

    def __init__(self, walker: Walker, problem: Problem) -> None:
        self._walker, self._point, self._density = walker, walker.point, problem.density
        self.fit = problem.density.fit

    def return_to(self) -> None:
        self._walker.place(self._point)
        self._density.fit = self.fit


def best_of_several(walker: Walker, problem: Problem) -> SearchResult:
    given, size = _Bookmark(walker, problem), walker.size
    if not problem.start_is_given:
        jitter(walker, 1.0, avoids_walls=problem.effects is not None)
    best = search(walker, problem, stays_near=problem.start_is_given)
    known, reached = [best], _Bookmark(walker, problem)
    margin = _MARGIN + _MARGIN_PER_PARAMETER * size
    # With a diagonal metric or a change of variables, only a higher mode can be told to be another.
    sees_regions = size <= MAX_DENSE_SIZE and problem.effects is None
    # The height of the known mode is a guess, which in a large model errs as its mass does.
    least_rise = _MARGIN if size <= MAX_DENSE_SIZE else margin
    is_black_box = problem.black_box is not None
    # A solver is costly, so a start that the user gave it is left only for a sign of a better one.
    is_trusted = is_black_box and problem.start_is_given
    starts = _BLACK_BOX_STARTS if is_black_box and not is_trusted else _STARTS
    looks_aside, is_multimodal = sees_regions and not is_trusted, False
    # Otherwise a given start comes on top of the usual ones.
    tried = 0 if problem.start_is_given and not is_trusted else 1
    while tried < starts:
        given.return_to()
        draw = problem.posterior.prior_draw if is_multimodal else None
        if not (draw and move_to(walker, draw(int(walker.rng.integers(2**30))))):
            # The second start is all but the given one, and the others are as PyMC's for NUTS.
            jitter(walker, 0.1 if tried == 1 else 1.0, avoids_walls=problem.effects is not None)
        rise = _climb(walker, problem, best, reached, is_multimodal)
        tried, disagrees = tried + 1, False
        if rise < -_HOPELESS * (1 + size / 10):
            disagrees = is_black_box and not is_trusted
        elif rise > least_rise or (looks_aside and not any(_is_in(one, walker) for one in known)):
            known.append(other := search(walker, problem))
            # A solver's minor modes are often alike in mass, and hide a far greater one.
            differs = is_black_box or abs(other.log_mass - best.log_mass) > margin
            disagrees = differs and size <= MAX_DENSE_SIZE
            if other.log_mass > best.log_mass + margin:
                best, reached = other, _Bookmark(walker, problem)
        if disagrees and not is_multimodal:
            starts, is_multimodal = tried + _PRIOR_STARTS, True
    if problem.black_box is not None:
        problem.black_box.fit_steps(best.metric)
    reached.return_to()
    if not sees_regions and problem.effects is None and not is_black_box:
        return _among_summits(walker, problem, best, given)
    return best


def _among_summits(
    walker: Walker, problem: Problem, best: SearchResult, given: _Bookmark
) -> SearchResult:
    """Climb to further summits of a large, cheap model, and choose among them by long walks.

    So they are told apart by their summits, and their masses come from long walks.
    """
    if problem.move_work * walker.size > _MAX_WALK_WORK:
        return best
    reached = _Bookmark(walker, problem)
    ceiling = walker.logp + _NECK * walker.size
    climb(walker, best.metric, _TO_THE_SUMMIT)
    summit, log_mass, is_multimodal = walker.logp, None, False
    for tried in range(_MOST_SUMMITS):
        if summit > ceiling or (tried == _SUMMITS and not is_multimodal):
            break
        given.return_to()
        jitter(walker, 1.0)
        calls = walker.calls
        climb(walker, best.metric, _TO_THE_SUMMIT)
        is_back = abs(walker.logp - summit) < 1 and walker.calls - calls < _QUICK_CLIMB
        if walker.logp > ceiling or (is_back and not tried):
            break
        is_multimodal |= abs(walker.logp - summit) > _MARGIN
        if (height := walker.logp) > summit + _MARGIN:
            other = search(walker, problem, stays_near=True)
            other_mass, there = long_log_mass(walker, other), _Bookmark(walker, problem)
            reached.return_to()
            summit, log_mass = height, log_mass or long_log_mass(walker, best)
            if other_mass > log_mass + _MARGIN:
                best, reached, log_mass = other, there, other_mass
    reached.return_to()
    return best


def _climb(
    walker: Walker, problem: Problem, known: SearchResult, reached: _Bookmark, is_multimodal: bool
) -> float:
    """Climb, which costs far less than a search, and return the height over the known mode."""
    # A mode is d/2 above its typical points, give or take √(d/2).
    spread = math.sqrt(walker.size / 2)
    top = known.points.logp[-1] + walker.size / 2 + 2 * spread
    if problem.effects is None:
        climb(walker, known.metric, _SLACK if is_multimodal else None)
        return walker.logp - top
    # The known mode's change of variables spares new fits, if it leads anywhere.
    start = _Bookmark(walker, problem)
    problem.density.adopt(reached.fit, walker)
    climb(walker, known.metric, _SLACK, _ITERATIONS)
    if walker.logp < top - _MARGIN - 5 * spread:
        start.return_to()
        # Many starts are to come in a multimodal posterior, so each gets few fits.
        rounds = 1 if is_multimodal else _ROUNDS
        approach_mode(walker, problem.density, problem.posterior.work, rounds=rounds)
    return walker.logp - top


def _is_in(known: SearchResult, walker: Walker) -> bool:
    offset = whiten_positions(known.metric, walker.x - known.points.x.mean(axis=0))
    return bool(np.sum(offset**2) <= 8 * walker.size + 20)
