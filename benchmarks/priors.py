"""Priors that are no plain normals, and values against a bound, beside nutpie."""

from collections.abc import Callable
from pathlib import Path

import caches
import measure
from measure import DEFAULT, OURS, Score
from prior_models import PRIORS
from tables import (
    Tables,
    cell,
    figure,
    flagged,
    median_and_least,
    per_gradient,
    ratio,
    table,
    times,
)

SEEDS, LIMIT = (1, 2, 3), 40
MOST_FLAGGED, LEAST_PER_GRADIENT = 2, 0.02


def _first_calls(forget: Callable[[], None]) -> dict[str, tuple[list[Score], list[Score]]]:
    found = {}
    for name, build in PRIORS.items():
        ours = []
        for seed in SEEDS:
            forget()
            ours.append(measure.in_new_process(measure.run, build, OURS, seed))
        measure.note_scores(name, OURS, ours)
        forget()
        found[name] = (
            ours,
            measure.scores_of(name, build, DEFAULT, 1, measure.limit_for(ours, LIMIT)),
        )
    return found


def tables(folder: Path) -> Tables:
    rows, ratios, short = [], [], []
    for name, (ours, theirs) in caches.on_a_used_machine(_first_calls, [OURS, DEFAULT]).items():
        ratios.append(ratio(ours, theirs))
        least, rhat = min(map(per_gradient, ours)), max(score.rhat for score in ours)
        health = [figure(least, 2), f"{rhat:.3f}", f"{flagged(ours)}, {flagged(theirs)}"]
        rows.append([name, cell(ours), cell(theirs), times(ratios[-1]), *health])
        is_stuck = any(score.failed or score.flagged > MOST_FLAGGED for score in ours)
        short += [name] * (is_stuck or least < LEAST_PER_GRADIENT)
    rows.append(["Median and least", "", "", ", ".join(median_and_least(ratios)), "", "", ""])
    worst = ["DMH's least ESS per gradient", "Its worst R-hat", "Flagged: DMH, nutpie"]
    yield "priors", table(["ESS per second", OURS, DEFAULT, "Ratio", *worst], rows)
    if short:
        raise measure.CheckFailed(f"{', '.join(short)} fell short.")
