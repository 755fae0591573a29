"""Models that are far from Gaussian even after the change of variables, or where it is costly."""

from functools import partial
from pathlib import Path

import measure
import synthetic
from measure import DEFAULT, OURS, PLAIN
from multilevel_models import BYM2
from tables import Tables, cell, flagged, ratio, table, times

LIMIT = 90


def tables(folder: Path) -> Tables:
    # The tail of one scale makes the ESS of item response erratic.
    often, once = {OURS: 3, PLAIN: 3, DEFAULT: 1}, {OURS: 1, DEFAULT: 1}
    runs = {
        "Item response, centred": (partial(synthetic.item_response, True), often),
        "Item response, non-centred": (partial(synthetic.item_response, False), often),
        "BYM2": (partial(BYM2.model, folder), once),
        "Banana": (synthetic.banana, once),
        "Horseshoe": (synthetic.horseshoe, once),
    }
    rows = []
    for name, (build, seeds) in runs.items():
        scores = measure.warm_scores(name, build, seeds, LIMIT)
        ours, theirs = scores[OURS], scores[DEFAULT]
        speeds = (cell(scores[sampler]) if sampler in seeds else "" for sampler in often)
        flags = f"{flagged(ours)}, {flagged(theirs)}"
        rows.append([name, *speeds, times(ratio(ours, theirs)), flags])
    yield "hard", table(["ESS per second", *often, "DMH over nutpie", "Flagged: DMH, nutpie"], rows)
