"""Finds rows with equal operands, which need computing only once.

That gives any likelihood its sufficient statistics, where predictors are categorical.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_dmh.model.tape.names import FIRST, Names, is_run, is_uniform

# Fewer rows cost less than the gather that would spread their results again.
_LEAST_ROWS = 16
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Cells(NamedTuple):
    """One row of each cell of equal rows, in the order of first appearance, and each row's cell."""

    leaders: NDArray[np.intp]
    cells: NDArray[np.intp]


def equal_rows(columns: Sequence[Names], share: float) -> Cells | None:
    """The cells of rows that are equal in all `columns`, if they are at most that `share`."""
    count = len(columns[0])
    if count < _LEAST_ROWS or any(map(is_run, columns)):
        return None
    columns = [column for column in columns if not is_uniform(column)] or columns[:1]
    keys = columns[0].view(np.uint64)
    for column in columns[1:]:
        keys = keys * _MIXER
        keys = (keys ^ (keys >> np.uint64(29))) * _MIXER + column.view(np.uint64)
    cells, distinct = pd.factorize(keys)
    if distinct.size > share * count:
        return None
    leaders = np.empty(distinct.size, dtype=np.intp)
    leaders[cells[::-1]] = np.arange(count)[::-1]
    # Unequal rows may share a hash.
    is_exact = len(columns) == 1 or all((c[leaders][cells] == c).all() for c in columns)
    return Cells(leaders, cells) if is_exact else None


def stored_order(columns: Sequence[Names]) -> NDArray[np.intp] | None:
    """An order of the rows in which some column needs no gather, if theirs is not one already."""
    count = len(columns[0])
    if count < _LEAST_ROWS or any(map(is_run, columns)):
        return None
    for column in columns:
        if (least := column.min()) >= FIRST and column.max() - least == count - 1:
            order = np.full(count, -1)
            order[column - least] = np.arange(count)
            if order.min() == 0:
                return order
    return None
