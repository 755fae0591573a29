"""What finding the likelihood's curvature costs, across likelihoods, kinds of effect and sizes."""

import itertools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import measure
import numpy as np
import pymc as pm
from tables import Tables, figure, table

import pymc_dmh
from pymc_dmh.adaptation.effects import quadratic_fit, refit, start

ROWS = (500, 5000)
# Seconds that the fits of a chain may take, and besides as this multiple of the rest of its run.
_FREE_SECONDS, _SHARE = 1.0, 2.0
# A fit may take this many times longer than the rows grew, for the noise of the clock.
_SLACK = 1.5
_MOST_SECONDS, _MOST_GIB = 10.0, 0.49
_rng = np.random.default_rng(0)


def _groups(rows: int, shape: tuple[int, ...], count: int = 10, name: str = "u") -> Any:
    effects = pm.Normal(name, 0, pm.HalfNormal(f"{name}_scale"), shape=(count, *shape))
    return effects[_rng.integers(count, size=rows)]


def _crossed(rows: int, shape: tuple[int, ...]) -> Any:
    return _groups(rows, shape, rows // 10) + _groups(rows, shape, 20, "v")


def _as_columns(effects: Any, shape: tuple[int, ...]) -> Any:
    return effects[:, None] * np.ones(shape) if shape else effects


def _zero_sum(rows: int, shape: tuple[int, ...]) -> Any:
    cells = pm.ZeroSumNormal("u", pm.HalfNormal("scale"), shape=(12, rows // 12))
    return _as_columns(cells.ravel()[np.arange(rows) % (rows // 12 * 12)], shape)


def _smooth(rows: int, shape: tuple[int, ...]) -> Any:
    covariance = pm.HalfNormal("scale") ** 2 * pm.gp.cov.Matern52(1, pm.LogNormal("length", 3, 0.5))
    curve = pm.gp.HSGP(m=[200], c=1.5, cov_func=covariance).prior("f", np.arange(365.0)[:, None])
    daily = curve[_rng.integers(365, size=rows)]
    return _as_columns(daily + pm.Normal("b") * _rng.normal(size=rows), shape)


def _walk(rows: int, shape: tuple[int, ...]) -> Any:
    steps = pm.HalfNormal("scale", 0.1) * pm.Normal("z", shape=rows // 5)
    return _as_columns(steps.cumsum()[np.arange(rows) // 5], shape)


Effects = Callable[[int, tuple[int, ...]], Any]


def _poisson(effects: Effects, rows: int) -> None:
    pm.Poisson("y", pm.math.exp(pm.Normal("a") + effects(rows, ())), observed=_rng.poisson(3, rows))


def _censored_gamma(effects: Effects, rows: int) -> None:
    shape, mean = pm.Gamma("shape", 2, 0.5), pm.math.exp(pm.Normal("a") + effects(rows, ()))
    seen = np.minimum(_rng.gamma(3, 1 / 3, rows), 2)
    pm.Censored("y", pm.Gamma.dist(shape, shape / mean), None, 2, observed=seen)


def _three_responses(effects: Effects, rows: int) -> None:
    chol, *_ = pm.LKJCholeskyCov("c", n=3, eta=2, sd_dist=pm.Exponential.dist(1))
    mean = pm.Normal("a", shape=3) + effects(rows, (3,))
    pm.MvNormal("y", mean, chol=chol, observed=_rng.normal(size=(rows, 3)))


LIKELIHOODS = {"Poisson": _poisson, "Censored Gamma": _censored_gamma, "MvNormal": _three_responses}
EFFECTS: dict[str, Effects] = {
    "10 groups": _groups,
    "50 groups": lambda rows, shape: _groups(rows, shape, 50),
    "crossed groups": _crossed,
    "zero sums": _zero_sum,
    "an indexed HSGP": _smooth,
    "a random walk": _walk,
}
CROSSED = [kind for kind in EFFECTS if kind != "50 groups"]
LARGE = [
    ("Censored Gamma", "10 groups", 300),
    ("MvNormal", "50 groups", 5000),
    ("Poisson", "zero sums", 12_000),
    ("Poisson", "an indexed HSGP", 200_000),
]


def _model(likelihood: str, kind: str, rows: int) -> pm.Model:
    with pm.Model() as model:
        LIKELIHOODS[likelihood](EFFECTS[kind], rows)
    return model


class Cost(NamedTuple):
    """Seconds of one chain: for its quickest fit, for all fits, and for all else."""

    fit: float
    fits: float
    rest: float


def _cost(likelihood: str, kind: str, rows: int) -> Cost:
    step, spent = pymc_dmh.DirectionalMetropolis(model=_model(likelihood, kind, rows)), []

    def timed(*arguments: Any) -> Any:
        began = time.perf_counter()
        found = quadratic_fit.fit_quadratic(*arguments)
        spent.append(time.perf_counter() - began)
        return found

    run = {"chains": 1, "tune": 50, "random_seed": 1, "compute_convergence_checks": False}
    began, first, later = (
        time.perf_counter(),
        *(mock.patch.object(module, "fit_quadratic", timed) for module in (start, refit)),
    )
    with first, later:
        pymc_dmh.sample(20, step=step, quiet=True, **run)
    return Cost(min(spent), sum(spent), time.perf_counter() - began - sum(spent))


def _first_draw(likelihood: str, kind: str, rows: int) -> tuple[float, float]:
    """The seconds from the model to its first draw, and the GiB by which the peak then rose."""
    model = _model(likelihood, kind, rows)
    point, before, began = model.initial_point(), measure.peak_gib(), time.perf_counter()
    pymc_dmh.DirectionalMetropolis(model=model, rng=1).step(point)
    return time.perf_counter() - began, measure.peak_gib() - before


def tables(folder: Path) -> Tables:
    faults, rows = [], []
    # This compiles any of our own code that is not yet cached.
    measure.in_new_process(_cost, "Poisson", "10 groups", ROWS[0])
    for case in LARGE:
        seconds, gib = measure.in_new_process(_first_draw, *case)
        faults += [f"{case} is slow to start"] * (seconds > _MOST_SECONDS or gib > _MOST_GIB)
        rows.append(["{}, with {}, on {:,} rows".format(*case), figure(seconds, 2), f"{gib:.2f}"])
    yield "first-draw", table(["To the first draw", "Seconds", "GiB more"], rows)
    cells = {}
    for case in itertools.product(LIKELIHOODS, CROSSED):
        small, large = costs = [_cost(*case, count) for count in ROWS]
        if any(cost.fits > _FREE_SECONDS + _SHARE * cost.rest for cost in costs):
            faults.append(f"{case} spends too long on the curvature")
        if (growth := large.fit / small.fit) > _SLACK * ROWS[1] / ROWS[0]:
            faults.append(f"{case} grows faster than its rows")
        cells[case] = f"{large.fits / (large.fits + large.rest):.0%}, {growth:.1f}×"
    rows = [[kind, *(cells[likelihood, kind] for likelihood in LIKELIHOODS)] for kind in CROSSED]
    yield "curvature", table(["Share of the run, and growth", *LIKELIHOODS], rows)
    if faults:
        raise measure.CheckFailed("; ".join(faults))
