"""Multilevel models in both forms, beside nutpie on whichever form suits it better."""

from functools import partial
from pathlib import Path

import measure
from measure import DEFAULT, OURS, Score
from multilevel_models import MULTILEVEL
from tables import Rate, Tables, cell, flagged, per_gradient, per_second, ratio, table, times

SEEDS = {OURS: 2, DEFAULT: 1}
LIMIT = 30
# On the others, nutpie converges in neither form.
NAMES = ("eight_schools", "radon_mn", "radon_all")
# By form.
Runs = list[list[Score]]


def disagreement(runs: Runs) -> float:
    """The largest z between the forms, among the moments of the scalars.

    One seed gives both forms nearly the same chains, so unlike seeds are compared.
    """
    first, second = runs
    pairs = zip(first, second[1:] + second[:1], strict=True)
    return max(measure.largest_z(*pair) for pair in pairs)


def least_ratio(ours: Runs, theirs: Runs, rate: Rate) -> float | None:
    """Our worse form over the peer's better."""
    ratios = [ratio(a, b, rate) for a in ours for b in theirs]
    return min((value for value in ratios if value is not None), default=None)


def tables(folder: Path) -> Tables:
    rows = []
    for name in NAMES:
        found = [
            measure.warm_scores(f"{name}, {form}", partial(one.model, folder), SEEDS, LIMIT)
            for form, one in MULTILEVEL[name].items()
        ]
        ours, theirs = ([scores[sampler] for scores in found] for sampler in SEEDS)
        gains = (times(least_ratio(ours, theirs, rate)) for rate in (per_second, per_gradient))
        health = flagged(ours[0] + ours[1]), f"{disagreement(ours):.1f}"
        rows.append([name, *map(cell, ours + theirs), *gains, *health])
    speeds = [f"{OURS}, centred", "non-centred", f"{DEFAULT}, centred", "non-centred"]
    rest = ["Ratio", "Per gradient", "DMH: flagged", "z between its forms"]
    yield "multilevel", table(["ESS per second", *speeds, *rest], rows)
