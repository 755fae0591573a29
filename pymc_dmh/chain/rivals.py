"""Tests during tuning that the change of variables pays, against chains that have fewer blocks.

The cost of a chain is the work of a nearly independent draw: its measured mixing time, times the
work of a move as estimated from sizes. A clock would stop seeds from reproducing.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from pymc_dmh.adaptation.learner import Tuning
from pymc_dmh.adaptation.mixing import moves_to_forget, slowest_of, worth_watching
from pymc_dmh.adaptation.warmup import Warmup
from pymc_dmh.chain.chain import Chain
from pymc_dmh.chain.funnels import slowdowns
from pymc_dmh.kernel.effects.records import BlockLabel

# The ends of the windows at which a chain is looked at.
_DUE_DRAWS = (80, 160, 320)
# And a rival, which is given up at each if it costs so many times as much as the best so far.
_TRIAL_DRAWS = {40: 8.0, 80: 2.0, 160: 1.0}
# A chain is suspect if it costs this many times the least that one could. It then gets a rival.
_SUSPECT = 3.0
# A rival must be this many times cheaper than the best so far.
_LEAD = 1.25
# A window shows a mixing time only if it lasts this many. A shorter one gives a lower bound.
_LEAST_SPAN = 10
# A slowdown of less than this many times may be chance.
_MARGIN = 2.0
# Nanoseconds that a draw costs besides its moves, and the draws of a usual run.
_DRAW_WORK, _USUAL_DRAWS = 50_000, 1300
# A kept draw makes about this many times the moves of the mixing time.
_MOVES_PER_TIME = 2
# After the first rival, trials stop at this share of that run's work, or at this many more.
_SHARE_OF_WORK, _MOST_LEFT_OUT = 0.25, 3
# A beaten chain is measured again at this many points, so many to the mixing time that saves it.
_SECOND_POINTS, _POINTS_PER_TIME = 120, 3

# Starts a chain in these blocks at this position, or returns None if that cannot be done.
Starter = Callable[[frozenset[BlockLabel], np.ndarray], Chain | None]


class Outcome(NamedTuple):
    """The rival that won, if any did, with its messages and the evaluations of all trials."""

    winner: Chain | None
    evaluations: int
    messages: list[str]


def is_due(chain: Chain) -> bool:
    """Whether the chain has just closed a window, and costs enough for a rival to be tried."""
    warmup = chain.adapter
    if chain.effects is None or chain.frozen or not isinstance(warmup, Warmup):
        return False
    tuning = warmup.tuning
    if warmup.schedule.draws not in _DUE_DRAWS or tuning.options.scale is not None:
        return False
    if _USUAL_DRAWS * _cost(tuning) < tuning.problem.posterior.build_work:
        return False
    # A chain that mixes well has probably had a funnel taken out, which a rival would meet.
    mixes_well = tuning.mixing_time < _MARGIN * _least_moves(tuning)
    suspect = _SUSPECT * (_MARGIN if mixes_well else 1)
    return _cost(tuning) > suspect * max(_least(tuning), chain.rival_cost)


def try_rivals(chain: Chain, start: Starter) -> Outcome:
    """Tune chains that have fewer blocks, one after another, until one of them mixes well."""
    tuning, winner, evaluations, messages = _tuning_of(chain), None, 0, list[str]()
    own, least, spent = _cost(tuning), math.inf, 0.0
    assert chain.effects is not None
    places = chain.effects.effects.blocks
    funnels = slowdowns(chain, places, tuning.earlier.x)
    for blocks in _candidates(places, tuning.earlier.x, funnels):
        # The change of variables may have led the chain astray, so a rival begins where it did.
        if (rival := start(blocks, chain.origin if chain.origin.size else chain.x)) is not None:
            # A short trial may never come to the neck of a funnel that the chain has seen.
            handicap = max(funnels[label] for label in funnels.keys() - blocks)
            cost, calls, said = _tune(rival, min(own, least) / handicap)
            cost, evaluations = cost * handicap, evaluations + calls
            spent += calls * _tuning_of(rival).problem.move_work
            if cost < min(own, least) / _LEAD:
                winner, messages, rival.rival_cost = rival, said, math.inf
            least = min(least, cost)
        is_settled = least <= _MARGIN * _SUSPECT * _least(tuning)
        if is_settled or spent > _SHARE_OF_WORK * _USUAL_DRAWS * own:
            break
    chain.rival_cost = least
    # One slow window may be chance, and a rival that takes over is never tried again.
    if winner is not None and _costs_under(chain, _LEAD * least):
        winner, messages = None, []
    return Outcome(winner, evaluations + chain.take_evaluations(), messages)


def _tuning_of(chain: Chain) -> Tuning:
    assert isinstance(chain.adapter, Warmup)
    return chain.adapter.tuning


def _cost(tuning: Tuning) -> float:
    return _cost_at(tuning.mixing_time, tuning.problem.move_work)


def _cost_at(mixing_time: float, move_work: float) -> float:
    return _DRAW_WORK + _MOVES_PER_TIME * mixing_time * move_work


def _mixing_time_at(cost: float, move_work: float) -> float:
    """The inverse of `_cost_at`."""
    return (cost - _DRAW_WORK) / (_MOVES_PER_TIME * move_work)


def _least_moves(tuning: Tuning) -> float:
    """The mixing time of a Langevin chain on a normal of this size."""
    return 2 * tuning.problem.size ** (1 / 3)


def _least(tuning: Tuning) -> float:
    """The cost in PyMC's own coordinates if the posterior were normal in them."""
    return _cost_at(_least_moves(tuning), tuning.problem.plain_move_work)


