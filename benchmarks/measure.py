"""Runs one sampler on one model, and scores the draws."""

import contextlib
import logging
import math
import os
import resource
import sys
import time
import timeit
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import psutil
import pymc as pm
from threadpoolctl import threadpool_limits

import pymc_dmh
from pymc_dmh import DirectionalMetropolis
from pymc_dmh.sampling.convergence import ess_and_rhat

MAX_RHAT = 1.01
_SLOW_SECONDS = 12
OURS, WHOLE_RUN, PLAIN = "DMH", "`pymc_dmh.sample`", "`reparameterize=False`"
DEFAULT, LOW_RANK = "nutpie", "nutpie low-rank"
CAREFUL = "nutpie at `target_accept=0.99`"
PEERS = (DEFAULT, LOW_RANK, CAREFUL)
# A timeout says little unless the peer had many times as long as we took.
_PATIENCE = 5


# Of a model: the keywords for pm.sample. On PyMC 6, nutpie is what a bare pm.sample() runs.
SAMPLERS: dict[str, Callable[[Any], dict[str, Any]]] = {
    OURS: lambda model: {"step": DirectionalMetropolis(model=model)},
    WHOLE_RUN: lambda model: {},
    PLAIN: lambda model: {"step": DirectionalMetropolis(model=model, reparameterize=False)},
    DEFAULT: lambda model: {"nuts_sampler": "nutpie"},
    LOW_RANK: lambda model: {"nuts_sampler": "nutpie", "nuts": {"adaptation": "low_rank"}},
    CAREFUL: lambda model: {"nuts_sampler": "nutpie", "target_accept": 0.99},
}
# Makes a PyMC model or a Bambi one.
Build = Callable[[], Any]


class CheckFailed(Exception):
    """A benchmark that is also a check of the draws found them wanting."""


class Score(NamedTuple):
    seconds: float
    ess: float
    rhat: float
    # Tuning included. NaN for a sampler that takes no gradients.
    gradients: float
    flagged: int
    # For each scalar: two moments of the log of its magnitude, and their Monte Carlo errors.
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


def as_matrix(idata: Any, names: list[str] | None = None) -> np.ndarray:
    """Every parameter's draws, shaped (chain, draw, parameter)."""
    parts = [idata.posterior[name].values for name in names or idata.posterior.data_vars]
    return np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=-1)


def least_ess(draws: np.ndarray) -> float:
    if not np.ptp(draws, axis=1).all():
        # ArviZ would call a chain that never moved perfect.
        return 0.0
    posterior = az.convert_to_dataset({"x": draws})
    # The two generations of ArviZ have different default tails.
    sizes = (az.ess(posterior), az.ess(posterior, method="tail", prob=(0.05, 0.95)))
    return min(float(size["x"].min()) for size in sizes)


def timed_sample(model: Any, sampler: str, seed: int, **kwargs: Any) -> tuple[Any, float]:
    """The result and the seconds of the whole call, the step's construction included."""
    silence_pymc()
    began = time.perf_counter()
    settings = {"chains": 4, "cores": 2, "progressbar": False, "discard_tuned_samples": False}
    # DMH holds BLAS to one thread itself. Without this, a peer's chains fight over the cores.
    with threadpool_limits(1, "blas"):
        settings |= {"random_seed": seed} | SAMPLERS[sampler](model) | kwargs
        if sampler == WHOLE_RUN:
            idata = pymc_dmh.sample(model=model, **settings)
        elif isinstance(model, pm.Model):
            idata = pm.sample(model=model, **settings)
        else:
            idata = model.fit(inference_method=settings.pop("nuts_sampler", "pymc"), **settings)
    return idata, time.perf_counter() - began


def _worst_components(draws: np.ndarray, count: int = 15) -> np.ndarray:
    """ArviZ does the scoring, but takes longer than a run on hundreds. Ours only picks for it."""
    if draws.shape[-1] <= 2 * count:
        return draws
    ess, rhat = np.array([ess_and_rhat(draws[..., k]) for k in range(draws.shape[-1])]).T
    return draws[..., np.union1d(np.argsort(ess)[:count], np.argsort(-rhat)[:count])]


def ess_and_worst_rhat(matrix: np.ndarray) -> tuple[float, float]:
    """The least ESS and the largest R-hat among draws shaped (chain, draw, parameter)."""
    ess = least_ess(draws := _worst_components(matrix))
    return ess, float(az.rhat(az.convert_to_dataset({"x": draws}))["x"].max()) if ess else math.inf


