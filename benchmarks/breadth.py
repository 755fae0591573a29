"""The first call on models of many kinds, and then a second, with our step and with nutpie."""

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


def _headline(found: list[Runs]) -> str:
    rows = []
    for sampler, call in {
        OURS: "`pm.sample(step=...)`, or Bambi's `fit`",
        WHOLE_RUN: WHOLE_RUN,
    }.items():
        new, warm = ([ratio(r[sampler, w], r[DEFAULT, w]) for r in found] for w in (False, True))
        seconds = median(runs[sampler, False][0].seconds for runs in found)
        gains = (", ".join(median_and_least(ratios)) for ratios in (new, warm))
        rows.append([call, f"{seconds:.1f} s", *gains])
    theirs = median(r[DEFAULT, False][0].seconds if r[DEFAULT, False] else LIMIT for r in found)
    rows.append([DEFAULT, f"{theirs:.0f} s", "", ""])
    count = sum(value is not None for value in new)
    ratios = [f"Over nutpie on {count} new models: median, least", "With warm caches"]
    return table(["", "A typical first call", *ratios], rows)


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
