"""Models that are far from Gaussian even after the change of variables, or where it is costly."""

from functools import partial
from pathlib import Path

import measure
import synthetic
from horseshoe_models import HORSESHOES
from measure import CAREFUL, DEFAULT, OURS, Build
from multilevel_models import BYM2
from tables import Tables, cell, figure, flagged, ratio, table, times

LIMIT = 45
COLUMNS = [OURS, DEFAULT, "Ratio", "Seconds of each", "Flagged", "z"]


def _row(name: str, build: Build, peer: str) -> list[str]:
    both = ours, theirs = measure.warm_scores(name, build, {OURS: 1, peer: 1}, LIMIT).values()
    seconds = ", ".join(figure(scores[0].seconds, 2) if scores else "–" for scores in both)
    gain = ratio(ours, theirs)
    gap = "–" if gain is None else f"{measure.largest_z(ours[0], theirs[0]):.1f}"
    return [name, *map(cell, both), times(gain), seconds, ", ".join(map(flagged, both)), gap]


def tables(folder: Path) -> Tables:
    header = ["ESS per second", *COLUMNS]
    yield "horseshoes", table(header, [_row(*model, CAREFUL) for model in HORSESHOES.items()])
    ridge = "A thin ridge", synthetic.banana, CAREFUL
    others = ridge, ("BYM2", partial(BYM2.model, folder), DEFAULT)
    yield "hard", table(header, [_row(*case) for case in others])
