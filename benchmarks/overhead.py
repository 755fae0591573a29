"""The sampler's own work on large models with cheap gradients, and the time to compile a `scan`."""

import argparse
import time
from functools import partial
from pathlib import Path

import measure
import numpy as np
import pymc as pm
import synthetic
from measure import DEFAULT, OURS, WHOLE_RUN, figure, print_table
from multilevel_models import BYM2, MULTILEVEL

from pymc_dmh import DirectionalMetropolis

DRAWS = 330


def first_draws(model: pm.Model, reparameterize: bool) -> list[str]:
    """Through `step.step`, with the search for a start and all tuning."""
    step = DirectionalMetropolis(model=model, reparameterize=reparameterize)
    start = model.initial_point()
    gradient = measure.bare_gradient(model, start)
    # The first run loads code.
    for draws in (11, DRAWS):
        step.set_rng(np.random.default_rng(1))
        point, evaluations, began = start, 0, time.perf_counter()
        for _ in range(draws):
            point, (stats,) = step.step(point)
            evaluations += stats["n_steps"]
        seconds = time.perf_counter() - began
    chain = step._sampler._chain
    move, bare = measure.least_seconds(
        partial(chain.walker.move, chain.adapter.kernel, chain.adapter.metric, 100), gradient
    )
    each = seconds / evaluations
    times = [figure(1e6 * value) for value in (bare, each, move / 100)]
    return [
        f"{evaluations:,}",
        figure(seconds),
        *times,
        f"{each / bare:.1f}×",
        f"{move / 100 / bare:.1f}×",
    ]


def report_first_draws(models: dict[str, pm.Model]) -> None:
    rows = [
        [name, str(on), *first_draws(model, on)]
        for name, model in models.items()
        for on in (False, True)
    ]
    header = ["Model", "`reparameterize`", "Evaluations", "Seconds", "µs: bare gradient"]
    print_table([*header, "evaluation", "move", "Evaluation / bare", "Move / bare"], rows)


def report_tuning(models: dict[str, pm.Model]) -> None:
    rows = []
    for name, model in models.items():
        idata, _ = measure.timed_sample(model, WHOLE_RUN, 1)
        tuning, kept = (
            int(stats["n_steps"].sum()) for stats in (idata.warmup_sample_stats, idata.sample_stats)
        )
        moves = ", ".join(map(str, idata.sample_stats["n_moves"].values[:, 0]))
        rows.append([name, f"{(tuning + kept) // 4:,}", f"{tuning / (tuning + kept):.0%}", moves])
    print_table(["A default run", "Evaluations a chain", "In tuning", "Moves a draw"], rows)


def report_compiling() -> None:
    """After another model, so that neither sampler pays for what it compiles only once."""
    short = {"after": partial(synthetic.glm, "normal", 9, 2), "draws": 10, "tune": 10}
    rows = [
        [sampler, figure(measure.cold_seconds(synthetic.hidden_markov, sampler, **short))]
        for sampler in (OURS, DEFAULT)
    ]
    print_table(["A new hidden Markov model", "Seconds"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a clone of posteriordb")
    args = parser.parse_args()
    measure.require_nutpie()
    measure.silence_pymc()
    models = {
        "radon_all, non-centred": MULTILEVEL["radon_all"]["non-centred"].model(args.folder),
        "1,000 groups": synthetic.hierarchy(1000),
    }
    report_first_draws(models | {"BYM2": BYM2.model(args.folder)})
    report_tuning(models | {"A centred hierarchy, far off": synthetic.far_hierarchy()})
    report_compiling()


if __name__ == "__main__":
    main()
