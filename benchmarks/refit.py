"""Many fits of one small model to new data, beside nutpie's `with_data`."""

import argparse
import time
from statistics import median

import measure
import numpy as np
import psutil
import pymc as pm
from measure import figure, print_table

import pymc_dmh

ROWS, PREDICTORS = 500, 5


def new_data(rng: np.random.Generator) -> dict[str, np.ndarray]:
    design = rng.normal(size=(ROWS, PREDICTORS))
    return {"x": design, "seen": (rng.logistic(size=ROWS) < design.mean(axis=1)).astype(float)}


def logistic_model(rng: np.random.Generator) -> pm.Model:
    with pm.Model() as model:
        x, seen = (pm.Data(name, values) for name, values in new_data(rng).items())
        pm.Bernoulli("y", logit_p=x @ pm.Normal("beta", 0, 2, shape=PREDICTORS), observed=seen)
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--refits", type=int, default=20, help="timed, for each sampler")
    parser.add_argument("--long", type=int, default=1000, help="over which memory is watched")
    args = parser.parse_args()
    measure.require_nutpie()
    measure.silence_pymc()
    import nutpie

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
    for seed in range(args.refits + 1):
        data = new_data(rng)
        for name, refit in samplers.items():
            began = time.perf_counter()
            idata = refit(data, seed)
            seconds, ess = (
                time.perf_counter() - began,
                measure.least_ess(measure.as_matrix(idata, model)),
            )
            # The first fit loads code.
            found[name] += [(seconds, ess, ess / seconds)] * (seed > 0)
    medians = {name: [*map(median, zip(*runs, strict=True))] for name, runs in found.items()}
    rows = [
        [name, *map(figure, row), f"{row[2] / medians['nutpie'][2]:.1f}×"]
        for name, row in medians.items()
    ]
    print_table(["A refit", "Seconds", "ESS", "ESS per second", "Over nutpie"], rows)

    sizes = []
    for seed in range(args.long):
        ours(new_data(rng), seed)
        sizes.append(psutil.Process().memory_info().rss / 2**20)
    if sizes:
        marks = [args.long // 10, args.long // 2, args.long]
        print_table(
            ["After refit", *map(str, marks)], [["MiB", *(f"{sizes[k - 1]:.0f}" for k in marks)]]
        )


if __name__ == "__main__":
    main()
