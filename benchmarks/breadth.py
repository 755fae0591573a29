"""Bambi's `fit` on models of many kinds, with our step and with nutpie."""

from pathlib import Path

import measure
from bambi_models import BAMBI_MODELS
from measure import DEFAULT, OURS, WHOLE_RUN
from tables import Tables, cell, flagged, median_and_least, per_gradient, ratio, table, times

SEEDS = {OURS: 2, WHOLE_RUN: 1, DEFAULT: 2}
LIMIT = 120


def tables(folder: Path) -> Tables:
    rows, ratios = [], {OURS: [], WHOLE_RUN: []}
    for name, model in BAMBI_MODELS.items():
        scores = measure.warm_scores(name, model.build, SEEDS, LIMIT)
        ours, theirs = scores[OURS], scores[DEFAULT]
        for sampler, found in ratios.items():
            found.append(ratio(scores[sampler], theirs))
        gains = map(times, (ratios[OURS][-1], ratio(ours, theirs, per_gradient)))
        flags = f"{flagged(ours)}, {flagged(theirs)}"
        rows.append([f"{name}: {model.kind}", *map(cell, scores.values()), *gains, flags])
    gains = ["DMH over nutpie", "Per gradient"]
    yield "breadth", table(["ESS per second", *SEEDS, *gains, "Flagged: DMH, nutpie"], rows)
    count = sum(value is not None for value in ratios[OURS])
    calls = {OURS: "`fit(step=DirectionalMetropolis(model=model))`", WHOLE_RUN: WHOLE_RUN}
    rows = [[calls[sampler], *median_and_least(found)] for sampler, found in ratios.items()]
    yield "headline", table([f"Over nutpie, on {count} Bambi models", "Median", "Least"], rows)