def score(idata: Any, seconds: float) -> Score:
    stats, gradients = getattr(idata, "sample_stats", {}), math.nan
    if "n_steps" in stats and hasattr(idata, "warmup_sample_stats"):
        gradients = float(stats["n_steps"].sum() + idata.warmup_sample_stats["n_steps"].sum())
    flagged = int(stats["diverging"].sum()) if "diverging" in stats else 0
    # An imputed variable's Deterministic has the data in it, which never move.
    names = [k for k in idata.posterior.data_vars if f"{k}_unobserved" not in idata.posterior]
    ess, rhat = ess_and_worst_rhat(as_matrix(idata, names))
    moments = {
        name: _log_moments(values.values)
        for name, values in idata.posterior.data_vars.items()
        if values.ndim == 2
    }
    return Score(seconds, ess, rhat, gradients, flagged, moments)


def _log_moments(draws: np.ndarray) -> np.ndarray:
    powers = [np.log(np.abs(draws)) ** power for power in (1, 2)]
    return np.array(
        [[x.mean() for x in powers], [x.std() / az.ess(x, method="mean") ** 0.5 for x in powers]]
    )


def largest_z(one: Score, other: Score) -> float:
    """The largest gap between two runs in their scalars' moments, in units of Monte Carlo error."""
    pairs = ((own, other.moments[name]) for name, own in one.moments.items())
    return max(float(np.max(np.abs(a[0] - b[0]) / np.hypot(a[1], b[1]))) for a, b in pairs)


def run(build: Build, sampler: str, seed: int, **kwargs: Any) -> Score:
    return score(*timed_sample(build(), sampler, seed, **kwargs))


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


def _compile(build: Build, samplers: list[str]) -> None:
    for sampler in samplers:
        timed_sample(build(), sampler, 0, draws=10, tune=10, chains=2)


def warm_caches(build: Build, samplers: Iterable[str]) -> None:
    """Ours and the peers' side by side. All of nutpie's settings run the same code."""
    lanes = [s for s in samplers if s not in PEERS], [s for s in samplers if s in PEERS][:1]
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(partial(_compile, build), lanes))


def seeded_scores(
    run_seed: Callable[[int], Score], seeds: int, limit: float | None, slow: float = _SLOW_SECONDS
) -> list[Score]:
    """Run each seed in a new process, until one is stopped at `limit` or takes over `slow`."""
    scores: list[Score] = []
    with contextlib.suppress(TimeoutError):
        for seed in range(1, seeds + 1):
            scores.append(in_new_process(run_seed, seed, limit=limit))
            if scores[-1].seconds > slow:
                break
    return scores


def scores_of(name: str, build: Build, sampler: str, seeds: int, limit: float) -> list[Score]:
    """Score a sampler on each seed. Only a peer's runs are cut short."""
    bounds = (limit, _SLOW_SECONDS) if sampler in PEERS else (None, math.inf)
    scores = seeded_scores(partial(run, build, sampler), seeds, *bounds)
    note_scores(name, sampler, scores)
    return scores


def limit_for(ours: list[Score], least: float) -> float:
    """The seconds that a peer gets, with a few for building the model and scoring the draws."""
    return max([least, *(_PATIENCE * score.seconds + 3 for score in ours)])


def note_scores(name: str, sampler: str, scores: list[Score]) -> None:
    runs = [
        f"ESS {s.ess:.0f} in {s.seconds:.1f} s and {s.gradients:.0f} gradients, "
        f"R-hat {s.rhat:.3f}, {s.flagged} flagged"
        for s in scores
    ]
    note(f"{name}, {sampler}: {'; '.join(runs) or 'timed out'}")


def warm_scores(
    name: str, build: Build, seeds: dict[str, int], limit: float
) -> dict[str, list[Score]]:
    """By sampler, once each has had the model in its caches. `limit` is a peer's least."""
    warm_caches(build, seeds)
    found: dict[str, list[Score]] = {}
    for sampler, count in seeds.items():
        found[sampler] = scores_of(
            name, build, sampler, count, limit_for(found.get(OURS, []), limit)
        )
    return found


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def peak_gib() -> float:
    """Of this process."""
    # In bytes on macOS, and in KiB elsewhere.
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30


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
