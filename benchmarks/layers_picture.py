"""Draws a banana and a funnel before and after the layers that one chain has learned."""

import argparse
from pathlib import Path

import numpy as np
import shape_models
from matplotlib.figure import Figure

from pymc_dmh import DirectionalMetropolis

TUNE, DRAWS = 350, 3000
# Each model, the places of the flat vector that are shown, and their names.
PICTURES = {
    "Banana": (shape_models.banana, [0, 1], ("x₁", "x₂")),
    "Funnel": (shape_models.funnel, [1, 0], ("x₁", "v")),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, default=Path("output/layers.png"))
    args = parser.parse_args()
    figure = Figure(figsize=(7, 6), layout="constrained")
    for row, (name, (build, places, labels)) in zip(
        figure.subplots(2, 2), PICTURES.items(), strict=True
    ):
        model = build()
        step, point, draws = DirectionalMetropolis(model=model, rng=1), model.initial_point(), []
        for number in range(TUNE + DRAWS):
            step.tune = number < TUNE
            point, _ = step.step(point)
            chain = step._sampler._chain
            draws.append([chain.x[places], chain.walker.x[places]])
        titles = f"{name}, as written", "After its layers"
        for ax, shown, title in zip(row, np.swapaxes(draws[TUNE:], 0, 1), titles, strict=True):
            ax.plot(*shown.T, ".", markersize=2, alpha=0.4)
            ax.set(xlabel=labels[0], ylabel=labels[1])
            ax.set_title(title, fontsize=10)
    args.plot.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.plot, dpi=100)
    print(f"Wrote {args.plot}")


if __name__ == "__main__":
    main()
