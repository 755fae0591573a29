"""Checks the default step against reference draws."""

from pathlib import Path
from typing import Any

import arviz as az
import measure
import numpy as np
import pymc as pm
from measure import LOW_RANK, WHOLE_RUN
from posteriors import POSTERIORS, Columns, Posterior
from tables import Tables, figure, table

SEEDS = 5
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
    nuts = {"adaptation": "low_rank", "target_accept": 0.9}
    idata, _ = measure.timed_sample(model, LOW_RANK, 0, draws=10_000, tune=1000, nuts=nuts)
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


def check(name: str, folder: Path) -> tuple[list[str], bool]:
    """A row of the table, with the worst of each measure over the seeds, and whether it passes."""
    posterior = POSTERIORS[name]
    model = posterior.model(folder)
    reference = reference_draws(posterior, model, folder)
    scores, errors = [], []
    for seed in range(1, SEEDS + 1):
        idata, seconds = measure.timed_sample(model, WHOLE_RUN, seed)
        scores.append(measure.score(idata, seconds))
        errors.append(worst_errors(columns(idata, model), reference))
    ess, rhat = min(score.ess for score in scores), max(score.rhat for score in scores)
    flagged = sum(score.flagged for score in scores)
    worst = np.max(errors, axis=0)
    passed = ess >= MIN_ESS and not any(score.failed for score in scores) and worst.max() < MAX_Z
    if posterior.group == "GLM" and flagged:
        passed = False
    measures = [f"{rhat:.3f}", figure(ess), *(f"{z:.1f}" for z in worst), str(flagged)]
    return [name, *measures], passed


def tables(folder: Path) -> Tables:
    found = [check(name, folder) for name in POSTERIORS]
    header = ["Worst run", "R-hat", "ESS", "z of a mean", "z of a variance", "Flagged draws"]
    yield "accuracy", table(header, [row for row, _ in found])
    if failed := [row[0] for row, passed in found if not passed]:
        raise measure.CheckFailed(f"{', '.join(failed)} fell short.")
