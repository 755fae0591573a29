"""The `sampling_state`: a chain as plain numbers and arrays.

Users pickle this, so the class keeps its name and module, and the keys of `chain` are a format.
Any change to a key or to its meaning needs a new `FORMAT_VERSION` and a migration.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_untransformed_name, is_transformed_name

from pymc_dmh.adaptation.options import Options
from pymc_dmh.adaptation.paper import BatchRule
from pymc_dmh.adaptation.warmup import Warmup
from pymc_dmh.chain.chain import Chain
from pymc_dmh.kernel.effects.records import BlockLabel
from pymc_dmh.layers import storage
from pymc_dmh.model.effects.block import ABSOLUTE
from pymc_dmh.model.variables.layout import Layout

FORMAT_VERSION = 5
# A key that only a migration writes.
_LOST_COORDINATES = "lost_coordinates"

Values = dict[str, bool | int | float | np.ndarray]
# The blocks of effects that the model can have today, each with its place in the flat vector.
Found = Mapping[BlockLabel, slice]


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
    "flagged": "flagged",
    "draws": "draws",
    "is_distrusted": "is_distrusted",
    "reported_failure": "reported_failure",
    "reported_sticking": "reported_sticking",
    "reported_slowness": "reported_slowness",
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
    "adapter.is_curved": "adapter.tuning.step_size.is_curved",
    "adapter.steps.places": "adapter.tuning.steps.places",
    "adapter.steps.widths": "adapter.tuning.steps.widths",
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
    "adapter.left_over": "adapter.learners.layers.left_over",
    "adapter.fit_credit": "adapter.learners.metric.budget",
    "adapter.cost_of_differences": "adapter.learners.surrogate.cost_of_differences",
    "adapter.cost_of_surrogate": "adapter.learners.surrogate.cost_of_surrogate",
    "adapter.step_size.is_random_walk": "adapter.tuning.step_size.is_random_walk",
    "adapter.summit": "adapter.learners.restart.highest_logp",
    "adapter.restarts": "adapter.learners.restart.restarts",
    "adapter.origin": "adapter.learners.restart.origin",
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
    "effects.latents": "effects.quadratic.latents",
    "effects.centre": "effects.quadratic.centre",
    "effects.slope": "effects.quadratic.slope",
    "effects.rows": "effects.quadratic.rows",
    "effects.columns": "effects.quadratic.columns",
    "effects.curvature": "effects.quadratic.curvature",
    "effects.held": "effects.quadratic.schur_size",
    "effects.unweighted": "effects.quadratic.unweighted",
    "effects.rotation.places": "effects.quadratic.rotation.places",
    "effects.rotation.basis": "effects.quadratic.rotation.basis",
    "effects.as_written": "effects.quadratic.as_written",
    "effects.blocks": "effects.labels",
}


def _paths(chain: Chain) -> dict[str, str]:
    adapter = {Warmup: _WARMUP, BatchRule: _BATCH_RULE}.get(type(chain.adapter), _FIXED)
    density = _BLACK_BOX if chain.black_box else _EFFECTS if chain.effects else {}
    return _EVERY_CHAIN | adapter | density


def _from_format_1(old: Values, found: Found) -> Values:
    """Format 2 keeps every key of format 1, with its meaning, and adds these."""
    new: Values = {"walker.extras": np.empty(0), "walker.level": 0.0}
    new |= {"reported_failure": False, "reported_sticking": False}
    if "adapter.draws" in old:
        new |= {
            "adapter.searches": int(bool(old["adapter.draws"] or old["frozen"])),
            "adapter.unseen": np.empty((0, 9)),
            "adapter.moves_to_update": old["adapter.moves"],
            "adapter.fit_credit": 0.0,
            "adapter.summit": math.inf,
            "adapter.restarts": 0,
        }
        for key in ("adapter.window", "adapter.earlier"):
            rows = np.shape(old[f"{key}.positions"])[0]
            new |= {f"{key}.logps": np.full(rows, -math.inf), f"{key}.extras": np.empty((rows, 0))}
    return old | new


def _from_format_2(old: Values, found: Found) -> Values:
    """Format 3 keeps every key of format 2, with its meaning, and adds these."""
    effects: Values = {"effects.unweighted": np.empty((0, 0)), "effects.as_in_0_2": True}
    effects |= {"effects.rotation.places": np.empty(0, int), "effects.rotation.basis": np.empty(0)}
    warmup: Values = {"adapter.cost_of_surrogate": 0.0, "adapter.step_size.is_random_walk": False}
    warmup |= {"adapter.window.thinning": 1, "adapter.window.watched": np.empty(0, int)}
    warmup |= {"adapter.window.trace": np.empty((0, 0))}
    new = (effects if has_effects(old) else {}) | (warmup if "adapter.draws" in old else {})
    return old | {"draws": 0} | new


_OF_HYPERBOLAS = ("places", "knots", "widths", "skews")
_OF_KNEES = ("firsts", "counts", "units", "knots", "origins", "widths")


def _from_format_3(old: Values, found: Found) -> Values:
    """Format 4 names the chain's blocks, where format 3 had a flag, and has more warps."""
    new = old | {"flagged": 0, "rival_cost": 0.0, "reported_slowness": False}
    new |= {"origin": np.empty(0), "start_is_given": True}
    new |= {"warps.hyperbolas.places": np.empty(0), "warps.shear.members": np.empty(0)}
    new |= {"warps.knees.firsts": np.empty(0)}
    if has_effects(old):
        for part in _OF_HYPERBOLAS:
            new[f"warps.hyperbolas.{part}"] = new.pop(f"effects.bends.{part}")
        is_of_0_2 = bool(new.pop("effects.as_in_0_2"))
        new["effects.blocks"] = np.array(list(_blocks_behind(old, found, is_of_0_2)), dtype=str)
    return new


