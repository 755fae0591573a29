"""The `sampling_state`: a chain as plain numbers and arrays.

Users pickle this, so the class keeps its name and module, and the keys of `chain` are a format.
Any change to a key or to its meaning needs a new `FORMAT_VERSION` and a migration.
"""

import math
from typing import Any

import numpy as np
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state

from pymc_dmh.adaptation.options import Options
from pymc_dmh.adaptation.paper import BatchRule
from pymc_dmh.adaptation.warmup import Warmup
from pymc_dmh.chain.chain import Chain
from pymc_dmh.kernel.loop import LOG_COLUMNS

FORMAT_VERSION = 3

Values = dict[str, bool | int | float | np.ndarray]


@dataclass_state
class DirectionalMetropolisState(StepMethodState):
    format_version: int
    tune: bool
    # Empty until the chain has made a draw.
    chain: Values


def _metric(key: str, path: str) -> dict[str, str]:
    parts = ("scales", "directions", "gains", "cholesky")
    return {f"{key}.{part}": f"{path}.{part}" for part in parts}


def _points(key: str, path: str) -> dict[str, str]:
    parts = {"logps": "logp", "positions": "x", "gradients": "gradient", "extras": "extras"}
    return {f"{key}.{name}": f"{path}.{part}" for name, part in parts.items()}


# Each stored key, and the attribute of the chain that holds its value today.
_EVERY_CHAIN = {
    "walker.x": "walker.point.x",
    "walker.logp": "walker.point.logp",
    "walker.gradient": "walker.point.gradient",
    "walker.extras": "walker.point.extras",
    "walker.noise": "walker.noise",
    "walker.level": "walker.threshold",
    "walker.stayed_for": "walker.stayed_for",
    "watch.moves": "tally.moves",
    "watch.accepted": "tally.accepted",
    "frozen": "frozen",
    "draws": "draws",
    "reported_gradient": "reported_gradient",
    "reported_failure": "reported_failure",
    "reported_sticking": "reported_sticking",
}
_FIXED = {"adapter.scale": "adapter.scale"}
_BATCH_RULE = _FIXED | {
    "adapter.batches": "adapter.batches",
    "adapter.batch_moves": "adapter.batch_moves",
    "adapter.batch_accepted": "adapter.batch_accepted",
    "adapter.recent_moves": "adapter.recent_moves",
    "adapter.recent_accepted": "adapter.recent_accepted",
}
_WARMUP = {
    "adapter.searches": "adapter.searches",
    "adapter.unseen": "adapter.pending_log",
    "adapter.moves": "adapter.schedule.moves",
    "adapter.draws": "adapter.schedule.draws",
    "adapter.window_end": "adapter.schedule.window_end",
    "adapter.moves_to_update": "adapter.schedule.moves_to_update",
    **_metric("adapter.metric", "adapter.tuning.metric"),
    "adapter.stretch": "adapter.tuning.stretch",
    "adapter.mixing_time": "adapter.tuning.mixing_time",
    "adapter.step_size.log_step": "adapter.tuning.step_size.log_step",
    "adapter.step_size.moves": "adapter.tuning.step_size.moves",
    "adapter.step_size.variance": "adapter.tuning.step_size.variance",
    "adapter.step_size.steep_norm": "adapter.tuning.step_size.gradient_cap",
    **_points("adapter.window", "adapter.tuning.window.points"),
    "adapter.window.stride": "adapter.tuning.window.stride",
    "adapter.window.moves_to_row": "adapter.tuning.window.moves_to_row",
    "adapter.window.thinning": "adapter.tuning.window.thinning",
    "adapter.window.watched": "adapter.tuning.window.watched",
    "adapter.window.trace": "adapter.tuning.window.trace",
    **_points("adapter.earlier", "adapter.tuning.earlier"),
    "adapter.scores.totals": "adapter.learners.stretch.totals",
    "adapter.scores.moves": "adapter.learners.stretch.moves",
    "adapter.fit_credit": "adapter.learners.metric.budget",
    "adapter.cost_of_differences": "adapter.learners.surrogate.cost_of_differences",
    "adapter.cost_of_surrogate": "adapter.learners.surrogate.cost_of_surrogate",
    "adapter.step_size.is_random_walk": "adapter.tuning.step_size.is_random_walk",
    "adapter.summit": "adapter.learners.restart.highest_logp",
    "adapter.restarts": "adapter.learners.restart.restarts",
}
_BLACK_BOX = {
    "black_box.steps": "black_box.steps",
    "black_box.uses_surrogate": "black_box.uses_surrogate",
    "black_box.centre": "black_box.centre",
    **_metric("black_box.shape", "black_box.shape"),
    "black_box.tail_weight": "black_box.tail_weight",
    "black_box.steepness": "black_box.steepness",
}
_EFFECTS = {
    "effects.latents": "effects.fit.quadratic.latents",
    "effects.centre": "effects.fit.quadratic.centre",
    "effects.slope": "effects.fit.quadratic.slope",
    "effects.rows": "effects.fit.quadratic.rows",
    "effects.columns": "effects.fit.quadratic.columns",
    "effects.curvature": "effects.fit.quadratic.curvature",
    "effects.held": "effects.fit.quadratic.schur_size",
    "effects.unweighted": "effects.fit.quadratic.unweighted",
    "effects.rotation.places": "effects.fit.quadratic.rotation.places",
    "effects.rotation.basis": "effects.fit.quadratic.rotation.basis",
    "effects.as_in_0_2": "effects.effects.as_in_0_2",
    "effects.bends.places": "effects.fit.warps.places",
    "effects.bends.knots": "effects.fit.warps.knots",
    "effects.bends.widths": "effects.fit.warps.widths",
    "effects.bends.skews": "effects.fit.warps.skews",
}


