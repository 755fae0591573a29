"""The first call on models of many kinds, and then a second, with our step and with nutpie."""

import textwrap
from collections.abc import Callable
from pathlib import Path
from statistics import median

import caches
import measure
from bambi_models import BAMBI_MODELS
from gallery_models import GALLERY
from measure import DEFAULT, OURS, WHOLE_RUN, Score
from tables import (
    Tables,
    cell,
    figure,
    flagged,
    median_and_least,
    per_gradient,
    ratio,
    table,
    times,
)

MODELS = {f"{name}: {one.kind}": one.build for name, one in BAMBI_MODELS.items()} | GALLERY
LIMIT = 50
# By sampler, and by whether the caches already hold the model.
Runs = dict[tuple[str, bool], list[Score]]


def _calls(forget: Callable[[], None]) -> dict[str, Runs]:
    found: dict[str, Runs] = {name: {} for name in MODELS}
    for (name, build), runs in zip(MODELS.items(), found.values(), strict=True):
        for sampler in (OURS, WHOLE_RUN, DEFAULT):
            limit = measure.limit_for(runs.get((OURS, False), []), LIMIT)
            forget()
            first = runs[sampler, False] = measure.scores_of(name, build, sampler, 1, limit)
            # A second call would have the same draws, and `pymc_dmh.sample` caches nothing.
            is_telling = sampler != WHOLE_RUN and first and not first[0].failed
            runs[sampler, True] = (
                measure.scores_of(name, build, sampler, 1, limit) if is_telling else first
            )
    return found


def _seconds(scores: list[Score]) -> str:
    return figure(scores[0].seconds, 2) if scores else "timed out"


def _gains(found: list[Runs], sampler: str, is_warm: bool) -> list[float | None]:
    return [ratio(runs[sampler, is_warm], runs[DEFAULT, is_warm]) for runs in found]


def _typical(found: list[Runs], sampler: str) -> str:
    firsts = (runs[sampler, False] for runs in found)
    return f"{figure(median(scores[0].seconds if scores else LIMIT for scores in firsts), 2)} s"


def _compared(found: list[Runs]) -> int:
    return sum(gain is not None for gain in _gains(found, OURS, False))


def _headline(found: list[Runs]) -> str:
    calls = {OURS: "`pm.sample(step=...)`, or Bambi's `fit`", WHOLE_RUN: WHOLE_RUN}
    rows = []
    for sampler, call in calls.items():
        gains = (", ".join(median_and_least(_gains(found, sampler, w))) for w in (False, True))
        rows.append([call, _typical(found, sampler), *gains])
    rows.append([DEFAULT, _typical(found, DEFAULT), "", ""])
    ratios = [f"Over nutpie on {_compared(found)} new models: median, least", "With warm caches"]
    return table(["", "A typical first call", *ratios], rows)


def _lead(found: list[Runs]) -> str:
    """The headline as the README's sentences."""
    new, warm = (median_and_least(_gains(found, OURS, w)) for w in (False, True))
    return textwrap.fill(
        f"On a model that is new to the machine, it gives **a median of {new[0]} the effective "
        f"samples per second of nutpie's NUTS, and at least {new[1]}**, over the whole call. With "
        f"warm caches that is {warm[0]} and {warm[1]}. A typical first call takes "
        f"{_typical(found, OURS)} to nutpie's {_typical(found, DEFAULT)}, or "
        f"{_typical(found, WHOLE_RUN)} through {WHOLE_RUN}. The ratios are from the "
        f"{_compared(found)} of {len(found)} real models on which nutpie converged in time.",
        100,
    )


def tables(folder: Path) -> Tables:
    found = caches.on_a_used_machine(_calls, [OURS, DEFAULT])
    shown, rows, seconds = (OURS, WHOLE_RUN, DEFAULT), [], []
    calls = [(OURS, False), (OURS, True), (WHOLE_RUN, False), (DEFAULT, False), (DEFAULT, True)]
    for name, runs in found.items():
        ours, theirs = runs[OURS, False], runs[DEFAULT, False]
        gains = map(times, (ratio(ours, theirs), ratio(ours, theirs, per_gradient)))
        speeds = (cell(runs[sampler, False]) for sampler in shown)
        rows.append([name, *speeds, *gains, f"{flagged(ours)}, {flagged(theirs)}"])
        taken = (
            "–" if w and runs[s, w] is runs[s, False] else _seconds(runs[s, w]) for s, w in calls
        )
        seconds.append([name.partition(":")[0], *taken])
    gains = ["DMH over nutpie", "Per gradient"]
    yield "breadth", table(["ESS per second", *shown, *gains, "Flagged: DMH, nutpie"], rows)
    yield "first-calls", table(["Seconds", *(s + " again" * w for s, w in calls)], seconds)
    yield "headline", _headline(list(found.values()))
    yield "lead", _lead(list(found.values()))
