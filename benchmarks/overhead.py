"""The sampler's own work on large models with cheap gradients, and the time to compile a `scan`."""

import argparse
import time
from functools import partial
from pathlib import Path

import measure
import numpy as np
import pymc as pm
import synthetic
from measure import DEFAULT, OURS, figure, print_table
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
    chain = step._chain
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a clone of posteriordb")
    parser.add_argument("--compile", action="store_true", help="time the `scan` instead")
    args = parser.parse_args()
    measure.require_nutpie()
    measure.silence_pymc()
    if args.compile:
        rows = [
            [
                s,
                figure(
                    measure.cold_seconds(
                        synthetic.hidden_markov,
                        s,
                        after=partial(synthetic.glm, "normal", 9, 2),
                        draws=10,
                        tune=10,
                    )
                ),
            ]
            for s in (OURS, DEFAULT)
        ]
        print_table(["A new hidden Markov model", "Seconds"], rows)
        return
    models = {
        "radon_all, non-centred": MULTILEVEL["radon_all"]["non-centred"].model(args.folder),
        "BYM2": BYM2.model(args.folder),
        "1,000 groups": synthetic.hierarchy(1000),
    }
    rows = [
        [name, str(on), *first_draws(model, on)]
        for name, model in models.items()
        for on in (False, True)
    ]
    header = [
        "Model",
        "`reparameterize`",
        "Evaluations",
        "Seconds",
        "µs: bare gradient",
        "evaluation",
        "move",
    ]
    print_table([*header, "Evaluation / bare", "Move / bare"], rows)


if __name__ == "__main__":
    main()