def _blocks_behind(old: Values, found: Found, is_of_0_2: bool) -> Iterator[BlockLabel]:
    """Those of today's blocks that an earlier release had too, as its chain's point shows."""
    size, extras = np.size(old["walker.x"]), np.asarray(old["walker.extras"])
    is_changed = extras[:size] != extras[2 * size : 3 * size]
    latents, unweighted = np.asarray(old["effects.latents"]), np.asarray(old["effects.unweighted"])
    # The prior of a fixed effect was not among the precisions.
    is_effect = np.isin(
        np.arange(size), latents[unweighted[0] == 0] if unweighted.size else latents
    )
    for (name, form), place in found.items():
        form = "centred" if form == ABSOLUTE else form
        if is_of_0_2:
            # That release knew no series or fields, and took a sum of steps for its steps.
            form = form.removesuffix(" random walk")
            if form not in ("centred", "non-centred"):
                continue
        # Only in these forms can u be the value itself.
        may_be_equal = form in ("centred", "autoregression")
        if is_effect[place].any() and (may_be_equal or is_changed[place].any()):
            yield BlockLabel(name, form)


def _from_format_4(old: Values, found: Found) -> Values:
    """Format 5 has layers in place of warps, has no rivals, and loses no move to a gradient.

    No layer is a shear, so a chain that had one is marked, and tunes again.
    """
    new = {key: value for key, value in old.items() if not key.startswith("warps.")}
    new["is_distrusted"], kinds = False, []
    if np.size(old["warps.knees.firsts"]):
        new |= {f"layers.0.{part}": old[f"warps.knees.{part}"] for part in _OF_KNEES}
        kinds.append("knee")
    if count := np.size(old["warps.hyperbolas.places"]):
        prefix = f"layers.{len(kinds)}"
        new |= {f"{prefix}.{part}": old[f"warps.hyperbolas.{part}"] for part in _OF_HYPERBOLAS}
        new[f"{prefix}.tails"] = np.zeros(count)
        kinds.append("marginal")
    new["layers.kinds"] = np.array(kinds, dtype=str)
    if np.size(old["warps.shear.members"]):
        new[_LOST_COORDINATES] = True
    for key in ("reported_gradient", "rival_cost", "origin", "start_is_given"):
        del new[key]
    if has_effects(old):
        new["effects.as_written"] = np.empty(0, dtype=np.int64)
    if "adapter.unseen" in old:
        new["adapter.unseen"] = np.delete(old["adapter.unseen"], 3, axis=1)
        new |= {"adapter.is_curved": False, "adapter.left_over": 0.0, "adapter.origin": np.empty(0)}
        new |= {"adapter.steps.places": np.empty(0, int), "adapter.steps.widths": np.empty(0)}
    return new


_MIGRATIONS = {1: _from_format_1, 2: _from_format_2, 3: _from_format_3, 4: _from_format_4}


def current_values(saved: Any, layout: Layout, sizes: list[int], found: Found) -> Values:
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
    shown = dict(zip((part.name for part in layout.parts), layout.users_names, strict=True))
    if saved.var_names != list(shown) or saved_size not in sizes:
        theirs = (shown.get(name) or _without_transform(name) for name in saved.var_names)
        raise ValueError(
            f"This sampling_state is for {', '.join(theirs)} with {saved_size} parameters, but the "
            f"step samples {', '.join(shown.values())} with {sizes[-1]}. Build it with the same "
            "model, transforms and `vars`."
        )
    values = saved.chain
    for version in range(saved.format_version, FORMAT_VERSION) if values else ():
        values = _MIGRATIONS[version](values, found)
    return values


def _without_transform(name: str) -> str:
    return get_untransformed_name(name) if is_transformed_name(name) else name


def size_of(values: Values) -> int | None:
    """The number of parameters, or None before the first draw."""
    return np.size(values["walker.x"]) if values else None


def has_effects(values: Values) -> bool:
    """Whether the chain moves in coordinates of its own, as none of format 1 does."""
    return "effects.latents" in values


def blocks_of(values: Values) -> frozenset[BlockLabel]:
    """The blocks that the chain was reparameterized in."""
    rows = np.asarray(values.get("effects.blocks", np.empty(0))).tolist()
    return frozenset(BlockLabel(*row) for row in rows)


def differs_only_in_form(chain: Chain, values: Values, options: Options) -> bool:
    """Whether the keys that do not fit are of shortcuts that `options` leave to the step."""
    optional = set(_EFFECTS) if options.changes_variables else set()
    optional |= set(_BLACK_BOX) if options.gradient == "auto" and chain.black_box else set()
    misfits = _misfits(chain, values)
    return bool(misfits) and misfits <= optional | {_LOST_COORDINATES}


def _misfits(chain: Chain, values: Values) -> set[str]:
    return set(_paths(chain)) ^ {key for key in values if not key.startswith(storage.PREFIX)}


def tuned_for(values: Values) -> int:
    """The draws that a chain should tune for before it takes the place of this one."""
    return int(values.get("adapter.draws", 0))


def save(chain: Chain) -> Values:
    found = {key: _detached(_read(chain, path.split("."))) for key, path in _paths(chain).items()}
    return found | storage.stored(chain.density.layers)


def restore(chain: Chain, values: Values) -> None:
    """Undo `save` on a new chain."""
    if _misfits(chain, values):
        raise ValueError(
            "This sampling_state comes from a step with another `adapt`, `gradient` or "
            "`reparameterize`. "
            "Build the step with the options of the one that saved it."
        )
    chain.density.layers = storage.restored(values)
    for key, path in _paths(chain).items():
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
