"""Runs one sampler on one model, and scores the draws."""

import contextlib
import logging
import math
import multiprocessing
import os
import sys
import tempfile
import threading
import time
import timeit
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from statistics import geometric_mean, median
from typing import Any, NamedTuple
from unittest import mock

import arviz as az
import numpy as np
import psutil
import pymc as pm
from threadpoolctl import threadpool_limits

import pymc_dmh
from pymc_dmh import DirectionalMetropolis
from pymc_dmh.sampling.convergence import ess_and_rhat

MAX_RHAT = 1.01
OURS, WHOLE_RUN, DEFAULT, LOW_RANK = "DMH", "pymc_dmh.sample", "nutpie", "nutpie low-rank"


def _mala() -> dict[str, Any]:
    """Our metric and moves per draw, at MALA's optimal scale for a standard normal."""
    model = pm.modelcontext(None)
    size = sum(math.prod(variable.type.shape) for variable in model.value_vars)
    scale = 1.65 * size ** (-1 / 6)
    return {"step": DirectionalMetropolis(scale=scale, drift=scale**2 / 2, stretch=1)}


# Each gives the keywords for pm.sample. On PyMC 6, nutpie is what a bare pm.sample() runs.
SAMPLERS: dict[str, Callable[[], dict[str, Any]]] = {
    OURS: lambda: {"step": DirectionalMetropolis()},
    WHOLE_RUN: dict,
    DEFAULT: lambda: {"nuts_sampler": "nutpie"},
    LOW_RANK: lambda: {"nuts_sampler": "nutpie", "nuts": {"adaptation": "low_rank"}},
    "PyMC NUTS": lambda: {"nuts_sampler": "pymc"},
    "Metropolis": lambda: {"step": pm.Metropolis()},
    "MALA": _mala,
}


class Score(NamedTuple):
    seconds: float
    ess: float
    rhat: float
    # Tuning included. NaN for a sampler that takes no gradients.
    gradients: float
    flagged: int
    # For each scale: the first two moments of its logarithm, and their Monte Carlo errors.
    moments: dict[str, np.ndarray]

    @property
    def failed(self) -> bool:
        return not self.rhat <= MAX_RHAT


def silence_pymc() -> None:
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    warnings.simplefilter("ignore")


def require_nutpie() -> None:
    if int(pm.__version__.split(".")[0]) < 6:
        sys.exit("This benchmark compares with PyMC 6's default sampler: use Python 3.12 or later.")
    try:
        # Imported here, so that no timing includes it.
        import nutpie  # noqa: F401
    except ImportError:
        sys.exit("This benchmark needs nutpie: install the `benchmarks` extra.")


def as_matrix(idata: Any, model: pm.Model) -> np.ndarray:
    """Every parameter's draws, shaped (chain, draw, parameter)."""
    parts = [idata.posterior[variable.name].values for variable in model.unobserved_RVs]
    return np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=-1)


def least_ess(draws: np.ndarray) -> float:
    if not np.ptp(draws, axis=1).all():
        # ArviZ would call a chain that never moved perfect.
        return 0.0
    posterior = az.convert_to_dataset({"x": draws})
    # The two generations of ArviZ have different default tails.
    sizes = (az.ess(posterior), az.ess(posterior, method="tail", prob=(0.05, 0.95)))
    return min(float(size["x"].min()) for size in sizes)


def timed_sample(model: pm.Model, sampler: str, seed: int, **kwargs: Any) -> tuple[Any, float]:
    """The result and the seconds of the whole call, the step's construction included."""
    silence_pymc()
    began = time.perf_counter()
    settings = {"chains": 4, "cores": 2, "progressbar": False, "discard_tuned_samples": False}
    # DMH holds BLAS to one thread itself. Without this, a peer's chains fight over the cores.
    with model, threadpool_limits(1, "blas"):
        call = pymc_dmh.sample if sampler == WHOLE_RUN else pm.sample
        idata = call(random_seed=seed, **settings | SAMPLERS[sampler]() | kwargs)
    return idata, time.perf_counter() - began


