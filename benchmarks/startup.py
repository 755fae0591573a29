"""What a call costs before and around its draws, with empty caches and with full ones."""

import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import measure
from bambi_models import BAMBI_MODELS
from measure import DEFAULT, OURS
from tables import Tables, figure, table

from pymc_dmh import DirectionalMetropolis

FIRST, SECOND = "cbpp", "sleepstudy"


def _call_seconds(name: str, sampler: str, start_method: str) -> float:
    # Spawning was only for the new caches. The chains start as they would in a user's script.
    multiprocessing.set_start_method(start_method, force=True)
    measure.require_nutpie()
    return measure.timed_sample(BAMBI_MODELS[name].build(), sampler, 1)[1]


def from_empty_caches(sampler: str) -> list[float]:
    """A first model, a second one, and that again, each in a new process."""
    with tempfile.TemporaryDirectory() as folder:
        flags = f"{os.environ.get('PYTENSOR_FLAGS', '')},base_compiledir={folder}"
        spawn, method = multiprocessing.get_context("spawn"), multiprocessing.get_start_method()
        with (
            mock.patch.dict(os.environ, PYTENSOR_FLAGS=flags, NUMBA_CACHE_DIR=folder),
            ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool,
        ):
            names = (FIRST, SECOND, SECOND)
            return [pool.submit(_call_seconds, name, sampler, method).result() for name in names]


def build_seconds() -> float:
    """The least of several, in a process that has built the step before."""
    found = []
    for _ in range(6):
        model, began = BAMBI_MODELS[SECOND].build(), time.perf_counter()
        DirectionalMetropolis(model=model)
        found.append(time.perf_counter() - began)
    return min(found)


def tables(folder: Path) -> Tables:
    cases = [f"{FIRST}, just after installing", f"Then {SECOND}", f"{SECOND} again"]
    columns = (map(figure, from_empty_caches(sampler)) for sampler in (OURS, DEFAULT))
    rows = [list(row) for row in zip(cases, *columns, strict=True)]
    rows.append(["Building its step again in one process", figure(build_seconds(), 2), ""])
    yield "startup", table(["Seconds", OURS, DEFAULT], rows)
