"""Checks the bare call against reference draws. Exits with 1 if any run falls short."""

import argparse
import sys
from pathlib import Path
from typing import Any

import arviz as az
import measure
import numpy as np
import pymc as pm
from measure import OURS, figure, print_table
from posteriors import POSTERIORS, Columns, Posterior

MIN_ESS = 1000
# Five seeds make about 1,600 comparisons. A right sampler passes them all 99 times in 100.
MAX_Z = 4.5


def columns(idata: Any, model: pm.Model) -> Columns:
    """Draws under posteriordb's 1-based names."""
    found = {}
    for variable in model.unobserved_RVs:
        values = idata.posterior[variable.name].values
        if values.ndim == 2:
            found[variable.name] = values
        else:
            found |= {f"{variable.name}[{i + 1}]": values[..., i] for i in range(values.shape[-1])}
    return found


def reference_draws(posterior: Posterior, model: pm.Model, folder: Path) -> Columns:
    if posterior.reference_name:
        return posterior.reference_draws(folder)
    measure.silence_pymc()
    idata = pm.sample(
        10_000,
        tune=1000,
        chains=4,
        target_accept=0.9,
        model=model,
        random_seed=0,
        progressbar=False,
    )
    return columns(idata, model)


def z_score(ours: np.ndarray, theirs: np.ndarray) -> float:
    """The difference of two means, in units of its Monte Carlo error."""
    variance = sum(draws.var() / float(az.ess(draws, method="mean")) for draws in (ours, theirs))
    return abs(ours.mean() - theirs.mean()) / np.sqrt(variance)


def worst_errors(ours: Columns, reference: Columns) -> tuple[float, float]:
    """The largest z among the means, and among the variances."""
    pairs = [(ours[name], draws) for name, draws in reference.items()]
    squares = [((a - b.mean()) ** 2, (b - b.mean()) ** 2) for a, b in pairs]
    return max(z_score(*pair) for pair in pairs), max(z_score(*pair) for pair in squares)


def check(name: str, folder: Path, seeds: int) -> list[str]:
    """A row of the table: the worst of each measure over the seeds."""
    posterior = POSTERIORS[name]
    model = posterior.model(folder)
    reference = reference_draws(posterior, model, folder)
    scores, errors = [], []
    for seed in range(1, seeds + 1):
        idata, seconds = measure.timed_sample(model, OURS, seed, draws=1000, tune=1000)
        scores.append(measure.score(idata, seconds, model))
        errors.append(worst_errors(columns(idata, model), reference))
    ess, rhat = min(score.ess for score in scores), max(score.rhat for score in scores)
    flagged = sum(score.flagged for score in scores)
    worst = np.max(errors, axis=0)
    passed = ess >= MIN_ESS and not any(score.failed for score in scores) and worst.max() < MAX_Z
    if posterior.group == "GLM" and flagged:
        passed = False
    measures = [f"{rhat:.3f}", figure(ess), *(f"{z:.1f}" for z in worst), str(flagged)]
    return [name, *measures, "pass" if passed else "FAIL"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a clone of posteriordb")
    parser.add_argument("--posteriors", nargs="+", choices=list(POSTERIORS), default=POSTERIORS)
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    rows = []
    for name in args.posteriors:
        rows.append(check(name, args.folder, args.seeds))
        print(f"{name}: {rows[-1][-1]}", file=sys.stderr)
    header = ["Worst run", "R-hat", "ESS", "z of a mean", "z of a variance", "Flagged draws", ""]
    print_table(header, rows)
    sys.exit(any(row[-1] != "pass" for row in rows))


if __name__ == "__main__":
    main()
