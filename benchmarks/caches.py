"""Runs in processes whose caches on disk are empty, or hold no more than an earlier model left."""

import multiprocessing
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import measure
import pytensor
import synthetic

import pymc_dmh
from pymc_dmh.kernel.addresses import VECTOR, address_of
from pymc_dmh.kernel.glm.family import known_families


def _as_in_a_script(start_method: str, function: Callable[..., Any], *args: Any) -> Any:
    # Spawning was only for the new caches. Chains start as they would in a user's script.
    multiprocessing.set_start_method(start_method, force=True)
    measure.require_nutpie()
    measure.silence_pymc()
    return function(*args)


def with_caches_in(folder: str, ours_too: bool, function: Callable[..., Any], *args: Any) -> Any:
    """Call it in a new process, with PyTensor's cache in `folder` and, if `ours_too`, Numba's."""
    flags = {"PYTENSOR_FLAGS": f"{os.environ.get('PYTENSOR_FLAGS', '')},base_compiledir={folder}"}
    spawn, method = multiprocessing.get_context("spawn"), multiprocessing.get_start_method()
    with (
        mock.patch.dict(os.environ, flags | ({"NUMBA_CACHE_DIR": folder} if ours_too else {})),
        ProcessPoolExecutor(1, spawn) as pool,
    ):
        return pool.submit(_as_in_a_script, method, function, *args).result()


def on_a_used_machine(function: Callable[..., Any], samplers: Iterable[str], *args: Any) -> Any:
    """Call `function(forget, *args)`, where `forget()` leaves the cache of one other model."""
    with tempfile.TemporaryDirectory() as folder:
        return with_caches_in(f"{folder}/cache", False, _after_a_fit, function, [*samplers], *args)


def compile_our_kernels() -> None:
    pymc_dmh.sample(model=synthetic.logistic_groups(5), target_ess=10, quiet=True)
    for family in known_families().values():
        address_of(family.rows, (VECTOR,) * 5)
        address_of(family.rest, (VECTOR,) * 3)


def _after_a_fit(function: Callable[..., Any], samplers: list[str], *args: Any) -> Any:
    measure.in_new_process(compile_our_kernels)
    measure.warm_caches(partial(synthetic.logistic_groups, 5), samplers)
    cache = Path(pytensor.config.base_compiledir)
    kept = shutil.copytree(cache, cache.with_name("kept"))

    def forget() -> None:
        shutil.rmtree(cache)
        shutil.copytree(kept, cache)

    return function(forget, *args)
