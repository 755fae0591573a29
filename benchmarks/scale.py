"""Time, memory and convergence with up to 10,000 parameters, and the cost of long traces."""

import argparse
import resource
import sys
import timeit
from functools import partial

import measure
import numpy as np
import synthetic
from measure import DEFAULT, OURS, WHOLE_RUN, figure, print_table

from pymc_dmh import iact, msjd, multi_ess


def one_chain_of_normals(size: int, **kwargs: int) -> tuple[float, float, float, float]:
    """Seconds, peak GiB, least ESS, and the largest relative error of a standard deviation."""
    model = synthetic.independent_normals(size)
    idata, seconds = measure.timed_sample(
        model, OURS, 1, chains=1, discard_tuned_samples=True, **kwargs
    )
    # In bytes on macOS, and in KiB elsewhere.
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30
    draws = measure.as_matrix(idata, model)
    error = np.abs(draws.std(axis=1) / synthetic.normal_scales(size) - 1).max()
    return seconds, peak, measure.least_ess(draws), error


def report_normals(sizes: list[int]) -> None:
    rows = []
    for size in sizes:
        measure.in_new_process(one_chain_of_normals, size, draws=10, tune=10)
        *found, error = measure.in_new_process(one_chain_of_normals, size)
        rows.append([f"{size:,}", *map(figure, found), f"{error:.0%}"])
    print_table(["Independent normals", "Seconds", "Peak GiB", "ESS", "Worst error of an sd"], rows)


def report_models(coefficients: int, groups: int, limit: float) -> None:
    builders = {
        f"Logistic, {5 * coefficients:,} × {coefficients}": partial(
            synthetic.logistic_regression, 5 * coefficients, coefficients
        ),
        f"Hierarchy, {groups:,} groups": partial(synthetic.hierarchy, groups),
    }
    rows = []
    for name, build in builders.items():
        for sampler in (OURS, WHOLE_RUN, DEFAULT):
            row = [name, sampler, "timed out", f"over {limit:g}", "", "", ""]
            for s in measure.warm_scores(name, build, sampler, 1, limit):
                found = (s.seconds, s.ess, s.ess / s.seconds, s.ess / s.gradients)
                row[2:] = [f"{s.rhat:.3f}", *map(figure, found)]
            rows.append(row)
    header = ["Model", "Sampler", "R-hat", "Seconds", "ESS", "ESS per second", "ESS per gradient"]
    print_table(header, rows)


def report_diagnostics() -> None:
    """On random walks, whose autocorrelation never dies out."""
    walks = np.random.default_rng(0).normal(size=(4, 10_000, 50)).cumsum(axis=1)
    rows = []
    for function in (iact, msjd, multi_ess):
        usual, long = (
            min(timeit.repeat(partial(function, walks[:, :draws]), number=1, repeat=5))
            for draws in (1000, 10_000)
        )
        rows.append([function.__name__, figure(usual), figure(long), f"{long / usual:.0f}×"])
    print_table(["Seconds, 4 chains of 50 parameters", "1,000 draws", "10,000", "Ratio"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--normals", type=int, nargs="+", default=[1000, 10_000])
    parser.add_argument("--coefficients", type=int, default=500)
    parser.add_argument("--groups", type=int, default=1000)
    parser.add_argument("--limit", type=float, default=100, help="seconds for a peer's run")
    args = parser.parse_args()
    measure.require_nutpie()
    report_normals(args.normals)
    report_models(args.coefficients, args.groups, args.limit)
    report_diagnostics()


if __name__ == "__main__":
    main()
