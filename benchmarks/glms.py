"""Pooled GLMs with raw predictors, beside nutpie with the metric that suits them."""

from functools import partial
from pathlib import Path

import measure
from measure import LOW_RANK, OURS
from posteriors import POSTERIORS
from tables import Tables, cell, figure, per_gradient, ratio, table, times

SEEDS = {OURS: 1, LOW_RANK: 1}
LIMIT = 30
NAMES = ("kidiq", "nes2000", "diamonds", "wells")


def tables(folder: Path) -> Tables:
    found = {
        name: measure.warm_scores(name, partial(posterior.model, folder), SEEDS, LIMIT)
        for name, posterior in POSTERIORS.items()
        if name in NAMES
    }
    rows = []
    for name, scores in found.items():
        gain, efficiency = ratio(scores[OURS], scores[LOW_RANK]), per_gradient(scores[OURS][0])
        rows.append([name, *map(cell, scores.values()), times(gain), figure(efficiency, 2)])
    header = ["ESS per second", *SEEDS, "DMH over that", "DMH's ESS per gradient"]
    yield "glms", table(header, rows)
