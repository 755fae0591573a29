"""The `sampling_state`: a chain as plain numbers and arrays.

Users pickle this, so the class keeps its name and module, and the keys of `chain` are a format.
Any change to a `saved` tuple needs a new `FORMAT_VERSION` and a migration from the earlier ones.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state

FORMAT_VERSION = 1

Values = dict[str, bool | int | float | np.ndarray]


@dataclass_state
class DirectionalMetropolisState(StepMethodState):
    format_version: int
    tune: bool
    # Empty until the chain has made a draw.
    chain: Values


def size_of(saved: DirectionalMetropolisState) -> int | None:
    """The number of parameters, or None before the first draw."""
    return np.size(saved.chain["walker.x"]) if saved.chain else None


def check_compatible(saved: Any, var_names: list[str], sizes: list[int]) -> None:
    if not isinstance(saved, DirectionalMetropolisState):
        raise TypeError(
            f"Expected the sampling_state of a DirectionalMetropolis; got {type(saved).__name__}."
        )
    if saved.format_version != FORMAT_VERSION:
        raise ValueError(
            f"This sampling_state has format version {saved.format_version}, and this release "
            f"reads version {FORMAT_VERSION}. Upgrade pymc-dmh."
        )
    saved_size = size_of(saved) or sizes[-1]
    if saved.var_names != var_names or saved_size not in sizes:
        raise ValueError(
            f"This sampling_state is for {saved.var_names} with {saved_size} parameters, but the "
            f"step samples {var_names} with {sizes[-1]}. Build it with the same model and `vars`."
        )


def _parts(owner: Any) -> tuple[str, ...] | None:
    return getattr(owner, "saved", None) or getattr(owner, "_fields", None)


def _leaves(owner: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name in _parts(owner) or ():
        value = getattr(owner, name)
        if _parts(value):
            yield from _leaves(value, f"{prefix}{name}.")
        elif value is not None:
            yield prefix + name, value


def _detached(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.copy()
    return value.item() if isinstance(value, np.generic) else value


def save(owner: Any) -> Values:
    """Copy the attributes named in `owner.saved`, and theirs in turn, under dotted keys."""
    return {key: _detached(value) for key, value in _leaves(owner)}


def restore(owner: Any, values: Values) -> None:
    """Undo `save` on a new `owner`."""
    if {key for key, _ in _leaves(owner)} != set(values):
        raise ValueError(
            "This sampling_state comes from a step with another `adapt` or `gradient`. "
            "Build the step with the options of the one that saved it."
        )
    _restored(owner, values, "")


def _restored(owner: Any, values: Values, key: str) -> Any:
    names = _parts(owner)
    if not names:
        return None if owner is None else _detached(values[key[:-1]])
    parts = {name: _restored(getattr(owner, name), values, f"{key}{name}.") for name in names}
    if isinstance(owner, tuple):
        return type(owner)(**parts)
    for name, part in parts.items():
        setattr(owner, name, part)
    return owner