def _candidates(
    blocks: Mapping[BlockLabel, slice], positions: np.ndarray, funnels: dict[BlockLabel, float]
) -> list[frozenset[BlockLabel]]:
    """Only the blocks that have funnels, then none, then sets without one of the slowest."""
    slowest = slowest_of(positions).tolist()

    def rank(label: BlockLabel) -> int:
        own = range(blocks[label].start, blocks[label].stop)
        return next((k for k, place in enumerate(slowest) if place in own), len(slowest))

    every = frozenset(blocks)
    deep = frozenset(label for label in every if funnels[label] > _MARGIN)
    suspects = sorted(blocks, key=rank)[:_MOST_LEFT_OUT]
    sets = [deep, frozenset(), *((deep if one in deep else every) - {one} for one in suspects)]
    return [kept for kept in dict.fromkeys(sets) if kept != every]


def _tune(rival: Chain, to_beat: float) -> tuple[float, int, list[str]]:
    """The rival's cost once it can be told, the evaluations which that took, and its messages."""
    tuning, calls, costs, messages = _tuning_of(rival), 0, [], list[str]()
    for end, slack in _TRIAL_DRAWS.items():
        while rival.draws < end:
            draws = rival.draw(tune=True, most=end - rival.draws)
            calls += int(draws.stats["n_steps"].sum())
            messages += draws.messages
        # A rival that hardly moves would otherwise win on its cheap moves alone.
        is_shown = tuning.measured_moves >= _LEAST_SPAN * tuning.mixing_time
        costs.append(_cost(tuning) if is_shown else max(_cost(tuning), to_beat))
        is_good = end >= _DUE_DRAWS[0] and costs[-1] <= _SUSPECT * _least(tuning)
        if is_good or costs[-1] > slack * to_beat:
            break
    # A window overstates the cost under a young metric.
    return min(costs[1:] or costs), calls, messages


def _costs_under(chain: Chain, bound: float) -> bool:
    """Whether a further run, just long enough to tell, shows a cost below `bound`."""
    tuning, walker, adapter = _tuning_of(chain), chain.walker, chain.adapter
    allowed = _mixing_time_at(bound, tuning.problem.move_work)
    stride, watched = math.ceil(allowed / _POINTS_PER_TIME), worth_watching(tuning)
    point, kernel, rows = walker.point, adapter.kernel, []
    for _ in range(_SECOND_POINTS):
        rows.append(walker.draw(kernel, adapter.metric, 1, stride).x[0, watched])
        walker.forget_log()
    # The chain goes on from the draw that it last reported.
    walker.point = point
    return moves_to_forget(np.array(rows), stride) < allowed
