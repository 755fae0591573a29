"""The audit's share of a warm run and of a refit, and its silence on the benchmarks' models."""

import logging
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from logging.handlers import BufferingHandler
from pathlib import Path
from statistics import median
from typing import Any
from unittest import mock

import measure
import numpy as np
import pymc as pm
from bambi_models import BAMBI_MODELS
from gallery_models import GALLERY
from measure import Build
from multilevel_models import MULTILEVEL
from numba.core.event import install_timer
from refit import logistic_model, new_data
from smooth_models import SMOOTHS
from tables import Tables, table

import pymc_dmh
from pymc_dmh.audit.checks import Audit

# Both of the audit's messages have one of these.
SIGNS = ("faster form of this model", "may be wrong")
RUN = {"chains": 4, "cores": 1, "progressbar": False}


def timed(method: Callable[..., Any], spent: list[float]) -> Callable[..., Any]:
    def call(*args: Any, **kwargs: Any) -> Any:
        began = time.perf_counter()
        # The audit is often the first to call code that the chains must load in any case.
        with install_timer("numba:compiler_lock", lambda seconds: spent.append(-seconds)):
            result = method(*args, **kwargs)
        spent.append(time.perf_counter() - began)
        return result

    return call


def audit_share(run: Callable[[], Any]) -> float:
    spent: list[float] = []
    methods = {name: timed(getattr(Audit, name), spent) for name in ("around", "of_draw")}
    with mock.patch.multiple(Audit, **methods):
        began = time.perf_counter()
        run()
        return sum(spent) / (time.perf_counter() - began)


def warm_run(build: Build) -> tuple[float, list[str]]:
    """The audit's share of the call, and what it said."""
    model, log = build(), BufferingHandler(sys.maxsize)
    logger = logging.getLogger("pymc.dmh")
    logger.setLevel(logging.INFO)
    logger.handlers, logger.propagate = [log], False
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        share = audit_share(partial(pymc_dmh.sample, model=model, random_seed=1, **RUN))
    said = [record.getMessage() for record in log.buffer] + [str(w.message) for w in caught]
    return share, [text for text in said if any(sign in text for sign in SIGNS)]


def refit_share() -> float:
    rng = np.random.default_rng(0)
    step = pymc_dmh.DirectionalMetropolis(model=(model := logistic_model(rng)))

    def refit() -> None:
        pm.set_data(new_data(rng), model=model)
        pymc_dmh.sample(step=step, random_seed=rng, **RUN)

    return median(audit_share(refit) for _ in range(11))


def models(folder: Path) -> dict[str, Build]:
    found = {name: model.build for name, model in BAMBI_MODELS.items()}
    found |= {name.partition(":")[0]: build for name, build in GALLERY.items()}
    found |= {
        f"{name}, centred": partial(forms["centred"].model, folder)
        for name, forms in MULTILEVEL.items()
    }
    return found | {f"{name}, centred": forms["centred"] for name, forms in SMOOTHS.items()}


def tables(folder: Path) -> Tables:
    builders = models(folder)
    in_its_own = partial(measure.in_new_process, warm_run)
    # Each run keeps to one core.
    with ProcessPoolExecutor(2) as pool:
        found = dict(zip(builders, pool.map(in_its_own, builders.values()), strict=True))
    shares = {name: share for name, (share, _) in found.items()}
    worst = max(shares, key=shares.__getitem__)
    rows = [
        [f"A warm run, median of {len(shares)} models", f"{median(shares.values()):.1%}"],
        [f"A warm run, at most ({worst})", f"{shares[worst]:.1%}"],
        ["A refit", f"{measure.in_new_process(refit_share):.1%}"],
    ]
    yield "audit", table(["Time", "In the audit"], rows)
    if complaints := {name: said for name, (_, said) in found.items() if said}:
        raise measure.CheckFailed(f"The audit spoke: {complaints}")
