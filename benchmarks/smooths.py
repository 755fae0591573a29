"""Smooths and time series in the form that NUTS does best with, beside nutpie."""

from pathlib import Path

import measure
from measure import DEFAULT, OURS, Score
from smooth_models import SMOOTHS
from tables import Tables, cell, figure, flagged, per_gradient, ratio, table, times

SEEDS = {OURS: 1, DEFAULT: 1}
LIMIT = 25
NAMES = ("Nile", "Discoveries", "Motorcycle")


def _row(ours: list[Score], theirs: list[Score]) -> list[str]:
    flags = f"{flagged(ours)}, {flagged(theirs)}"
    efficiency = figure(min(map(per_gradient, ours)), 2)
    return [cell(ours), cell(theirs), times(ratio(ours, theirs)), flags, efficiency]


def tables(folder: Path) -> Tables:
    builders = {name: SMOOTHS[name]["non-centred"] for name in NAMES}
    rows = [
        [name, *_row(*measure.warm_scores(name, build, SEEDS, LIMIT).values())]
        for name, build in builders.items()
    ]
    rest = ["Ratio", "Flagged: DMH, nutpie", "DMH's ESS per gradient"]
    yield "smooths", table(["ESS per second", *SEEDS, *rest], rows)