def _paths(chain: Chain) -> dict[str, str]:
    adapter = {Warmup: _WARMUP, BatchRule: _BATCH_RULE}.get(type(chain.adapter), _FIXED)
    density = _BLACK_BOX if chain.black_box else _EFFECTS if chain.effects else {}
    return _EVERY_CHAIN | adapter | density


def _from_format_1(old: Values) -> Values:
    """Format 2 keeps every key of format 1, with its meaning, and adds these."""
    new: Values = {"walker.extras": np.empty(0), "walker.level": 0.0}
    new |= {"reported_failure": False, "reported_sticking": False}
    if "adapter.draws" in old:
        new |= {
            "adapter.searches": int(bool(old["adapter.draws"] or old["frozen"])),
            "adapter.unseen": np.empty((0, LOG_COLUMNS)),
            "adapter.moves_to_update": old["adapter.moves"],
            "adapter.fit_credit": 0.0,
            "adapter.summit": math.inf,
            "adapter.restarts": 0,
        }
        for key in ("adapter.window", "adapter.earlier"):
            rows = np.shape(old[f"{key}.positions"])[0]
            new |= {f"{key}.logps": np.full(rows, -math.inf), f"{key}.extras": np.empty((rows, 0))}
    return old | new


def _from_format_2(old: Values) -> Values:
    """Format 3 keeps every key of format 2, with its meaning, and adds these."""
    effects: Values = {"effects.unweighted": np.empty((0, 0)), "effects.as_in_0_2": True}
    effects |= {"effects.rotation.places": np.empty(0, int), "effects.rotation.basis": np.empty(0)}
    warmup: Values = {"adapter.cost_of_surrogate": 0.0, "adapter.step_size.is_random_walk": False}
    warmup |= {"adapter.window.thinning": 1, "adapter.window.watched": np.empty(0, int)}
    warmup |= {"adapter.window.trace": np.empty((0, 0))}
    new = (effects if has_effects(old) else {}) | (warmup if "adapter.draws" in old else {})
    return old | {"draws": 0} | new


_MIGRATIONS = {1: _from_format_1, 2: _from_format_2}


def current_values(saved: Any, var_names: list[str], sizes: list[int]) -> Values:
    """The chain of a state of any format, in today's, if it is for these variables."""
    if not isinstance(saved, DirectionalMetropolisState):
        raise TypeError(
            f"Expected the sampling_state of a DirectionalMetropolis; got {type(saved).__name__}."
        )
    if saved.format_version not in (*_MIGRATIONS, FORMAT_VERSION):
        raise ValueError(
            f"This sampling_state has format version {saved.format_version}, and this release "
            f"reads up to version {FORMAT_VERSION}. Upgrade pymc-dmh."
        )
    saved_size = size_of(saved.chain) or sizes[-1]
    if saved.var_names != var_names or saved_size not in sizes:
        raise ValueError(
            f"This sampling_state is for {saved.var_names} with {saved_size} parameters, but the "
            f"step samples {var_names} with {sizes[-1]}. Build it with the same model and `vars`."
        )
    values = saved.chain
    for version in range(saved.format_version, FORMAT_VERSION) if values else ():
        values = _MIGRATIONS[version](values)
    return values


def size_of(values: Values) -> int | None:
    """The number of parameters, or None before the first draw."""
    return np.size(values["walker.x"]) if values else None


def has_effects(values: Values) -> bool:
    """Whether the chain moves in coordinates of its own, as none of format 1 does."""
    return "effects.latents" in values


def differs_only_in_form(chain: Chain, values: Values, options: Options) -> bool:
    """Whether the keys that do not fit are of shortcuts that `options` leave to the step."""
    optional = set(_EFFECTS) if options.changes_variables else set()
    optional |= set(_BLACK_BOX) if options.gradient == "auto" and chain.black_box else set()
    misfits = set(_paths(chain)) ^ set(values)
    return bool(misfits) and misfits <= optional


def save(chain: Chain) -> Values:
    return {key: _detached(_read(chain, path.split("."))) for key, path in _paths(chain).items()}


def restore(chain: Chain, values: Values) -> None:
    """Undo `save` on a new chain."""
    paths = _paths(chain)
    if set(paths) != set(values):
        raise ValueError(
            "This sampling_state comes from a step with another `adapt`, `gradient` or "
            "`reparameterize`. "
            "Build the step with the options of the one that saved it."
        )
    for key, path in paths.items():
        _written(chain, path.split("."), _detached(values[key]))


def _detached(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.copy()
    return value.item() if isinstance(value, np.generic) else value


def _read(owner: Any, names: list[str]) -> Any:
    for name in names:
        owner = owner[name] if isinstance(owner, dict) else getattr(owner, name)
    return owner


def _written(owner: Any, names: list[str], value: Any) -> Any:
    """`owner` with `value` at the end of `names`: itself, or a new one if it is a named tuple."""
    old = _read(owner, names[:1])
    new = _written(old, names[1:], value) if names[1:] else value
    if isinstance(owner, tuple):
        return owner._replace(**{names[0]: new})  # type: ignore[attr-defined]
    if new is not old:
        setattr(owner, names[0], new)
    return owner
