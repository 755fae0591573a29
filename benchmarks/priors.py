"""Priors that are no plain normals, and values against a bound, beside nutpie."""

from collections.abc import Callable, Sequence
from pathlib import Path

import caches
import measure
from measure import DEFAULT, OURS, Build, Score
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


def first_calls(
    forget: Callable[[], None], builds: dict[str, Build], seeds: Sequence[int], limit: float
) -> dict[str, tuple[list[Score], list[Score]]]:
    """Ours on each seed and nutpie on one, each on a model that is new to the machine."""
    found = {}
    for name, build in builds.items():
        ours = []
        for seed in seeds:
            forget()
            ours.append(measure.in_new_process(measure.run, build, OURS, seed))
        measure.note_scores(name, OURS, ours)
        forget()
        found[name] = (
            ours,
            measure.scores_of(name, build, DEFAULT, 1, measure.limit_for(ours, limit)),
        )
    return found


def tables(folder: Path) -> Tables:
    rows, ratios, short = [], [], []
    scores = caches.on_a_used_machine(first_calls, [OURS, DEFAULT], PRIORS, SEEDS, LIMIT)
    for name, (ours, theirs) in scores.items():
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
