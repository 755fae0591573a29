"""A kept move on GLMs, beside PyMC's own compiled gradient and the bandwidth of the memory."""

import argparse
from functools import partial

import measure
import numpy as np
import pymc as pm
import synthetic
from measure import DEFAULT, WHOLE_RUN, figure, print_table

from pymc_dmh import DirectionalMetropolis

# By name: the model, and the least speed-up that is wanted.
MODELS = {
    "Logistic, 3,000 × 5": (partial(synthetic.glm, "logistic", 3000, 5), 5),
    "Logistic, 20,000 × 50": (partial(synthetic.glm, "logistic", 20_000, 50), 2.5),
    "Poisson, 20,000 × 5": (partial(synthetic.glm, "poisson", 20_000, 5), 2),
    "Negative binomial, 20,000 × 5": (partial(synthetic.glm, "negative binomial", 20_000, 5), 5),
    "Normal, 100,000 × 10": (partial(synthetic.glm, "normal", 100_000, 10), 50),
    "Bambi's logistic, 20,000 rows, 100 groups": (partial(synthetic.bambi_logistic, 20_000), 3),
    "Logistic, 100,000 × 20": (partial(synthetic.glm, "logistic", 100_000, 20), None),
    "Logistic, 1,000,000 × 20": (partial(synthetic.glm, "logistic", 1_000_000, 20), None),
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


def report_moves(names: list[str]) -> None:
    rows = []
    for name in names:
        build, floor = MODELS[name]
        ours, theirs, reading = time_moves(build())
        speed_up = [f"{figure(theirs / ours)}×", f"{floor}×" if floor else ""]
        rows.append(
            [name, figure(1e6 * ours), figure(1e6 * theirs), *speed_up, f"{reading / ours:.0%}"]
        )
    header = ["Microseconds", "A move", "PyMC's gradient", "Ratio", "Floor", "Of the bandwidth"]
    print_table(header, rows)


def fit(rows: int, sampler: str, **kwargs: int) -> tuple[measure.Score, float]:
    """The score, and the memory that the run adds to the model's, in copies of the data."""
    # This loads the code, whose memory and time do not grow with the rows.
    measure.timed_sample(synthetic.glm("logistic", 1000, 20), sampler, 1, draws=10, tune=10)
    model = synthetic.glm("logistic", rows, 20)
    with measure.memory_watch() as added:
        result = measure.timed_sample(model, sampler, 1, **kwargs)
    return measure.score(*result, model), added[0] / (rows * 21 * 8)


def report_fits(largest: int, draws: int, limit: float) -> None:
    rows = []
    for count, sampler in [(largest // 10, WHOLE_RUN), (largest, WHOLE_RUN), (largest, DEFAULT)]:
        run = {"draws": draws, "tune": draws, "chains": 2, "limit": limit}
        try:
            score, copies = measure.in_new_process(fit, count, sampler, **run)
        except TimeoutError:
            rows.append([f"{count:,} × 20", sampler, "timed out", f"over {limit:g}", "", "", ""])
            continue
        found = (score.seconds, score.ess, score.ess / score.seconds, copies)
        rows.append([f"{count:,} × 20", sampler, f"{score.rhat:.3f}", *map(figure, found)])
    header = ["Logistic", "Sampler", "R-hat", "Seconds", "ESS", "ESS per second", "Copies of data"]
    print_table(header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=len(MODELS), help="how many to time moves on")
    parser.add_argument("--rows", type=int, default=1_000_000, help="of the whole fit; 0 for none")
    parser.add_argument("--draws", type=int, default=300, help="and as many for tuning")
    parser.add_argument("--limit", type=float, default=900, help="seconds for a whole fit")
    args = parser.parse_args()
    measure.require_nutpie()
    measure.silence_pymc()
    if args.rows:
        report_fits(args.rows, args.draws, args.limit)
    report_moves(list(MODELS)[: args.models])


if __name__ == "__main__":
    main()