def _worst_components(draws: np.ndarray, count: int = 15) -> np.ndarray:
    """ArviZ does the scoring, but takes longer than a run on hundreds. Ours only picks for it."""
    if draws.shape[-1] <= 2 * count:
        return draws
    ess, rhat = np.array([ess_and_rhat(draws[..., k]) for k in range(draws.shape[-1])]).T
    return draws[..., np.union1d(np.argsort(ess)[:count], np.argsort(-rhat)[:count])]


def score(idata: Any, seconds: float, model: pm.Model) -> Score:
    stats, gradients = idata.sample_stats, math.nan
    if "n_steps" in stats and hasattr(idata, "warmup_sample_stats"):
        gradients = float(stats["n_steps"].sum() + idata.warmup_sample_stats["n_steps"].sum())
    flagged = int(stats["diverging"].sum()) if "diverging" in stats else 0
    draws = _worst_components(as_matrix(idata, model))
    ess = least_ess(draws)
    rhat = float(az.rhat(az.convert_to_dataset({"x": draws}))["x"].max()) if ess else math.inf
    scales = [
        v.name for v in model.free_RVs if model.rvs_to_transforms[v] is not None and not v.ndim
    ]
    moments = {name: _log_moments(idata.posterior[name].values) for name in scales}
    return Score(seconds, ess, rhat, gradients, flagged, moments)


def _log_moments(draws: np.ndarray) -> np.ndarray:
    powers = [np.log(np.abs(draws)) ** power for power in (1, 2)]
    return np.array(
        [[x.mean() for x in powers], [x.std() / az.ess(x, method="mean") ** 0.5 for x in powers]]
    )


def run(
    build: Callable[[], pm.Model], sampler: str, seed: int, scored: bool = True, **kwargs: Any
) -> Score | None:
    model = build()
    idata, seconds = timed_sample(model, sampler, seed, **kwargs)
    return score(idata, seconds, model) if scored else None


def in_new_process(
    function: Callable[..., Any], *args: Any, limit: float | None = None, **kwargs: Any
) -> Any:
    """As in a user's script: the caches on disk may be warm, but nothing is in memory yet.

    Raises TimeoutError after `limit` seconds.
    """
    with ProcessPoolExecutor(1) as pool:
        worker = psutil.Process(pool.submit(os.getpid).result())
        try:
            return pool.submit(function, *args, **kwargs).result(limit)
        except TimeoutError:
            for process in (*worker.children(recursive=True), worker):
                process.kill()
            raise


def warm_scores(
    name: str, build: Callable[[], pm.Model], sampler: str, seeds: int, limit: float
) -> list[Score]:
    """A peer gets no further seed after a slow run, or one that is not done in `limit`."""
    is_ours, scores = sampler in (OURS, WHOLE_RUN), []
    in_new_process(run, build, sampler, 0, draws=10, tune=10, chains=2, scored=False)
    with contextlib.suppress(TimeoutError):
        for seed in range(1, seeds + 1):
            scores.append(
                in_new_process(run, build, sampler, seed, limit=None if is_ours else limit)
            )
            if not is_ours and scores[-1].seconds > limit / 3:
                break
    runs = [
        f"ESS {s.ess:.0f} in {s.seconds:.1f} s and {s.gradients:.0f} gradients, "
        f"R-hat {s.rhat:.3f}, {s.flagged} flagged"
        for s in scores
    ]
    print(f"{name}, {sampler}: {'; '.join(runs) or 'timed out'}", file=sys.stderr, flush=True)
    return scores


