"""Notices when the value of a shared variable changes."""

import weakref
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType
from scipy import sparse

# Between draws, this many evenly spaced entries of each array are compared.
_SPOT_CHECKS = 1024
_OUR_VIEWS: weakref.WeakValueDictionary[int, np.ndarray] = weakref.WeakValueDictionary()


def data_behind(outputs: list[Variable]) -> list[SharedVariable]:
    """The shared variables that a user may set."""
    shared = (v for v in ancestors(outputs) if isinstance(v, SharedVariable))
    return [
        v for v in shared if not isinstance(v.type, RandomType) and not hasattr(v.tag, "derived")
    ]


def held_by(shared: SharedVariable) -> Any:
    """The value of a shared variable, with no copy, as compiled code reads it."""
    return _unmasked(shared.container.storage[0])


def _unmasked(value: Any) -> Any:
    # `pm.set_data` masks each NaN, and compiled code sees no mask.
    return value.data if np.ma.isMaskedArray(value) else value


class DataWatch:
    """Sees any `set_value`, and data that was refilled in place."""

    def __init__(self, variables: Iterable[SharedVariable]) -> None:
        self._cells = [variable.container.storage for variable in variables]
        self._values: list[Any] = [None] * len(self._cells)
        self._spots: list[bytes] = []
        self._sums: list[int] = []

    def changed(self, thorough: bool) -> bool:
        """Whether any value has changed since the last call. If `thorough`, it reads them whole."""
        if not self._cells:
            return False
        values = [_held_in(cell) for cell in self._cells]
        spots = [_entries(v, slice(None, None, v.size // _SPOT_CHECKS + 1)) for v in _dense(values)]
        changed = spots != self._spots or any(
            new is not old for new, old in zip(values, self._values, strict=True)
        )
        if changed or thorough:
            sums = [zlib.crc32(value.ravel("K").view(np.uint8).data) for value in _dense(values)]
            changed, self._sums = changed or sums != self._sums, sums
        self._values, self._spots = values, spots
        return changed


def _held_in(cell: list[Any]) -> Any:
    """Swaps in a view of an array, so that setting the same array again shows as a change."""
    value = cell[0]
    if isinstance(value, np.ndarray) and value.size > _SPOT_CHECKS and id(value) not in _OUR_VIEWS:
        value = cell[0] = value.view()
        _OUR_VIEWS[id(value)] = value
    return value


def _dense(values: list[Any]) -> list[np.ndarray]:
    """The arrays among `values`, with the entries of any sparse matrix and their places."""
    parts = ((v.data, v.indices, v.indptr) if sparse.issparse(v) else (v,) for v in values)
    return [_unmasked(array) for own in parts for array in own if isinstance(array, np.ndarray)]


def _entries(array: np.ndarray, chosen: slice) -> bytes:
    return (array if array.size < _SPOT_CHECKS else array.flat[chosen]).tobytes()
