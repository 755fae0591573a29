"""Draws the neck of the centred eight schools as DMH and NUTS each see it."""

import argparse
from pathlib import Path

import measure
import numpy as np
from matplotlib.figure import Figure
from measure import DEFAULT, OURS
from multilevel_models import MULTILEVEL
from posteriors import POSTERIORS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a clone of posteriordb")
    parser.add_argument("--plot", type=Path, default=Path("output/funnel.png"))
    args = parser.parse_args()
    measure.require_nutpie()
    model = MULTILEVEL["eight_schools"]["centred"].model(args.folder)
    cut = np.log(np.quantile(POSTERIORS["eight_schools"].reference_draws(args.folder)["tau"], 0.05))
    axes = Figure(figsize=(8, 3.8), layout="constrained").subplots(1, 2, sharex=True, sharey=True)
    for ax, sampler, title in zip(axes, (OURS, DEFAULT), ("DMH", "NUTS (nutpie)"), strict=True):
        idata, _ = measure.timed_sample(model, sampler, 1)
        draws, flagged = idata.posterior, idata.sample_stats["diverging"].values.ravel()
        x, y = (
            (draws["theta"].values[..., 0] - draws["mu"].values).ravel(),
            np.log(draws["tau"].values).ravel(),
        )
        ax.plot(x, y, ".", markersize=2, alpha=0.4)
        ax.plot(x[flagged], y[flagged], "x", color="crimson", markersize=4)
        ax.axhline(cut, color="grey", linestyle="--", linewidth=1)
        ax.set_title(
            f"{title}: {np.mean(y < cut):.1%} below the line, {flagged.sum()} flagged", fontsize=10
        )
        ax.set(xlabel="θ₁ − μ", xlim=(-20, 20), ylim=(-6, 3.5))
    axes[0].set_ylabel("log τ")
    args.plot.parent.mkdir(parents=True, exist_ok=True)
    axes[0].figure.savefig(args.plot, dpi=110)
    print(f"Wrote {args.plot}")


if __name__ == "__main__":
    main()
