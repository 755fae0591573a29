"""Smooths and time series in both forms, beside nutpie, and a random walk of growing length."""

import argparse
import itertools
import resource
import sys
from statistics import median

import measure
import numpy as np
import pymc as pm
from measure import DEFAULT, OURS, WHOLE_RUN, Score, figure, per_gradient, per_second, print_table
from smooth_models import FORMS, SMOOTHS, walk

from pymc_dmh import DirectionalMetropolis

# A peer's run with less than this gives no ratio.
LEAST_ESS = 100


def compared(name: str, form: str, ours: list[Score], theirs: list[Score]) -> list[str]:
    health = f"{max(s.rhat for s in ours):.3f}", str(sum(s.flagged for s in ours))
    rates = figure(min(map(per_gradient, ours))), figure(speed := median(map(per_second, ours)))
    if not theirs:
        return [f"{name}, {form}", *health, *rates, "timed out", "", "", "–"]
    best = max(theirs, key=per_second)
    ratio = f"{figure(speed / per_second(best))}×" if best.ess >= LEAST_ESS else "–"
    peer = figure(best.ess), f"{best.rhat:.2f}, {best.flagged}", figure(per_second(best))
    return [f"{name}, {form}", *health, *rates, *peer, ratio]


def long_walk(form: str, length: int) -> list[str]:
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        y = rng.normal(np.cumsum(rng.normal(0, 0.1, length)), 0.5)
        pm.Normal("y", walk(form, pm.HalfNormal("tau"), length), pm.HalfNormal("sigma"), observed=y)
        # Compiled outside the timing.
        step = DirectionalMetropolis()
    run = {"step": step, "chains": 1, "tune": 80, "draws": 20, "var_names": ["tau", "sigma"]}
    idata, seconds = measure.timed_sample(model, WHOLE_RUN, 1, **run)
    evaluations = int(
        idata.sample_stats["n_steps"].sum() + idata.warmup_sample_stats["n_steps"].sum()
    )
    moves = int(idata.sample_stats["n_moves"].max())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    cost = 1e9 * seconds / evaluations / length
    return [f"{length:,}, {form}", *map(figure, (seconds, evaluations, cost, peak, moves))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="*", choices=list(SMOOTHS), default=list(SMOOTHS))
    parser.add_argument("--lengths", nargs="*", type=int, default=[10_000, 100_000])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--limit", type=float, default=60, help="seconds for a peer's run")
    args = parser.parse_args()
    measure.require_nutpie()
    rows = []
    for name in args.models:
        for form, build in SMOOTHS[name].items():
            ours = measure.warm_scores(f"{name}, {form}", build, OURS, args.seeds, args.limit)
            theirs = measure.warm_scores(f"{name}, {form}", build, DEFAULT, 1, args.limit)
            rows.append(compared(name, form, ours, theirs))
    ours = ["Worst R-hat", "Flagged", "Least ESS per gradient", "ESS per second"]
    peer = ["nutpie: ESS", "R-hat, flagged", "ESS per second"]
    print_table(["Model", *ours, *peer, "Ratio"], rows)
    rows = []
    for form, length in itertools.product(FORMS, args.lengths):
        rows.append(measure.in_new_process(long_walk, form, length))
        print(*rows[-1], file=sys.stderr, flush=True)
    costs = ["Seconds", "Evaluations", "ns a step and evaluation", "Peak GiB", "Moves a draw"]
    print_table(["Steps", *costs], rows)


if __name__ == "__main__":
    main()
