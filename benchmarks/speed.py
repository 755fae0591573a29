"""Effective samples per second and per gradient, beside NUTS and other samplers."""

import argparse
import math
import multiprocessing
import os
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import geometric_mean, median
from unittest import mock

import measure
import pymc as pm
import synthetic
from measure import DEFAULT, LOW_RANK, OURS, SAMPLERS, Score, figure, print_table
from posteriors import POSTERIORS

LARGE = "logistic"
GROUPS = {name: posterior.group for name, posterior in POSTERIORS.items()} | {LARGE: "large"}
Rate = Callable[[Score], float]
# By posterior and sampler. A sampler that ran out of time has no scores.
Results = dict[str, dict[str, list[Score]]]


def per_second(score: Score) -> float:
    return score.ess / score.seconds


def per_gradient(score: Score) -> float:
    return score.ess / score.gradients


def builder(name: str, folder: Path) -> Callable[[], pm.Model]:
    if name == LARGE:
        return partial(synthetic.logistic_regression, 20_000, 50)
    return partial(POSTERIORS[name].model, folder)


def warm_scores(
    build: Callable[[], pm.Model], sampler: str, seeds: int, limit: float
) -> list[Score]:
    measure.in_new_process(measure.run, build, sampler, 0, draws=10, tune=10)
    try:
        return [
            measure.in_new_process(measure.run, build, sampler, seed, limit=limit)
            for seed in range(1, seeds + 1)
        ]
    except TimeoutError:
        return []


def cold_seconds(build: Callable[[], pm.Model], sampler: str) -> float:
    """The whole call with empty caches, as on the first run after installing."""
    with tempfile.TemporaryDirectory() as folder:
        flags = f"{os.environ.get('PYTENSOR_FLAGS', '')},base_compiledir={folder}"
        with (
            mock.patch.dict(os.environ, PYTENSOR_FLAGS=flags, NUMBA_CACHE_DIR=folder),
            ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        ):
            method = multiprocessing.get_start_method()
            return pool.submit(_run_cold, build, sampler, method).result()


def _run_cold(build: Callable[[], pm.Model], sampler: str, start_method: str) -> float:
    # Spawning was only for the new caches. The chains start as they would in a user's script.
    multiprocessing.set_start_method(start_method, force=True)
    measure.require_nutpie()
    return measure.run(build, sampler, 1).seconds


def mostly_failed(scores: list[Score]) -> bool:
    return 2 * sum(score.failed for score in scores) > len(scores)


def cell(scores: list[Score], rate: Rate) -> str:
    if not scores:
        return "timed out"
    text = figure(median(map(rate, scores)))
    if mostly_failed(scores):
        return "failed" if text == "–" else f"failed ({text})"
    return text + "*" * sum(score.failed for score in scores)


def ratios(results: Results, group: str, peer: str, rate: Rate) -> list[float]:
    """A failed run of ours counts as next to nothing, and a peer's at its face value."""
    return [
        median(1e-9 if score.failed else rate(score) for score in row[OURS])
        / median(map(rate, row[peer]))
        for name, row in results.items()
        if GROUPS[name] == group and OURS in row and peer in row
    ]


def report(results: Results, samplers: list[str]) -> None:
    for title, rate in (("ESS per second", per_second), ("ESS per gradient", per_gradient)):
        rows = [[name, *(cell(row[s], rate) for s in samplers)] for name, row in results.items()]
        print_table([title, *samplers], rows)
    print(f"failed: most runs had R-hat over {measure.MAX_RHAT}. *: one run had.\n")
    rows = []
    for group in dict.fromkeys(GROUPS.values()):
        for peer in (DEFAULT, LOW_RANK):
            found = [ratios(results, group, peer, rate) for rate in (per_second, per_gradient)]
            if all(found):
                means = [f"{geometric_mean(r):.1f}× (least {min(r):.1f}×)" for r in found]
                rows.append([f"{group}, over {peer}", *means])
    print_table(["DMH, geometric mean", "ESS per second", "ESS per gradient"], rows)


def plot(results: Results, samplers: list[str], path: Path) -> None:
    from matplotlib.figure import Figure

    ax = Figure(figsize=(8, 1.4 + 0.36 * len(results)), layout="constrained").subplots()
    for sampler, marker in zip(samplers, "osD^vx", strict=False):
        rates = [
            median(map(per_second, scores)) if scores and not mostly_failed(scores) else math.nan
            for scores in (row[sampler] for row in results.values())
        ]
        if not all(map(math.isnan, rates)):
            size = 9 if sampler == OURS else 5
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
    parser.add_argument("--quick", action="store_true", help="3 posteriors, 3 samplers, 1 seed")
    parser.add_argument("--posteriors", nargs="+", choices=list(GROUPS))
    parser.add_argument("--samplers", nargs="+", choices=list(SAMPLERS))
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--limit", type=float, default=60, help="seconds for PyMC's own samplers")
    parser.add_argument("--plot", type=Path, default=Path("output/speed.png"))
    args = parser.parse_args()
    measure.require_nutpie()
    names = args.posteriors or (["kidiq", "mesquite", "eight_schools"] if args.quick else [*GROUPS])
    samplers = args.samplers or list(SAMPLERS)[: 3 if args.quick else None]
    seeds = args.seeds or (1 if args.quick else 3)

    results: Results = {name: {} for name in names}
    for name in names:
        for sampler in samplers:
            scores = warm_scores(builder(name, args.folder), sampler, seeds, args.limit)
            results[name][sampler] = scores
            runs = [f"ESS {s.ess:.0f} in {s.seconds:.1f} s, R-hat {s.rhat:.3f}" for s in scores]
            print(f"{name}, {sampler}: {'; '.join(runs) or 'timed out'}", file=sys.stderr)
    report(results, samplers)
    plot(results, samplers, args.plot)
    if not args.quick:
        first = names[0]
        rows = [
            [
                sampler,
                figure(cold_seconds(builder(first, args.folder), sampler)),
                figure(median(score.seconds for score in results[first][sampler])),
            ]
            for sampler in samplers
            if sampler in (OURS, DEFAULT, LOW_RANK)
        ]
        print_table([f"Seconds on {first}", "Empty caches", "Warm caches"], rows)


if __name__ == "__main__":
    main()
