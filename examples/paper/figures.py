"""The paper's figures."""

from pathlib import Path
from typing import Any

import pymc as pm
import samplers
from matplotlib import pyplot
from ridge import Problem

import pymc_dmh as dmh

BANANICITY = 0.03
# DMH's proposal is as wide as the ridge across it (σ√s = 1), and twice that along it.
BANANA_KERNELS = {
    "RWMH": {"scale": 2.0, "drift": 0.0, "stretch": 1.0},
    "DMH": {"scale": 2.0, "drift": 0.5, "stretch": 0.25},
}


def banana_logp(x: Any) -> Any:
    return -(x[0] ** 2) / 200 - (x[1] + BANANICITY * x[0] ** 2 - 100 * BANANICITY) ** 2 / 2


def _save(ax: Any, path: Path) -> None:
    ax.figure.savefig(path, dpi=90)
    pyplot.close(ax.figure)


def banana(folder: Path) -> None:
    with pm.Model() as model:
        pm.Potential("banana", banana_logp(pm.Flat("x", shape=2)))
    _, axes = pyplot.subplots(1, 2, figsize=(11, 4), layout="constrained")
    for ax, (name, kernel) in zip(axes, BANANA_KERNELS.items(), strict=True):
        idata = samplers.run(model, {"adapt": "none"} | kernel, 2000, seed=1, tune=0)
        ax.set(xlim=(-32, 32), ylim=(-28, 10), aspect="equal", title=name)
        dmh.plot_path(
            idata, banana_logp, ellipses_at=[(-16, -3), (0, 4), (16, -6)], ax=ax, **kernel
        )
    _save(ax, folder / "banana.png")


def mixing(family: str, fits: dict[str, Any], folder: Path) -> None:
    """Traces and autocorrelations of the first slope."""
    slopes = {name: fit.posterior["beta"].sel(coefficient=["β1"]) for name, fit in fits.items()}
    _, axes = pyplot.subplots(2, len(fits), figsize=(12, 4), sharey="row", layout="constrained")
    dmh.plot_trace({name: draws[:, :1000] for name, draws in slopes.items()}, axes=axes[:1])
    dmh.plot_autocorr(slopes, axes=axes[1:])
    for ax in axes[1]:
        ax.set_title("")
    axes[1, 0].set_ylabel("autocorrelation")
    _save(ax, folder / f"mixing_{family.lower()}.png")


def adaptation(problem: Problem, shape: samplers.Shape, moves: int, folder: Path) -> None:
    """ADMH from five times the common scale."""
    settings = samplers.options("ADMH", problem.scale, shape) | {"scale": 5 * problem.scale}
    kept = {"tune": moves, "discard_tuned_samples": False, "initvals": {"beta": problem.mode}}
    idata = samplers.run(problem.model, settings, 1, seed=1, **kept)
    _save(dmh.plot_tuning(idata, batch_size=samplers.BATCH_SIZE)[0], folder / "adaptation.png")
