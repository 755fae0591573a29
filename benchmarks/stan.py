"""From a model's definition to its draws, beside stanli: a Stan that compiles nothing."""

import math
import time
from functools import partial
from pathlib import Path
from statistics import median

import caches
import measure
import stanli
from measure import Score
from multilevel_models import BYM2, MULTILEVEL
from odes import LYNX_HARE
from posteriors import POSTERIORS
from stan_programs import COSTLY_PROGRAMS, SMALL_PROGRAMS
from tables import Tables, cell, figure, flagged, median_and_least, ratio, table, times

import pymc_dmh

SEEDS, LIMIT = 3, 30
PROGRAMS = SMALL_PROGRAMS | COSTLY_PROGRAMS
_POSTERIORS = POSTERIORS | {name: forms["non-centred"] for name, forms in MULTILEVEL.items()}
_POSTERIORS |= {"BYM2": BYM2, "Lynx and hare": LYNX_HARE}


def _ours(name: str, folder: Path, seed: int) -> Score:
    posterior = _POSTERIORS[name]
    data, began = posterior.data(folder), time.perf_counter()
    model = posterior.model_of(data)
    idata = pymc_dmh.sample(model=model, cores=2, random_seed=seed, quiet=True)
    return measure.score(idata, time.perf_counter() - began)


def _theirs(name: str, folder: Path, seed: int) -> Score:
    program = PROGRAMS[name]
    data, began = program.data(_POSTERIORS[name].data(folder)), time.perf_counter()
    fit = stanli.Model(stan_code=program.code, data=data, fast_math=True).sample(
        seed=seed, parallel_chains=2, refresh=0
    )
    seconds = time.perf_counter() - began
    diverged = int(sum(fit.divergences))
    return Score(seconds, *measure.ess_and_worst_rhat(fit.draws()), math.nan, diverged, {})


def _compare(name: str, folder: Path) -> tuple[list[str], float | None]:
    """A row of the table, and its ratio."""
    ours = measure.seeded_scores(partial(_ours, name, folder), SEEDS, None)
    limit = measure.limit_for(ours, LIMIT)
    theirs = measure.seeded_scores(partial(_theirs, name, folder), SEEDS, limit)
    measure.note_scores(name, measure.WHOLE_RUN, ours)
    measure.note_scores(name, "stanli", theirs)
    seconds = (
        figure(median(score.seconds for score in scores), 2) if scores else f"over {limit:.0f}"
        for scores in (ours, theirs)
    )
    gain, flags = ratio(ours, theirs), f"{flagged(ours)}, {flagged(theirs)}"
    return [name, cell(ours), cell(theirs), times(gain), ", ".join(seconds), flags], gain


def tables(folder: Path) -> Tables:
    measure.in_new_process(caches.compile_our_kernels)
    header = ["ESS per second", measure.WHOLE_RUN, "stanli", "Ratio", "Seconds of each", "Flagged"]
    rows, ratios = zip(*(_compare(name, folder) for name in SMALL_PROGRAMS), strict=True)
    summary = ["Median and least", "", "", ", ".join(median_and_least(ratios)), "", ""]
    yield "stan", table(header, [*rows, summary])
    yield "stan-costly", table(header, [_compare(name, folder)[0] for name in COSTLY_PROGRAMS])
