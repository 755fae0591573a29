"""Time and memory as a model grows tenfold."""

from functools import partial
from pathlib import Path

import measure
import synthetic
from measure import WHOLE_RUN, Build
from tables import Tables, figure, table

import pymc_dmh

# By name: a model of a given size, the smaller size, and the draws for tuning and for keeping.
MODELS = {
    "Logistic, groups of 10 rows": (synthetic.logistic_groups, 3_000, 300),
    "Logistic, rows of 20 predictors": (
        partial(synthetic.glm, "logistic", predictors=20),
        100_000,
        300,
    ),
    "Random walk, steps": (synthetic.noisy_walk, 10_000, 100),
}


def _compile(build: Build) -> None:
    pymc_dmh.DirectionalMetropolis(model=build())


def one_chain(build: Build, draws: int) -> tuple[float, ...]:
    run = {"chains": 1, "draws": draws, "tune": draws, "compute_convergence_checks": False}
    idata, seconds = measure.timed_sample(build(), WHOLE_RUN, 1, **run)
    peak = measure.peak_gib()
    evaluations = sum(
        int(stats["n_steps"].sum()) for stats in (idata.sample_stats, idata.warmup_sample_stats)
    )
    # The least among many effects would be mostly noise.
    few = [name for name, values in idata.posterior.data_vars.items() if values[0, 0].size <= 20]
    return seconds, evaluations, peak, measure.least_ess(measure.as_matrix(idata, few))


def tables(folder: Path) -> Tables:
    rows = []
    for name, (build, smaller, draws) in MODELS.items():
        measure.warm_caches(partial(build, smaller), [WHOLE_RUN])
        measure.in_new_process(_compile, partial(build, 10 * smaller))
        for size in (smaller, 10 * smaller):
            found = measure.in_new_process(one_chain, partial(build, size), draws)
            rows.append([name, f"{size:,}", f"{draws} + {draws}", *map(figure, found)])
            measure.note(", ".join(rows[-1]))
    costs = ["Seconds", "Evaluations", "Peak GiB", "ESS"]
    yield "scale", table(["One chain", "Size", "Draws", *costs], rows)
