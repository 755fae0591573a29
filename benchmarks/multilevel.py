"""Multilevel models in both forms, beside nutpie on whichever form suits it better."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import measure
import numpy as np
from measure import (
    DEFAULT,
    OURS,
    WHOLE_RUN,
    Score,
    cell,
    figure,
    per_gradient,
    per_second,
    print_table,
)
from multilevel_models import FORMS, MULTILEVEL

# By form.
Runs = dict[str, list[Score]]


def disagreement(runs: Runs) -> float:
    """The largest z between the forms, among the moments of the scales.

    One seed gives both forms nearly the same chains, so unlike seeds are compared.
    """
    first, second = runs.values()
    return max(
        float(
            np.max(
                np.abs(one.moments[name][0] - other.moments[name][0])
                / np.hypot(one.moments[name][1], other.moments[name][1])
            )
        )
        for one, other in zip(first, second[1:] + second[:1], strict=True)
        for name in one.moments
    )


def least_ratio(ours: Runs, theirs: Runs, rate: Callable[[Score], float]) -> float | None:
    """Our worse form over the peer's better."""
    ratios = [measure.ratio(a, b, rate) for a in ours.values() for b in theirs.values()]
    return min((value for value in ratios if value is not None), default=None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a clone of posteriordb")
    parser.add_argument("--models", nargs="+", choices=list(MULTILEVEL), default=list(MULTILEVEL))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--limit", type=float, default=90, help="seconds for a peer's run")
    args = parser.parse_args()
    measure.require_nutpie()
    health, speeds, ratios = [], [], []
    for name in args.models:
        ours, whole, theirs = (
            {
                form: measure.warm_scores(
                    f"{name}, {form}",
                    partial(MULTILEVEL[name][form].model, args.folder),
                    sampler,
                    args.seeds,
                    args.limit,
                )
                for form in forms
            }
            # Our two forms differ in nothing that `pymc_dmh.sample` changes.
            for sampler, forms in ((OURS, FORMS), (WHOLE_RUN, FORMS[:1]), (DEFAULT, FORMS))
        )
        runs = [score for scores in ours.values() for score in scores]
        worst = f"{max(s.rhat for s in runs):.3f}", figure(min(s.ess for s in runs))
        health.append(
            [name, *worst, str(sum(s.flagged for s in runs)), f"{disagreement(ours):.1f}"]
        )
        pairs = [(ours, per_second), (whole, per_second), (ours, per_gradient)]
        ratios.append([least_ratio(runs, theirs, rate) for runs, rate in pairs])
        cells = [
            cell(scores, per_second) for runs in (ours, whole, theirs) for scores in runs.values()
        ]
        speeds.append([name, *cells, *(f"{figure(r)}×" if r else "–" for r in ratios[-1][::2])])
    print_table(["Worst run", "R-hat", "ESS", "Flagged draws", "z between the forms"], health)
    columns = [f"{OURS}, centred", "non-centred", WHOLE_RUN, f"{DEFAULT}, centred", "non-centred"]
    print_table(["ESS per second", *columns, "Ratio", "Ratio per gradient"], speeds)
    summaries = [measure.summarised(list(column)) for column in zip(*ratios, strict=True)]
    header = ["", f"{OURS}, per second", f"{WHOLE_RUN}, per second", "Per gradient"]
    print_table(header, [["Mean / median / least", *summaries]])


if __name__ == "__main__":
    main()
