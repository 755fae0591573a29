"""Finds rows with equal operands, which need computing only once.

That gives any likelihood its sufficient statistics, where predictors are categorical.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pymc_dmh.base.cells import Cells, cells_of
from pymc_dmh.model.tape.names import FIRST, Names, is_run, is_uniform

# Fewer rows cost less than the gather that would spread their results again.
_LEAST_ROWS = 16


def equal_rows(columns: Sequence[Names], share: float) -> Cells | None:
    """The cells of rows that are equal in all `columns`, if they are at most that `share`."""
    count = len(columns[0])
    if count < _LEAST_ROWS or any(map(is_run, columns)):
        return None
    columns = [column for column in columns if not is_uniform(column)] or columns[:1]
    return cells_of(columns, count, share * count)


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
