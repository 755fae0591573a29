"""Ridges, funnels and heavy tails that nothing recognises, beside nutpie."""

from pathlib import Path
from statistics import median

import caches
import measure
import shape_models as models
from measure import DEFAULT, OURS
from priors import MOST_FLAGGED, first_calls
from tables import Tables, cell, figure, flagged, per_gradient, ratio, table, times

SEEDS, LIMIT, LEAST_RATIO = (1, 2, 3, 4), 30, 5
# Each with its floor for the ESS per gradient.
CASES = {
    "Banana": (models.banana, 0.02),
    "Oxygen demand": (models.oxygen_demand, 0.04),
    "Mediation": (models.mediation, 0.02),
    "Two variances": (models.two_variances, 0.04),
    "Neal's funnel": (models.funnel, 0.02),
    "Eight schools in a Potential": (models.schools_by_hand, 0.02),
    "All treated recover": (models.all_treated_recover, 0.02),
    "Three Cauchys": (models.three_cauchys, 0.02),
    "An idle coefficient": (models.idle_coefficient, 0.02),
    "Vague Gamma rates": (models.vague_gamma_rates, 0.005),
}


def tables(folder: Path) -> Tables:
    builds, rows, short = {name: build for name, (build, _) in CASES.items()}, [], []
    scores = caches.on_a_used_machine(first_calls, [OURS, DEFAULT], builds, SEEDS, LIMIT)
    for name, (ours, theirs) in scores.items():
        gain, efficiency = ratio(ours, theirs), median(map(per_gradient, ours))
        rhat = max(score.rhat for score in ours)
        health = [figure(efficiency, 2), f"{rhat:.3f}", f"{flagged(ours)}, {flagged(theirs)}"]
        rows.append([name, cell(ours), cell(theirs), times(gain), *health])
        is_stuck = any(score.failed or score.flagged > MOST_FLAGGED for score in ours)
        is_slow = efficiency < CASES[name][1] or (gain is not None and gain < LEAST_RATIO)
        short += [name] * (is_stuck or is_slow)
    health = ["DMH's ESS per gradient", "Its worst R-hat", "Flagged: DMH, nutpie"]
    yield "layers", table(["ESS per second", OURS, DEFAULT, "Ratio", *health], rows)
    if short:
        raise measure.CheckFailed(f"{', '.join(short)} fell short.")
