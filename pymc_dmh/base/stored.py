"""How the parts of a chain put their state into plain numbers and arrays, and take it back."""

from typing import Any, ClassVar

import numpy as np

Saved = dict[str, Any]


def keys(*attributes: str, **renamed: str) -> dict[str, str]:
    """The key of each attribute, which is its name unless another is given."""
    return {name: name for name in attributes} | renamed


class Stored:
    """A part of a chain that lists the attributes of its own that a `sampling_state` holds.

    The keys are a format: see `state.py`. A named tuple or another such part adds its own keys
    after that of its attribute and a dot. With an empty key, it adds them alone.
    """

    stored: ClassVar[dict[str, str]] = {}

    def save(self, prefix: str = "") -> Saved:
        saved: Saved = {}
        for name, key in self.stored.items():
            saved |= _saved(getattr(self, name), _joined(prefix, key))
        return saved

    def load(self, saved: Saved, prefix: str = "") -> None:
        """Undo `save`, on a new part of the same kind."""
        for name, key in self.stored.items():
            setattr(self, name, _loaded(getattr(self, name), saved, _joined(prefix, key)))


def _joined(prefix: str, key: str) -> str:
    return f"{prefix}.{key}".strip(".")


def _saved(value: Any, key: str) -> Saved:
    if isinstance(value, Stored):
        return value.save(key)
    if hasattr(value, "_fields"):
        parts = (_saved(part, _joined(key, name)) for name, part in value._asdict().items())
        return {own: found for part in parts for own, found in part.items()}
    return {} if value is None else {key: _detached(value)}


def _loaded(old: Any, saved: Saved, key: str) -> Any:
    if isinstance(old, Stored):
        old.load(saved, key)
        return old
    if hasattr(old, "_fields"):
        parts = (_loaded(part, saved, _joined(key, name)) for name, part in old._asdict().items())
        return type(old)(*parts)
    return None if old is None else _detached(saved[key])


def _detached(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.copy()
    return value.item() if isinstance(value, np.generic) else value
