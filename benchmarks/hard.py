"""Models that are far from Gaussian even after the change of variables, or where it is costly."""

from functools import partial
from pathlib import Path

import gallery_models
import measure
import synthetic
from measure import CAREFUL, DEFAULT, OURS
from multilevel_models import BYM2
from tables import Tables, cell, flagged, ratio, table, times

LIMIT = 45


def tables(folder: Path) -> Tables:
    runs = {
        "Horseshoe, on Hitters": (gallery_models.hitters, CAREFUL),
        "Horseshoe, on Pima": (gallery_models.pima, CAREFUL),
        "Banana": (synthetic.banana, CAREFUL),
        "BYM2": (partial(BYM2.model, folder), DEFAULT),
    }
    rows = []
    for name, (build, peer) in runs.items():
        ours, theirs = measure.warm_scores(name, build, {OURS: 1, peer: 1}, LIMIT).values()
        flags = f"{flagged(ours)}, {flagged(theirs)}"
        rows.append([name, peer, cell(ours), cell(theirs), times(ratio(ours, theirs)), flags])
    yield (
        "hard",
        table(["ESS per second", "Peer", OURS, "The peer", "Ratio", "Flagged: DMH, peer"], rows),
    )
