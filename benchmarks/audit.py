"""The audit's share of a warm run and of a refit, and its silence on the benchmarks' models."""

import argparse
import logging
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from logging.handlers import BufferingHandler
from pathlib import Path
from statistics import median
from typing import Any
from unittest import mock

import measure
import numpy as np
import pymc as pm
import speed
import synthetic
from measure import print_table
from multilevel_models import BYM2, MULTILEVEL
from numba.core.event import install_timer
from refit import logistic_model, new_data
from smooth_models import SMOOTHS

import pymc_dmh
from pymc_dmh.chain.audit import Audit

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


def warm_run(build: Callable[[], pm.Model], **kwargs: Any) -> tuple[float, list[str]]:
    """The audit's share of the call, and what it said."""
    model, log = build(), BufferingHandler(sys.maxsize)
    logging.getLogger("pymc.dmh").addHandler(log)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        share = audit_share(partial(pymc_dmh.sample, model=model, random_seed=1, **RUN | kwargs))
    said = [record.getMessage() for record in log.buffer] + [str(w.message) for w in caught]
    return share, [text for text in said if any(sign in text for sign in SIGNS)]


def refit_share() -> float:
    rng = np.random.default_rng(0)
    step = pymc_dmh.DirectionalMetropolis(model=(model := logistic_model(rng)))

    def refit() -> None:
        pm.set_data(new_data(rng), model=model)
        pymc_dmh.sample(step=step, random_seed=rng, **RUN)

    return median(audit_share(refit) for _ in range(11))


def models(folder: Path) -> dict[str, Callable[[], pm.Model]]:
    found = {name: speed.builder(name, folder) for name in speed.GROUPS}
    for name, forms in MULTILEVEL.items():
        found |= {f"{name}, {form}": partial(one.model, folder) for form, one in forms.items()}
    for name, builders in SMOOTHS.items():
        found |= {f"{name}, {form}": build for form, build in builders.items()}
    found["1,000 groups"] = partial(synthetic.hierarchy, 1000)
    found["far hierarchy"] = synthetic.far_hierarchy
    return found | {"BYM2": partial(BYM2.model, folder)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a clone of posteriordb")
    # Our own log stays on, to be read, but is not shown.
    logging.getLogger("pymc").handlers.clear()
    logging.getLogger("pymc").addHandler(logging.NullHandler())
    shares, complaints = {}, []
    for name, build in models(parser.parse_args().folder).items():
        measure.in_new_process(warm_run, build, draws=1, tune=10, chains=1)
        shares[name], said = measure.in_new_process(warm_run, build)
        print(f"{name}: {shares[name]:.1%}", *said, file=sys.stderr, flush=True)
        complaints += said
    worst = max(shares, key=shares.__getitem__)
    rows = [
        [f"A warm run, median of {len(shares)} models", f"{median(shares.values()):.1%}"],
        [f"A warm run, at most ({worst})", f"{shares[worst]:.1%}"],
        ["A refit", f"{measure.in_new_process(refit_share):.1%}"],
    ]
    print_table(["Time", "In the audit"], rows)
    if complaints:
        sys.exit(f"The audit spoke {len(complaints)} times.")


if __name__ == "__main__":
    main()
