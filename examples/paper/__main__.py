"""The experiments of Mallik and Jones, "Directional Metropolis-Hastings": tables and figures."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import arviz as az
import figures
import pandas as pd
import samplers
from rich.console import Console
from rich.progress import Progress
from ridge import COEFFICIENTS, FAMILIES, problem
from samplers import PILOT_GRID, Shape

import pymc_dmh as dmh

# The paper's multivariate ESS, as a ratio to RWMH's.
PAPER_RATIOS = {
    "Normal": {"DMH": 7.6, "ADMH": 5.8},
    "Bernoulli": {"DMH": 3.4, "ADMH": 5.0},
    "Poisson": {"DMH": 0.97, "ADMH": 1.45},
}
PILOT_SEED = 0


def pilot(family: str, grid: list[Shape], moves: int, advance: Callable[[], None]) -> Shape:
    """The best drift and stretch on a data set that the tables do not use."""
    trial, scores = problem(family, PILOT_SEED), {}
    for shape in grid:
        scores[shape] = dmh.multi_ess(samplers.run_on(trial, "DMH", shape, moves, PILOT_SEED))
        advance()
    return max(grid, key=scores.__getitem__)


def measures(fits: dict[str, Any]) -> pd.DataFrame:
    table = dmh.compare(fits)[["acceptance_rate", "multi_ess", "msjd"]]
    table["ratio"] = table["multi_ess"] / table.loc["RWMH", "multi_ess"]
    for measure, function in (("ESS", az.ess), ("IACT", dmh.iact)):
        columns = [f"{measure} {name}" for name in COEFFICIENTS]
        table[columns] = [function(fit)["beta"].values for fit in fits.values()]
    return table


def print_tables(medians: pd.DataFrame) -> None:
    overall = medians[["acceptance_rate", "multi_ess", "msjd", "ratio"]].assign(
        paper_ratio=[PAPER_RATIOS[family].get(name) for family, name in medians.index]
    )
    for table in (overall, medians.filter(like="ESS "), medians.filter(like="IACT ")):
        text = table.to_string(
            na_rep="", float_format=lambda value: f"{value:{'.0f' if value >= 100 else '.3g'}}"
        )
        print(f"\n{text}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one data set and short chains")
    parser.add_argument("--output", type=Path, default=Path("output"), help="for the figures")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    data_sets, moves, grid = (1, 500, PILOT_GRID[:2]) if args.quick else (10, 10_000, PILOT_GRID)

    shapes, tables = {}, {}
    with Progress(console=Console(stderr=True)) as progress:
        for family in FAMILIES:
            bar = progress.add_task(family, total=len(grid) + data_sets)
            shape = shapes[family] = pilot(
                family, grid, moves, lambda bar=bar: progress.advance(bar)
            )
            for seed in range(1, data_sets + 1):
                case = problem(family, seed)
                fits = {n: samplers.run_on(case, n, shape, moves, seed) for n in samplers.NAMES}
                tables[family, seed] = measures(fits).assign(scale=case.scale)
                if seed == 1:
                    figures.mixing(family, fits, args.output)
                progress.advance(bar)
        bar = progress.add_task("Figures", total=2)
        figures.banana(args.output)
        progress.advance(bar)
        figures.adaptation(problem("Normal", 1), shapes["Normal"], 10 * moves, args.output)
        progress.advance(bar)

    runs = pd.concat(tables, names=["family", "data_set"])
    medians = runs.groupby(["family", "sampler"], sort=False).median()
    print(f"Medians over {data_sets} data sets, {moves:,} moves each.")
    for family, shape in shapes.items():
        scale = medians.loc[(family, "RWMH"), "scale"]
        print(f"{family}: σ = {scale:.3g}, h = {shape.drift_ratio:g} σ², s = {shape.stretch:g}")
    print_tables(medians)
    print(f"\nThe figures are in {args.output}.")


if __name__ == "__main__":
    main()
