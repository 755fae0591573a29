"""Turns the chain of a `sampling_state` of each released format into that of the next.

These are frozen. They see only plain data, so that no later change to a class can alter them.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

Saved = dict[str, Any]
# The name and the form of each block of effects that the model can have, with its place in the
# flat vector. Formats before 4 did not name their blocks.
Found = Mapping[Any, slice]
# Marks a chain whose coordinates the next format cannot hold. It has to tune again.
LOST_COORDINATES = "lost_coordinates"


def _from_format_1(old: Saved, found: Found) -> Saved:
    """Format 2 keeps every key of format 1, with its meaning, and adds these."""
    new: Saved = {"walker.extras": np.empty(0), "walker.level": 0.0}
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


def _from_format_2(old: Saved, found: Found) -> Saved:
    """Format 3 keeps every key of format 2, with its meaning, and adds these."""
    effects: Saved = {"effects.unweighted": np.empty((0, 0)), "effects.as_in_0_2": True}
    effects |= {"effects.rotation.places": np.empty(0, int), "effects.rotation.basis": np.empty(0)}
    warmup: Saved = {"adapter.cost_of_surrogate": 0.0, "adapter.step_size.is_random_walk": False}
    warmup |= {"adapter.window.thinning": 1, "adapter.window.watched": np.empty(0, int)}
    warmup |= {"adapter.window.trace": np.empty((0, 0))}
    new = (effects if "effects.latents" in old else {}) | (warmup if "adapter.draws" in old else {})
    return old | {"draws": 0} | new


_OF_HYPERBOLAS = ("places", "knots", "widths", "skews")
_OF_KNEES = ("firsts", "counts", "units", "knots", "origins", "widths")


def _from_format_3(old: Saved, found: Found) -> Saved:
    """Format 4 names the chain's blocks, where format 3 had a flag, and has more warps."""
    new = old | {"flagged": 0, "rival_cost": 0.0, "reported_slowness": False}
    new |= {"origin": np.empty(0), "start_is_given": True}
    new |= {"warps.hyperbolas.places": np.empty(0), "warps.shear.members": np.empty(0)}
    new |= {"warps.knees.firsts": np.empty(0)}
    if "effects.latents" in old:
        for part in _OF_HYPERBOLAS:
            new[f"warps.hyperbolas.{part}"] = new.pop(f"effects.bends.{part}")
        is_of_0_2 = bool(new.pop("effects.as_in_0_2"))
        new["effects.blocks"] = np.array(list(_blocks_behind(old, found, is_of_0_2)), dtype=str)
    return new


def _blocks_behind(old: Saved, found: Found, is_of_0_2: bool) -> Iterator[tuple[str, str]]:
    """The model's blocks that an earlier release had found too, as its chain's point shows."""
    size, extras = np.size(old["walker.x"]), np.asarray(old["walker.extras"])
    is_changed = extras[:size] != extras[2 * size : 3 * size]
    latents, unweighted = np.asarray(old["effects.latents"]), np.asarray(old["effects.unweighted"])
    # The prior of a fixed effect was not among the precisions.
    is_effect = np.isin(
        np.arange(size), latents[unweighted[0] == 0] if unweighted.size else latents
    )
    for (name, form), place in found.items():
        form = "centred" if form == "centred on a bounded mean" else form
        if is_of_0_2:
            # That release knew no series or fields, and took a sum of steps for its steps.
            form = form.removesuffix(" random walk")
            if form not in ("centred", "non-centred"):
                continue
        # Only in these forms can u be the value itself.
        may_be_equal = form in ("centred", "autoregression")
        if is_effect[place].any() and (may_be_equal or is_changed[place].any()):
            yield name, form


def _from_format_4(old: Saved, found: Found) -> Saved:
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
        new[LOST_COORDINATES] = True
    for key in ("reported_gradient", "rival_cost", "origin", "start_is_given"):
        del new[key]
    if "effects.latents" in old:
        new["effects.as_written"] = np.empty(0, dtype=np.int64)
        new["effects.schur_size"] = new.pop("effects.held")
    if "adapter.unseen" in old:
        new["adapter.unseen"] = np.delete(old["adapter.unseen"], 3, axis=1)
        new |= {"adapter.left_over": 0.0, "adapter.origin": np.empty(0)}
        new["adapter.step_size.is_curved"] = False
        for rows in ("adapter.window", "adapter.earlier"):
            for before, now in (("logps", "logp"), ("positions", "x"), ("gradients", "gradient")):
                new[f"{rows}.{now}"] = new.pop(f"{rows}.{before}")
        new |= {"adapter.steps.places": np.empty(0, int), "adapter.steps.widths": np.empty(0)}
    return new


MIGRATIONS = {1: _from_format_1, 2: _from_format_2, 3: _from_format_3, 4: _from_format_4}
