"""A tensor on the tape is an array of the names of its entries.

A number that is known while lowering is named by its own 64 bits. An entry that the tape computes
is named by one of the patterns of NaN that no number uses, and these count up from `FIRST`. So
NumPy's own indexing moves entries of both kinds, and equal names mean equal values.
"""

from collections.abc import Hashable

import numpy as np
from numpy.typing import ArrayLike, NDArray

Names = NDArray[np.int64]

_NAN = 0x7FF8 << 48
# For an entry that is never read, such as one above the diagonal of a triangular matrix.
UNREAD = _NAN + 1
FIRST = _NAN + 2


class Uncovered(Exception):
    """The tape cannot run this graph. The message says why, to follow "since"."""


def numbers(values: ArrayLike) -> Names:
    """The names of known values."""
    floats = np.asarray(values, dtype=np.float64)
    if (is_nan := floats != floats).any():
        return np.where(is_nan, _NAN, floats.view(np.int64))
    return floats.view(np.int64)


ZERO, HALF, ONE, TWO, MINUS_ONE, NAN, INFINITY = (
    numbers(value) for value in (0, 0.5, 1, 2, -1, np.nan, np.inf)
)


def values_of(names: Names) -> NDArray[np.float64]:
    """The numbers, with NaN for each entry that is computed."""
    return np.asarray(names).view(np.float64)


def are_numbers(names: Names) -> bool:
    if names.size == 1:
        return names.item() < FIRST
    return not names.size or (names.item(0) < FIRST and bool(compact(names).max() < FIRST))


def compact(names: Names) -> Names:
    """The names with a length of 1 along each axis that is only broadcast."""
    if 0 not in names.strides or not names.size:
        return names
    return names[tuple(slice(None if stride else 1) for stride in names.strides)]


def broadcast(*operands: Names) -> list[Names]:
    """Broadcast the operands. `np.broadcast_arrays` fails on a view of one of NumPy's scalars."""
    shape = np.broadcast_shapes(*(operand.shape for operand in operands))
    return [o if o.shape == shape else np.broadcast_to(o, shape) for o in operands]


def is_uniform(flat: Names) -> bool:
    return flat.size == 1 or (flat[0] == flat[-1] and bool((flat == flat[0]).all()))


def is_run(flat: NDArray[np.integer]) -> bool:
    """Whether each entry is one more than the last."""
    if flat.size == 1:
        return True
    return flat.item(-1) - flat.item(0) == flat.size - 1 and bool((flat[1:] > flat[:-1]).all())


def key_of(names: Names) -> Hashable:
    """A key that is equal for equal sequences of names, and small for the usual ones."""
    flat = names.ravel()
    if flat.size and is_run(flat):
        return flat.item(0), flat.size
    return (flat.item(0), -flat.size) if flat.size and is_uniform(flat) else flat.tobytes()
