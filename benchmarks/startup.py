"""What the first calls after installing cost."""

import tempfile
from pathlib import Path

import caches
import measure
import pymc as pm
from bambi_models import BAMBI_MODELS
from measure import DEFAULT, OURS
from tables import Tables, figure, table, times


def _readme_example() -> pm.Model:
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 10), 1, observed=[0.3, 1.1, 1.6])
    return model


CALLS = {
    "The README's example, just after installing": _readme_example,
    "Then cbpp, the first model with group effects": BAMBI_MODELS["cbpp"].build,
}


def _call_seconds(name: str, sampler: str) -> float:
    return measure.timed_sample(CALLS[name](), sampler, 1)[1]


def from_empty_caches(sampler: str) -> list[float]:
    """The seconds of each call, in a process of its own, and then of all."""
    with tempfile.TemporaryDirectory() as folder:
        found = [caches.with_caches_in(folder, True, _call_seconds, k, sampler) for k in CALLS]
    return [*found, sum(found)]


def tables(folder: Path) -> Tables:
    ours, theirs = map(from_empty_caches, (OURS, DEFAULT))
    columns = zip([*CALLS, "Both"], ours, theirs, strict=True)
    rows = [[name, figure(a), figure(b), times(a / b)] for name, a, b in columns]
    yield "startup", table(["Seconds", OURS, DEFAULT, "Ratio"], rows)
    sentence = (
        "The very first call after installing also compiles our own code: the example below then\n"
        f"takes {figure(ours[0], 2)} s to nutpie's {figure(theirs[0], 2)} s."
    )
    yield "after-installing", sentence
