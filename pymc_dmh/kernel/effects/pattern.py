"""Works out where a Cholesky factor has entries, and which products fill them."""

import functools

import numpy as np

from pymc_dmh.kernel.effects.cholesky import Pattern

# Past this many products the pattern itself would take 100 MB.
MAX_UPDATES = 2**23


class TooDense(Exception):
    pass


def pattern_of(size: int, rows: np.ndarray, columns: np.ndarray, held: int = 0) -> Pattern:
    """For a lower triangle with these entries and a diagonal.

    The last `held` columns get no updates from the earlier ones.
    """
    return _pattern(size, np.unique(columns.astype(np.int64) * size + rows).tobytes(), held)


# Each fit of each chain tends to find the same entries.
@functools.lru_cache(maxsize=4)
def _pattern(size: int, entries: bytes, held: int) -> Pattern:
    below = _filled(size, np.frombuffer(entries, np.int64))
    lengths = np.array([len(column) for column in below])
    starts = np.concatenate([[0], np.cumsum(lengths + 1)])
    rows = np.array([row for j, column in enumerate(below) for row in (j, *sorted(column))])
    columns = np.repeat(np.arange(size), lengths + 1)
    # Each entry b below the diagonal pairs with itself, and with each entry a beneath it.
    counts = np.where(rows > columns, starts[columns + 1] - np.arange(rows.size), 0)
    counts[(rows >= size - held) & (columns < size - held)] = 0
    if counts.sum() > MAX_UPDATES:
        raise TooDense
    ends = np.concatenate([[0], np.cumsum(counts)])
    b = np.repeat(np.arange(rows.size), counts)
    a = b + np.arange(b.size) - ends[b]
    targets = np.searchsorted(columns * size + rows, rows[b] * size + rows[a])
    parts = (starts, rows, np.column_stack([a, b, targets]).ravel(), 3 * ends[starts])
    return Pattern(*(part.astype(np.uint32) for part in parts))


def _filled(size: int, entries: np.ndarray) -> list[set[int]]:
    """The rows below the diagonal in each column of the factor."""
    below: list[set[int]] = [set() for _ in range(size)]
    for column, row in zip(*(part.tolist() for part in np.divmod(entries, size)), strict=True):
        if row > column:
            below[column].add(row)
    count = 0
    for rows in below:
        if (count := count + len(rows)) > MAX_UPDATES:
            raise TooDense
        if rows:
            # Eliminating a column joins its rows to one another, which the first of them inherits.
            first = min(rows)
            below[first] |= rows - {first}
    return below


def places_in(pattern: Pattern, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Where entries that `pattern` has are in its values."""
    size = pattern.starts.size - 1
    keys = np.repeat(np.arange(size), np.diff(pattern.starts)) * size + pattern.rows
    return np.searchsorted(keys, columns.astype(np.int64) * size + rows)
