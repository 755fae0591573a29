"""The samplers, each at one move a draw, and the pilot that picks DMH's drift and stretch."""

from itertools import product
from typing import Any, NamedTuple

import pymc as pm
from ridge import Problem

from pymc_dmh import DirectionalMetropolis

NAMES = ("RWMH", "MALA", "unstretched", "DMH", "ADMH", "default")
BATCH_SIZE = 100
# The paper's ADMH runs accepted between 0.40 and 0.45.
ADMH_TARGET = 0.45


class Shape(NamedTuple):
    """h/σ² and s."""

    drift_ratio: float
    stretch: float


# s = 1 is left out, as it has a row of its own.
PILOT_GRID = [Shape(*pair) for pair in product((0.5, 0.75, 1.0), (0.7, 1.5, 2.5))]


def options(name: str, scale: float, shape: Shape) -> dict[str, Any]:
    fixed = {"adapt": "none", "scale": scale}
    directional = fixed | {"drift": shape.drift_ratio * scale**2, "stretch": shape.stretch}
    adaptive = {"adapt": "admh", "batch_size": BATCH_SIZE, "target_accept": ADMH_TARGET}
    return {
        "RWMH": fixed | {"drift": 0},
        "MALA": fixed | {"drift": scale**2 / 2},
        "unstretched": directional | {"stretch": 1},
        "DMH": directional,
        "ADMH": directional | adaptive,
        "default": {"steps_per_draw": 1},
    }[name]


def run(model: pm.Model, settings: dict[str, Any], moves: int, seed: int, **kwargs: Any) -> Any:
    with model:
        return pm.sample(
            moves,
            step=DirectionalMetropolis(**settings),
            chains=1,
            random_seed=seed,
            quiet=True,
            compute_convergence_checks=False,
            **kwargs,
        )


def run_on(problem: Problem, name: str, shape: Shape, moves: int, seed: int) -> Any:
    """Start at the mode. A sampler that adapts first tunes for as many moves as it keeps."""
    settings = options(name, problem.scale, shape)
    tune = moves // 10 if settings.get("adapt") == "none" else moves
    return run(problem.model, settings, moves, seed, tune=tune, initvals={"beta": problem.mode})
