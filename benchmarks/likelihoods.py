"""A kept move on GLMs, beside PyMC's own compiled gradient and the bandwidth of the memory."""

from functools import partial
from pathlib import Path

import measure
import numpy as np
import pymc as pm
import synthetic
from tables import Tables, figure, table, times

from pymc_dmh import DirectionalMetropolis

MODELS = {
    "Logistic, 3,000 × 5": partial(synthetic.glm, "logistic", 3000, 5),
    "Logistic, 20,000 × 50": partial(synthetic.glm, "logistic", 20_000, 50),
    "Logistic, 1,000,000 × 20": partial(synthetic.glm, "logistic", 1_000_000, 20),
    "Poisson, 20,000 × 5": partial(synthetic.glm, "poisson", 20_000, 5),
    "Negative binomial, 20,000 × 5": partial(synthetic.glm, "negative binomial", 20_000, 5),
    "Normal, 100,000 × 10": partial(synthetic.glm, "normal", 100_000, 10),
    "Bambi's logistic, 20,000 rows, 100 groups": partial(synthetic.bambi_logistic, 20_000),
}


def time_moves(model: pm.Model) -> tuple[float, float, float]:
    """Seconds for a move, for PyMC's gradient, and for BLAS to read the bytes that a move does."""
    step, point = DirectionalMetropolis(model=model, rng=1), model.initial_point()
    for _ in range(20):
        point, _ = step.step(point)
    step.stop_tuning()
    chain, gradient = step._sampler._chain, measure.bare_gradient(model, point)
    chain.draw(tune=False)
    moves = max(1, int(0.02 / measure.least_seconds(gradient)[0]))
    memory = np.ones(step._sampler.target.likelihoods[0].sweep.bytes_read // 8)

    def move() -> None:
        chain.walker.move(chain.adapter.kernel, chain.adapter.metric, 10 * moves)
        chain.walker.forget_log()

    ours, theirs, reading = measure.least_seconds(move, gradient, lambda: memory @ memory)
    return ours / (10 * moves), theirs, reading


def tables(folder: Path) -> Tables:
    rows = []
    for name, build in MODELS.items():
        ours, theirs, reading = time_moves(build())
        gains = times(theirs / ours), f"{reading / ours:.0%}"
        rows.append([name, figure(1e6 * ours), figure(1e6 * theirs), *gains])
    header = ["Microseconds", "A move", "PyMC's gradient", "Ratio", "Of the bandwidth"]
    yield "likelihoods", table(header, rows)
