"""Building the step and its first tuning draws, beside `reparameterize=False`."""

import time
from pathlib import Path

import measure
import stalling
from measure import OURS, PLAIN, Build
from tables import Tables, figure, table

DRAWS = 100
# The default may take so many times as long, and so many seconds more.
MOST_RATIO, MOST_EXTRA = 3, 2
MODELS = {"Blocks in a loop": stalling.blocks_in_a_loop, "A wide basis": stalling.wide_basis}


def _seconds(build: Build, sampler: str) -> float:
    model = build()
    point, began = model.initial_point(), time.perf_counter()
    step = measure.SAMPLERS[sampler](model)["step"]
    step.set_rng(1)
    for _ in range(DRAWS):
        point, _ = step.step(point)
    return time.perf_counter() - began


def tables(folder: Path) -> Tables:
    rows, slow = [], []
    for name, build in MODELS.items():
        ours, plain = (measure.in_new_process(_seconds, build, one) for one in (OURS, PLAIN))
        rows.append([name, figure(ours, 2), figure(plain, 2)])
        slow += [name] * (ours > MOST_RATIO * plain + MOST_EXTRA)
    yield "tuning", table([f"Seconds to tuning draw {DRAWS}", OURS, PLAIN], rows)
    if slow:
        raise measure.CheckFailed(f"Tuning stalls on {', '.join(slow)}.")
