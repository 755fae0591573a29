"""From a model's definition to its draws, beside stanli: a Stan that compiles nothing."""

import math
import time
from pathlib import Path
from statistics import median

import measure
import stanli
from measure import Score
from multilevel_models import MULTILEVEL
from posteriors import POSTERIORS, Posterior
from stan_programs import STAN_PROGRAMS
from tables import Tables, cell, figure, median_and_least, ratio, table, times

import pymc_dmh

SEEDS = (1, 2, 3)


def _posterior(name: str) -> Posterior:
    return MULTILEVEL[name]["non-centred"] if name in MULTILEVEL else POSTERIORS[name]


def _ours(name: str, folder: Path, seed: int) -> Score:
    posterior = _posterior(name)
    data, began = posterior.data(folder), time.perf_counter()
    model = posterior.model_of(data)
    idata = pymc_dmh.sample(model=model, cores=2, random_seed=seed, quiet=True)
    return measure.score(idata, time.perf_counter() - began)


def _theirs(name: str, folder: Path, seed: int) -> Score:
    program = STAN_PROGRAMS[name]
    data, began = program.data(_posterior(name).data(folder)), time.perf_counter()
    fit = stanli.Model(stan_code=program.code, data=data).sample(
        seed=seed, parallel_chains=2, refresh=0
    )
    seconds = time.perf_counter() - began
    flagged = int(sum(fit.divergences))
    return Score(seconds, *measure.ess_and_worst_rhat(fit.draws()), math.nan, flagged, {})


def tables(folder: Path) -> Tables:
    rows, ratios = [], []
    for name in STAN_PROGRAMS:
        # This compiles any of our own code that is not yet cached.
        measure.in_new_process(_ours, name, folder, 0)
        ours, theirs = (
            [measure.in_new_process(run, name, folder, seed) for seed in SEEDS]
            for run in (_ours, _theirs)
        )
        ratios.append(ratio(ours, theirs))
        seconds = (figure(median(s.seconds for s in scores), 2) for scores in (ours, theirs))
        rows.append([name, cell(ours), cell(theirs), times(ratios[-1]), ", ".join(seconds)])
    rows.append(["Median and least", "", "", ", ".join(median_and_least(ratios)), ""])
    header = ["ESS per second", measure.WHOLE_RUN, "stanli", "Ratio", "Seconds of each"]
    yield "stan", table(header, rows)
