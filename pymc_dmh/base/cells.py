"""Finds the rows of a table that are equal, and so need computing only once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

_MIXER = np.uint64(0x9E3779B97F4A7C15)
# From so many rows on, a sample of them is tried first.
_MANY = 2000


class Cells(NamedTuple):
    """One row of each cell of equal rows, in the order of first appearance, and each row's cell."""

    leaders: NDArray[np.intp]
    cells: NDArray[np.intp]


def cells_of(columns: Sequence[np.ndarray], count: int, most: float) -> Cells | None:
    """The cells of those `count` rows, or None if there are over `most` or hardly any are equal."""
    if count >= _MANY:
        # Were a tenth of the rows repeats, so many would hold some twenty equal pairs.
        chosen = np.random.default_rng(0).choice(count, int(15 * count**0.5), replace=False)
        if pd.unique(_hashes([c[chosen] for c in columns], chosen.size)).size == chosen.size:
            return None
    cells, distinct = pd.factorize(_hashes(columns, count))
    if distinct.size > most:
        return None
    leaders = np.empty(distinct.size, dtype=np.intp)
    leaders[cells[::-1]] = np.arange(count)[::-1]
    # Unequal rows may share a hash.
    is_exact = all((column[leaders][cells] == column).all() for column in columns)
    return Cells(leaders, cells) if is_exact else None


def _hashes(columns: Sequence[np.ndarray], count: int) -> NDArray[np.uint64]:
    keys = np.zeros(count, dtype=np.uint64)
    for column in columns:
        # Adding 0 makes −0 equal to 0.
        bits = column if column.dtype == np.int64 else np.add(column, 0.0, dtype=np.float64)
        keys *= _MIXER
        keys = (keys ^ (keys >> np.uint64(29))) * _MIXER + bits.view(np.uint64)
    return keys
