"""The rows of a likelihood, and ways to have fewer of them."""

from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import qr

from pymc_dmh.base.cells import cells_of

# Merging must leave at most this share of the rows to repay its copy and its weights.
_WORTH_MERGING = 0.7
# Numbers in a piece of a QR factorisation, which so needs no copy of the design.
_PIECE = 2**16


class Rows(NamedTuple):
    """The linear predictors of each row, and the other `numbers` that its logp needs.

    A predictor is η = Σₖ columns[k] · x[positions[k]] + Σₖ weights[k] · x[indices[k]], over those
    k that it owns.
    """

    predictors: int
    columns: list[np.ndarray]
    positions: list[int]
    column_owners: list[int]
    indices: list[np.ndarray]
    weights: list[np.ndarray]
    index_owners: list[int]
    # The last is a weight, or a count of equal rows.
    numbers: list[np.ndarray]

    @property
    def size(self) -> int:
        return self.numbers[-1].size

    @property
    def design(self) -> list[np.ndarray]:
        return [*self.columns, *self.indices, *self.weights]

    def at(self, chosen: np.ndarray) -> "Rows":
        columns, indices, weights, numbers = (
            [part[chosen] for part in parts]
            for parts in (self.columns, self.indices, self.weights, self.numbers)
        )
        return self._replace(columns=columns, indices=indices, weights=weights, numbers=numbers)


# Rows with equal predictors "add" their numbers, or have the targets and weights of "least
# squares". Or only rows that are "equal" in all but their last number merge.
Merging = Literal["add", "least squares", "equal"]


def merged(rows: Rows, merging: Merging | None) -> Rows:
    """The fewest rows with the same likelihood, if that is worth having."""
    if merging is None or rows.size == 0:
        return rows
    if merging == "least squares":
        return _least_squares(rows)
    return _added(rows, 0 if merging == "add" else len(rows.numbers) - 1)


def distinct_predictors(rows: Rows) -> int:
    """How many rows differ in their predictors, or all of them if most do."""
    found = cells_of(rows.design, rows.size, _WORTH_MERGING * rows.size) if rows.size else None
    return rows.size if found is None else found[0].size


def _added(rows: Rows, kept: int) -> Rows:
    """The first numbers, so many as are `kept`, must be equal too. The rest are summed."""
    found = cells_of([*rows.design, *rows.numbers[:kept]], rows.size, _WORTH_MERGING * rows.size)
    if found is None:
        return rows
    leaders, cells = found
    fewer = rows.at(leaders)
    sums = [np.bincount(cells, part) for part in rows.numbers[kept:]]
    return fewer._replace(numbers=[*fewer.numbers[:kept], *sums])


def _least_squares(rows: Rows) -> Rows:
    """A row for the mean of each cell of like group effects, and R of a QR for what is left.

    Expanding the square instead would lose every digit when y is large and the noise small.
    """
    count, width, (y, precisions) = rows.size, len(rows.columns) + 1, rows.numbers
    found = cells_of([*rows.indices, *rows.weights], count, _WORTH_MERGING * count - width)
    if found is None:
        return rows
    leaders, cells = found
    parts, totals = [*rows.columns, y], np.bincount(cells, precisions)
    means = []
    for part in parts:
        # From a member of the cell, so that the sum rounds no more than the differences do.
        base = part[leaders]
        means.append(base + np.bincount(cells, precisions * (part - base[cells])) / totals)
    triangle, length = np.zeros((width, width)), max(_PIECE // width, 4 * width)
    for start in range(0, count, length):
        piece = slice(start, start + length)
        centred = [
            part[piece] - mean[cells[piece]] for part, mean in zip(parts, means, strict=True)
        ]
        weighted = np.column_stack(centred) * np.sqrt(precisions[piece, None])
        triangle = qr(np.vstack([triangle, weighted]), mode="r", check_finite=False)[0][:width]
    *columns, targets = (np.concatenate(pair) for pair in zip(means, triangle.T, strict=True))
    indices, weights = (
        [np.pad(part[leaders], (0, width)) for part in group]
        for group in (rows.indices, rows.weights)
    )
    numbers = [targets, np.append(totals, [1] * width)]
    return rows._replace(columns=columns, indices=indices, weights=weights, numbers=numbers)
