"""Pooled GLMs with raw predictors, beside nutpie with each of its metrics."""

from functools import partial
from pathlib import Path

import measure
from measure import DEFAULT, LOW_RANK, OURS, PEERS, WHOLE_RUN
from posteriors import POSTERIORS
from tables import Tables, cell, figure, median_and_least, per_gradient, ratio, table

SEEDS = {OURS: 1, WHOLE_RUN: 1, DEFAULT: 1, LOW_RANK: 1}
LIMIT = 30


def tables(folder: Path) -> Tables:
    found = {
        name: measure.warm_scores(name, partial(posterior.model, folder), SEEDS, LIMIT)
        for name, posterior in POSTERIORS.items()
        if posterior.group == "GLM"
    }
    rows = [
        [name, *map(cell, scores.values()), figure(per_gradient(scores[OURS][0]), 2)]
        for name, scores in found.items()
    ]
    yield "glms", table(["ESS per second", *SEEDS, "DMH's ESS per gradient"], rows)
    rows = [
        [
            peer,
            *(
                ", ".join(median_and_least(ratio(s[ours], s[peer]) for s in found.values()))
                for ours in (OURS, WHOLE_RUN)
            ),
        ]
        for peer in PEERS
    ]
    yield "glm-ratios", table(["Median and least ratio, over", OURS, WHOLE_RUN], rows)
