"""Ten folds of a multilevel GLM, beside one fit and beside ten refits by nutpie."""

import time
from functools import partial
from pathlib import Path

import arviz as az
import caches
import measure
import numpy as np
import nutpie
import pymc as pm
from scipy.special import log_expit, logsumexp
from tables import Tables, figure, table, times

import pymc_dmh

FOLDS, MOST_FITS, SHARE_OF_NUTPIE = 10, 7, 0.1
# Of the folds by `pm.sample`, which all take alike.
TIMED = 3
SIZES = ((1000, 50), (5000, 200))


def simulated(rows: int, groups: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    group, x = rng.integers(groups, size=rows), rng.normal(size=(rows, 4))
    logits = rng.normal(size=groups)[group] + x @ rng.normal(0, 0.5, 4)
    return {"x": x, "group": group, "seen": 1.0 * (rng.logistic(size=rows) < logits)}


def logistic_model(data: dict[str, np.ndarray]) -> pm.Model:
    with pm.Model() as model:
        x, group, seen = (pm.Data(name, values) for name, values in data.items())
        offsets = pm.HalfNormal("spread") * pm.Normal("z", shape=int(data["group"].max()) + 1)
        logits = pm.Normal("mean", 0, 2) + offsets[group] + x @ pm.Normal("beta", shape=4)
        pm.Bernoulli("y", logit_p=logits, observed=seen)
    return model


def ours(rows: int, groups: int) -> tuple[float, float, float]:
    """The seconds of a fit and of the folds, and their score."""
    options = {"cores": 2, "random_seed": 1, "quiet": True}
    # The first fit of a process also loads our code, which would flatter the folds.
    pymc_dmh.sample(model=logistic_model(simulated(200, 5)), **options)
    model, began = logistic_model(simulated(rows, groups)), time.perf_counter()
    idata = pymc_dmh.sample(model=model, log_likelihood=True, **options)
    fitted = time.perf_counter()
    refits = pymc_dmh.Refitter(idata, model=model, **options)
    score = az.loo_kfold(idata, refits, folds=np.arange(rows) % FOLDS + 1).elpd
    return fitted - began, time.perf_counter() - fitted, score


def theirs(rows: int, groups: int) -> tuple[float, float]:
    """The seconds of the folds, with one compiling for all, and their score."""
    model, score = logistic_model(data := simulated(rows, groups)), 0.0
    began, compiled = time.perf_counter(), nutpie.compile_pymc_model(model)
    for fold in range(FOLDS):
        held = np.arange(rows) % FOLDS == fold
        refit = compiled.with_data(**{name: values[~held] for name, values in data.items()})
        found = nutpie.sample(refit, chains=4, cores=2, seed=fold, progress_bar=False).posterior
        draws = {k: found[k].values.reshape(4000, -1) for k in ("mean", "spread", "z", "beta")}
        logits = draws["mean"] + (draws["spread"] * draws["z"])[:, data["group"][held]]
        logits += draws["beta"] @ data["x"][held].T
        logps = log_expit((2 * data["seen"][held] - 1) * logits)
        score += logsumexp(logps, axis=0, b=1 / len(logps)).sum()
    return time.perf_counter() - began, score


def theirs_by_pymc(rows: int, groups: int) -> float:
    """The seconds of the folds as a loop of `pm.set_data` and `pm.sample`, with no scoring."""
    model, seconds = logistic_model(data := simulated(rows, groups)), 0.0
    for fold in range(TIMED):
        held = np.arange(rows) % FOLDS == fold
        pm.set_data({name: values[~held] for name, values in data.items()}, model=model)
        seconds += measure.timed_sample(model, measure.DEFAULT, fold)[1]
    return seconds * FOLDS / TIMED


def tables(folder: Path) -> Tables:
    measure.in_new_process(caches.compile_our_kernels)
    rows, misses = [], []
    for size in SIZES:
        fit, folds, score = measure.in_new_process(ours, *size)
        # As for us, the fit to all rows came first, and has left its code in the caches.
        measure.warm_caches(partial(logistic_model, simulated(*size)), [measure.DEFAULT])
        peer, peers_score = measure.in_new_process(theirs, *size)
        usual = measure.in_new_process(theirs_by_pymc, *size)
        name = f"{size[0]:,} rows, {size[1]} groups"
        own = figure(fit, 2), f"{figure(folds, 2)}, {folds / fit:.1f} fits"
        peers = (f"{figure(value, 2)}, {times(value / folds)}" for value in (usual, peer))
        rows.append([name, *own, *peers, f"{score:.1f}, {peers_score:.1f}"])
        if folds > min(MOST_FITS * fit, SHARE_OF_NUTPIE * usual):
            misses.append(name)
    header = ["Seconds", "A fit", "Ten folds", "nutpie by `pm.sample`", "By `with_data`", "elpd"]
    yield "folds", table(header, rows)
    if misses:
        raise measure.CheckFailed(f"The folds were too slow on {'; '.join(misses)}.")
