"""The rows of a likelihood, and ways to have fewer of them."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

# Merging must leave at most this share of the rows to repay its copy and its weights.
_WORTH_MERGING = 0.7
# Numbers in a piece of a QR factorisation, which so needs no copy of the design.
_PIECE = 2**16


class Rows(NamedTuple):
    """η = Σₖ columns[k] · x[positions[k]] + Σₖ weights[k] · x[indices[k]], with two numbers."""

    columns: list[np.ndarray]
    positions: list[int]
    indices: list[np.ndarray]
    weights: list[np.ndarray]
    first: np.ndarray
    second: np.ndarray


def merged(rows: Rows, merging: str | None) -> Rows:
    """The fewest rows with the same likelihood, if that is worth having."""
    if merging is None or rows.first.size == 0:
        return rows
    return _added(rows) if merging == "add" else _least_squares(rows)


def _hashes(keys: list[np.ndarray], count: int) -> np.ndarray:
    hashes = np.zeros(count)
    for key, factor in zip(keys, np.random.default_rng(0).uniform(1, 2, len(keys)), strict=True):
        hashes += key * (factor / max(np.abs(key).max(), 1e-300))
    return hashes


def _cells(keys: list[np.ndarray], count: int, most: float) -> tuple[np.ndarray, np.ndarray] | None:
    """One row of each cell of equal rows, and each row's cell, unless there are over `most`."""
    # Were merging worth it, so many rows would hold some thirty equal pairs. This spares continuous
    # predictors the time and the memory of a sort.
    if (tried := int(10 * count**0.5)) < count:
        chosen = np.random.default_rng(0).choice(count, tried, replace=False)
        if np.unique(_hashes([key[chosen] for key in keys], tried)).size == tried:
            return None
    _, leaders, cells = np.unique(_hashes(keys, count), return_index=True, return_inverse=True)
    if leaders.size > most or not all((key[leaders][cells] == key).all() for key in keys):
        return None
    return leaders, cells


def _added(rows: Rows) -> Rows:
    count = rows.first.size
    found = _cells([*rows.columns, *rows.indices, *rows.weights], count, _WORTH_MERGING * count)
    if found is None:
        return rows
    leaders, cells = found
    columns, indices, weights = (
        [part[leaders] for part in parts] for parts in (rows.columns, rows.indices, rows.weights)
    )
    numbers = (np.bincount(cells, part) for part in (rows.first, rows.second))
    return Rows(columns, rows.positions, indices, weights, *numbers)


def _least_squares(rows: Rows) -> Rows:
    """A row for the mean of each cell of like group effects, and R of a QR for what is left.

    Expanding the square instead would lose every digit when y is large and the noise small.
    """
    count, width = rows.first.size, len(rows.columns) + 1
    found = _cells([*rows.indices, *rows.weights], count, _WORTH_MERGING * count - width)
    if found is None:
        return rows
    leaders, cells = found
    parts, totals = [*rows.columns, rows.first], np.bincount(cells, rows.second)
    means = []
    for part in parts:
        # From a member of the cell, so that the sum rounds no more than the differences do.
        base = part[leaders]
        means.append(base + np.bincount(cells, rows.second * (part - base[cells])) / totals)
    triangle, length = np.zeros((width, width)), max(_PIECE // width, 4 * width)
    for start in range(0, count, length):
        piece = slice(start, start + length)
        centred = [
            part[piece] - mean[cells[piece]] for part, mean in zip(parts, means, strict=True)
        ]
        weighted = np.column_stack(centred) * np.sqrt(rows.second[piece, None])
        triangle = qr(np.vstack([triangle, weighted]), mode="r", check_finite=False)[0][:width]
    *columns, targets = (np.concatenate(pair) for pair in zip(means, triangle.T, strict=True))
    indices, weights = (
        [np.pad(part[leaders], (0, width)) for part in group]
        for group in (rows.indices, rows.weights)
    )
    return Rows(columns, rows.positions, indices, weights, targets, np.append(totals, [1] * width))
