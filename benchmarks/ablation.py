"""Turns off each learner and each kind of layer in turn, on the models that it is meant for."""

import contextlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any
from unittest import mock

import measure
import misleading
import prior_models
import shape_models
import synthetic
from bambi_models import BAMBI_MODELS
from gallery_models import GALLERY
from tables import Tables, figure, per_gradient, table, times

import pymc_dmh
from pymc_dmh.adaptation import layering, warmup
from pymc_dmh.layers import growth

SEEDS, LIMIT = 6, 6
# What does not gain this much on any of its models is to be removed.
LEAST_GAIN = 1.1
# It acts in few runs, so no median shows it. Its tests have the runs that are wrong without it.
GUARD = "Restarts"
MODELS = {
    "Logistic": partial(synthetic.glm, "logistic", 30, 3),
    "Puromycin": GALLERY["Puromycin: nonlinear curve"],
    "Cigar": GALLERY["Cigar: synthetic control"],
    "Horseshoe": synthetic.horseshoe,
    "Vague Gamma rates": shape_models.vague_gamma_rates,
    "cbpp": BAMBI_MODELS["cbpp"].build,
    "Item response": partial(synthetic.item_response, True),
    "Kinship": prior_models.kinship,
    "Curve with gaps": misleading.curve_with_gaps,
    "Banana": shape_models.banana,
    "Turned banana": shape_models.turned_banana,
    "Oxygen demand": shape_models.oxygen_demand,
    "Two variances": shape_models.two_variances,
    "Neal's funnel": shape_models.funnel,
    "Separated sum": shape_models.separated_sum,
    "Multivariate t": shape_models.multivariate_t,
    "Change point": synthetic.change_point,
    "Black box": synthetic.black_box,
}


def _without_learner(name: str) -> Any:
    """It still takes up the search's result, and then learns nothing."""
    idle = dict.fromkeys(("observe", "close_window", "finish", "needs_restart"), lambda *_: None)
    return mock.patch.multiple(warmup._LEARNERS[name], **idle)


def _without(module: Any, nothing: Any, *functions: str) -> Callable[[], Any]:
    return partial(mock.patch.multiple, module, **dict.fromkeys(functions, lambda *_: nothing))


def _without_other_axes() -> Any:
    return mock.patch.multiple(growth, _along=lambda *_: (), _turned=lambda *_: iter([()]))


LEARNERS = {
    "mixing": ("Moves for a draw", ["Vague Gamma rates", "Banana"]),
    "steps": ("Steps in logp", ["Change point"]),
    "stretch": ("The stretch", ["Logistic", "Puromycin", "cbpp"]),
    "quadratic": ("Refits of the effects", ["Item response"]),
    "layers": ("All layers", ["Banana", "Neal's funnel"]),
    "metric": ("The metric", ["Horseshoe"]),
    "surrogate": ("The surrogate", ["Black box"]),
    "restart": ("Restarts", ["Curve with gaps"]),
}
PARTS = {label: (partial(_without_learner, k), names) for k, (label, names) in LEARNERS.items()} | {
    "Marginal layers": (_without(growth, (), "_marginals"), ["cbpp", "Separated sum"]),
    "Bends": (_without(growth, (), "_bend"), ["Banana", "Oxygen demand"]),
    "Flares": (_without(growth, (), "_flare"), ["Neal's funnel"]),
    "Linear layers": (_without_other_axes, ["Turned banana"]),
    "Radial layers": (_without(growth, (), "fit_radial"), ["Multivariate t"]),
    "Corners": (_without(growth, None, "fit_corner"), ["Two variances", "Kinship"]),
    "Knees": (_without(layering, (), "knees_for"), ["Cigar"]),
}


def efficiencies(name: str) -> list[float]:
    """The ESS per gradient of each seed, which is 0 for a run that failed or was flagged often."""
    step, found = pymc_dmh.DirectionalMetropolis(model=MODELS[name]()), []
    for seed in range(1, SEEDS + 1):
        found.append(0.0)
        with contextlib.suppress(TimeoutError):
            options = {"max_seconds": LIMIT, "quiet": True, "discard_tuned_samples": False}
            score = measure.score(pymc_dmh.sample(step=step, random_seed=seed, **options), 0)
            found[-1] = 0.0 if score.failed or score.flagged > 2 else per_gradient(score)
    return found


def tables(folder: Path) -> Tables:
    measure.silence_pymc()
    usual, rows, idle = {}, [], []
    for label, (turned_off, names) in PARTS.items():
        pairs = {}
        for name in names:
            usual[name] = usual.get(name) or efficiencies(name)
            with turned_off():
                without = efficiencies(name)
            pairs[name] = median(usual[name]), median(without), without.count(0.0)
            measure.note(f"{label}, {name}: {pairs[name]}")
        name = max(pairs, key=lambda k: pairs[k][0] / (pairs[k][1] + 1e-300))
        on, off, failed = pairs[name]
        gain = times(on / off) if off else "–"
        rows.append([label, name, figure(on, 2), figure(off, 2), gain, f"{failed} of {SEEDS}"])
        idle += [label] * (on < LEAST_GAIN * off and label != GUARD)
    header = [
        "ESS per gradient",
        "Where it gains most",
        "With",
        "Without",
        "Gain",
        "Failed without",
    ]
    yield "ablation", table(header, rows)
    if idle:
        raise measure.CheckFailed(f"These no longer pay: {', '.join(idle)}.")
