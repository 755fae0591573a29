"""Effective samples per second and per gradient, beside NUTS and other samplers."""

import argparse
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import measure
import pymc as pm
import synthetic
from measure import (
    DEFAULT,
    LOW_RANK,
    OURS,
    SAMPLERS,
    WHOLE_RUN,
    Score,
    cell,
    figure,
    per_gradient,
    per_second,
    print_table,
)
from posteriors import POSTERIORS

SIMULATED = {
    "logistic": ("large", partial(synthetic.logistic_regression, 20_000, 50)),
    "banana": ("hard", synthetic.banana),
    "horseshoe": ("hard", synthetic.horseshoe),
    "item_response": ("hard", synthetic.item_response),
}
GROUPS = {name: p.group for name, p in POSTERIORS.items()} | {k: v[0] for k, v in SIMULATED.items()}
USUAL_SAMPLERS = [OURS, WHOLE_RUN, DEFAULT, LOW_RANK]
# By posterior and sampler. A sampler that ran out of time has no scores.
Results = dict[str, dict[str, list[Score]]]


def builder(name: str, folder: Path) -> Callable[[], pm.Model]:
    return SIMULATED[name][1] if name in SIMULATED else partial(POSTERIORS[name].model, folder)


def mostly_failed(scores: list[Score]) -> bool:
    return 2 * sum(score.failed for score in scores) > len(scores)


def report(results: Results, samplers: list[str]) -> None:
    for title, rate in (("ESS per second", per_second), ("ESS per gradient", per_gradient)):
        rows = [[name, *(cell(row[s], rate) for s in samplers)] for name, row in results.items()]
        print_table([title, *samplers], rows)
    print(f"failed: every run had R-hat over {measure.MAX_RHAT}. *: one run had.\n")
    rows = []
    columns = [(OURS, per_second), (WHOLE_RUN, per_second), (OURS, per_gradient)]
    for group in dict.fromkeys(GROUPS[name] for name in results):
        members = [row for name, row in results.items() if GROUPS[name] == group]
        for peer in (DEFAULT, LOW_RANK) if set(USUAL_SAMPLERS) <= set(samplers) else ():
            found = [
                measure.summarised([measure.ratio(row[ours], row[peer], rate) for row in members])
                for ours, rate in columns
            ]
            # A sampler that timed out had one run.
            passed = [not s.failed for row in members for s in row[peer]]
            passed += [False for row in members if not row[peer]]
            rows.append(
                [f"{group}, over {peer}", *found, f"{passed.count(False)} of {len(passed)}"]
            )
    header = ["Mean / median / least", f"{OURS}, per second", f"{WHOLE_RUN}, per second"]
    print_table([*header, "Per gradient", "Peer's runs that failed"], rows)


def plot(results: Results, samplers: list[str], path: Path) -> None:
    from matplotlib.figure import Figure

    ax = Figure(figsize=(8, 1.4 + 0.36 * len(results)), layout="constrained").subplots()
    for sampler, marker in zip(samplers, "oPsD^vx", strict=False):
        rates = [
            median(map(per_second, scores)) if scores and not mostly_failed(scores) else math.nan
            for scores in (row[sampler] for row in results.values())
        ]
        if not all(map(math.isnan, rates)):
            size = 8 if sampler in (OURS, WHOLE_RUN) else 5
            ax.plot(rates, range(len(results)), marker, markersize=size, label=sampler)
    ax.set_yticks(range(len(results)), list(results))
    ax.invert_yaxis()
    ax.set_xscale("log")
    ax.set_xlabel("effective samples per second, whole call (no mark: failed R-hat or timed out)")
    ax.grid(alpha=0.3)
    ax.figure.legend(loc="outside upper center", ncols=len(samplers), frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    ax.figure.savefig(path, dpi=110)
    print(f"Wrote {path}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a clone of posteriordb")
    parser.add_argument("--quick", action="store_true", help="3 posteriors and 1 seed")
    parser.add_argument("--posteriors", nargs="+", choices=list(GROUPS))
    parser.add_argument("--samplers", nargs="+", choices=list(SAMPLERS))
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--limit", type=float, default=60, help="seconds for a peer's run")
    parser.add_argument("--plot", type=Path, default=Path("output/speed.png"))
    args = parser.parse_args()
    measure.require_nutpie()
    names = args.posteriors or (["kidiq", "mesquite", "eight_schools"] if args.quick else [*GROUPS])
    samplers = args.samplers or USUAL_SAMPLERS
    seeds = args.seeds or (1 if args.quick else 3)

    results: Results = {name: {} for name in names}
    for name in names:
        for sampler in samplers:
            build = builder(name, args.folder)
            results[name][sampler] = measure.warm_scores(name, build, sampler, seeds, args.limit)
    report(results, samplers)
    plot(results, samplers, args.plot)
    if not args.quick:
        first = names[0]
        rows = [
            [
                sampler,
                figure(measure.cold_seconds(builder(first, args.folder), sampler)),
                figure(median(score.seconds for score in results[first][sampler])),
            ]
            for sampler in samplers
            if sampler in (OURS, DEFAULT)
        ]
        print_table([f"Seconds on {first}", "Empty caches", "Warm caches"], rows)


if __name__ == "__main__":
    main()
