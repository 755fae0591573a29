"""Many fits of one small model to new data, beside nutpie's `with_data`."""

import time
from pathlib import Path
from statistics import median

import measure
import numpy as np
import nutpie
import psutil
import pymc as pm
from tables import Tables, figure, table, times

import pymc_dmh

ROWS, PREDICTORS = 500, 5
TIMED, WATCHED = 10, 200


def new_data(rng: np.random.Generator) -> dict[str, np.ndarray]:
    design = rng.normal(size=(ROWS, PREDICTORS))
    return {"x": design, "seen": (rng.logistic(size=ROWS) < design.mean(axis=1)).astype(float)}


def logistic_model(rng: np.random.Generator) -> pm.Model:
    with pm.Model() as model:
        x, seen = (pm.Data(name, values) for name, values in new_data(rng).items())
        pm.Bernoulli("y", logit_p=x @ pm.Normal("beta", 0, 2, shape=PREDICTORS), observed=seen)
    return model


def tables(folder: Path) -> Tables:
    rng = np.random.default_rng(0)
    model = logistic_model(rng)
    step, compiled = pymc_dmh.DirectionalMetropolis(model=model), nutpie.compile_pymc_model(model)

    def ours(data: dict[str, np.ndarray], seed: int) -> object:
        pm.set_data(data, model=model)
        return pymc_dmh.sample(step=step, cores=2, random_seed=seed, progressbar=False)

    def theirs(data: dict[str, np.ndarray], seed: int) -> object:
        refitted = compiled.with_data(**data)
        return nutpie.sample(refitted, chains=4, cores=2, seed=seed, progress_bar=False)

    samplers = {"`pymc_dmh.sample`": ours, "nutpie": theirs}
    found = {name: [] for name in samplers}
    for seed in range(TIMED + 1):
        data = new_data(rng)
        for name, refit in samplers.items():
            began = time.perf_counter()
            idata = refit(data, seed)
            seconds = time.perf_counter() - began
            ess = measure.least_ess(measure.as_matrix(idata))
            # The first fit loads code.
            found[name] += [(seconds, ess, ess / seconds)] * (seed > 0)
    medians = {name: [*map(median, zip(*runs, strict=True))] for name, runs in found.items()}
    rows = [
        [name, *map(figure, row), times(row[2] / medians["nutpie"][2])]
        for name, row in medians.items()
    ]
    yield "refit", table(["A refit", "Seconds", "ESS", "ESS per second", "Over nutpie"], rows)

    sizes = []
    for seed in range(WATCHED):
        ours(new_data(rng), seed)
        sizes.append(psutil.Process().memory_info().rss / 2**20)
    marks = [WATCHED // 4, WATCHED // 2, WATCHED]
    held = ["MiB held", *(f"{sizes[k - 1]:.0f}" for k in marks)]
    yield "refit-memory", table(["After refit", *map(str, marks)], [held])
