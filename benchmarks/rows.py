"""A row of other likelihoods beside a row of our logistic regression, and their whole calls."""

import time
from functools import partial
from pathlib import Path

import caches
import measure
import numpy as np
from measure import DEFAULT, OURS
from row_models import FAMILIES, regression
from tables import Tables, cell, figure, ratio, table, times

from pymc_dmh import DirectionalMetropolis

ROWS, CALL_ROWS, LIMIT = (50_000, 500_000), 5_000, 40
# The most that a row may cost, in logistic rows, and the most seconds to build a step.
DEARER = {"Beta": 8, "Zero-inflated negative binomial": 8}
USUAL, SECONDS = 4, 5


def costs(rows: int) -> dict[str, tuple[float, float]]:
    """By family: the nanoseconds for a row of a gradient, and the seconds to build the step."""
    calls, builds = [], []
    for name in FAMILIES:
        model, began = regression(name, rows), time.perf_counter()
        target = DirectionalMetropolis(model=model)._sampler.target
        builds.append(time.perf_counter() - began)
        x = target.layout.ravel(target.request.start)
        x += np.random.default_rng(0).normal(0, 0.1, x.size)
        # With effects, it also reports the position and the logp as PyMC knows them.
        calls.append(partial(target, x, np.empty(2 * x.size + 1)))
    each = (1e9 * seconds / rows for seconds in measure.least_seconds(*calls))
    return dict(zip(FAMILIES, zip(each, builds, strict=True), strict=True))


def _whole_call(name: str) -> list[str]:
    build = partial(regression, name, CALL_ROWS)
    ours = measure.scores_of(name, build, OURS, 1, LIMIT)
    theirs = measure.scores_of(name, build, DEFAULT, 1, measure.limit_for(ours, LIMIT))
    seconds = ", ".join(figure(one[0].seconds, 2) if one else "–" for one in (ours, theirs))
    return [name, cell(ours), cell(theirs), times(ratio(ours, theirs)), seconds]


def tables(folder: Path) -> Tables:
    measure.in_new_process(caches.compile_our_kernels)
    found, rows, misses = [measure.in_new_process(costs, count) for count in ROWS], [], []
    for name in FAMILIES:
        rows.append([name])
        for count, own in zip(ROWS, found, strict=True):
            (each, build), logistic = own[name], own["Logistic"][0]
            rows[-1] += [f"{figure(each, 2)} ns, {times(each / logistic)}", f"{build:.1f} s"]
            if each > DEARER.get(name, USUAL) * logistic or build > SECONDS:
                misses.append(f"{name} at {count:,} rows")
    header = [text for count in ROWS for text in (f"A row of {count:,}", "Building the step")]
    yield "rows", table(["", *header], rows)
    header = ["ESS per second", OURS, DEFAULT, "Ratio", "Seconds of each"]
    yield "rows-calls", table(header, map(_whole_call, list(FAMILIES)[1:]))
    if misses:
        raise measure.CheckFailed(f"Too slow: {'; '.join(misses)}.")