def cold_seconds(
    build: Callable[[], pm.Model],
    sampler: str,
    after: Callable[[], pm.Model] | None = None,
    **kwargs: Any,
) -> float:
    """The whole call with empty caches, as just after installing, or `after` another."""
    with tempfile.TemporaryDirectory() as folder:
        flags = f"{os.environ.get('PYTENSOR_FLAGS', '')},base_compiledir={folder}"
        with (
            mock.patch.dict(os.environ, PYTENSOR_FLAGS=flags, NUMBA_CACHE_DIR=folder),
            ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        ):
            method = multiprocessing.get_start_method()
            return [
                pool.submit(_run_cold, one, sampler, method, kwargs).result()
                for one in (after, build)
                if one
            ][-1]


def _run_cold(
    build: Callable[[], pm.Model], sampler: str, start_method: str, kwargs: dict[str, Any]
) -> float:
    # Spawning was only for the new caches. The chains start as they would in a user's script.
    multiprocessing.set_start_method(start_method, force=True)
    require_nutpie()
    return timed_sample(build(), sampler, 1, **kwargs)[1]


def per_second(score: Score) -> float:
    return score.ess / score.seconds


def per_gradient(score: Score) -> float:
    return score.ess / score.gradients


def cell(scores: list[Score], rate: Callable[[Score], float]) -> str:
    """The median of the runs that passed, with a star for each that did not."""
    passed = [rate(score) for score in scores if not score.failed]
    if not passed:
        return f"failed ({figure(median(map(rate, scores)))})" if scores else "timed out"
    return figure(median(passed)) + "*" * (len(scores) - len(passed))


def ratio(ours: list[Score], theirs: list[Score], rate: Callable[[Score], float]) -> float | None:
    """A peer's failed runs are left out. One of ours counts as next to nothing."""
    passed = [rate(score) for score in theirs if not score.failed]
    return median(1e-9 if s.failed else rate(s) for s in ours) / median(passed) if passed else None


def summarised(ratios: list[float | None]) -> str:
    found = [value for value in ratios if value is not None]
    if not found:
        return "–"
    return " / ".join(f"{summary(found):.1f}×" for summary in (geometric_mean, median, min))


def bare_gradient(model: pm.Model, point: dict[str, np.ndarray]) -> Callable[[], Any]:
    """A call of the function that PyMC's own NUTS uses, with nothing around it."""
    compiled = model.logp_dlogp_function(ravel_inputs=True)._pytensor_function
    x = np.concatenate([np.ravel(point[v.name]) for v in model.value_vars])
    compiled.trust_input = True
    compiled(x)
    return lambda: compiled(x)


def least_seconds(*functions: Callable[[], Any], rounds: int = 7) -> list[float]:
    """For one call of each. They take turns, so that a busy moment costs them alike."""
    with threadpool_limits(1, "blas"):
        counts = [max(1, int(0.02 / timeit.timeit(function, number=1))) for function in functions]
        times = [
            [
                timeit.timeit(f, number=count) / count
                for f, count in zip(functions, counts, strict=True)
            ]
            for _ in range(rounds)
        ]
    return list(np.min(times, axis=0))


@contextlib.contextmanager
def memory_watch() -> Iterator[list[int]]:
    """Yields a list whose one entry is the most bytes that the process has gained."""
    process, done = psutil.Process(), threading.Event()
    before, added = process.memory_info().rss, [0]

    def watch() -> None:
        while not done.wait(0.01):
            added[0] = max(added[0], process.memory_info().rss - before)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield added
    finally:
        done.set()


def print_table(header: list[str], rows: list[list[str]]) -> None:
    """Markdown, with the columns lined up."""
    widths = [max(len(row[i]) for row in (header, *rows)) for i in range(len(header))]
    for row in (header, ["-" * width for width in widths], *rows):
        cells = (cell.ljust(width) for cell, width in zip(row, widths, strict=True))
        print(f"| {' | '.join(cells)} |")
    print(flush=True)


def figure(value: float) -> str:
    """Three significant digits."""
    if not math.isfinite(value):
        return "–"
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if rounded >= 100 else f"{rounded:g}"
