"""The default beside `reparameterize=False`, on models of each kind that has effects."""

from functools import partial
from pathlib import Path
from statistics import median

import measure
import synthetic
from bambi_models import BAMBI_MODELS
from measure import OURS, PLAIN, Build
from misleading import MISLEADING
from multilevel_models import MULTILEVEL
from smooth_models import SMOOTHS
from tables import Tables, cell, per_second, ratio, table, times

SEEDS, LIMIT = 3, 20
LEAST_RATIO = 0.7


def _models(folder: Path) -> dict[str, Build]:
    """Those that it could harm, and then one of each kind in a form that suits PyMC already."""
    return dict(MISLEADING) | {
        "sleepstudy": BAMBI_MODELS["sleepstudy"].build,
        "radon_mn": partial(MULTILEVEL["radon_mn"]["non-centred"].model, folder),
        "Nile": SMOOTHS["Nile"]["non-centred"],
        "Item response": partial(synthetic.item_response, False),
        "Horseshoe": synthetic.horseshoe,
    }


def tables(folder: Path) -> Tables:
    rows, harmed = [], []
    for name, build in _models(folder).items():
        ours = measure.seeded_scores(partial(measure.run, build, OURS), SEEDS, None)
        speed = median(0.0 if score.failed else per_second(score) for score in ours)
        limit = measure.limit_for(ours, LIMIT)
        plain = measure.seeded_scores(partial(measure.run, build, PLAIN), SEEDS, limit)
        gain = ratio(ours, plain)
        harmed += [name] * (not speed or (gain is not None and gain < LEAST_RATIO))
        rows.append([name, cell(plain), times(gain)])
        measure.note(", ".join(rows[-1]))
    yield "harm", table(["ESS per second", PLAIN, "The default over that"], rows)
    if harmed:
        raise measure.CheckFailed(f"The change of variables harms {', '.join(harmed)}.")
