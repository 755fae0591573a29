"""Works out where a Cholesky factor has entries, and which products fill them."""

import functools

import numpy as np

from pymc_dmh.kernel.effects.cholesky import Pattern

# Past this many products the pattern itself would take 100 MB.
MAX_UPDATES = 2**23


class TooDense(Exception):
    pass


def distinct(values: np.ndarray) -> np.ndarray:
    """Sorted. `np.unique` hashes integers, which takes ten times as long."""
    ordered = np.sort(values)
    return np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])


def pattern_of(size: int, rows: np.ndarray, columns: np.ndarray, schur_size: int = 0) -> Pattern:
    """For a lower triangle with these entries and a diagonal.

    The last `schur_size` columns are a Schur complement, and get no updates from the rest.
    """
    return _pattern(size, distinct(columns.astype(np.int64) * size + rows).tobytes(), schur_size)


# Each fit of each chain tends to find the same entries.
@functools.lru_cache(maxsize=4)
def _pattern(size: int, entries: bytes, schur_size: int) -> Pattern:
    below = _filled(size, np.frombuffer(entries, np.int64))
    lengths = np.array([len(column) for column in below], dtype=np.int64)
    starts = size + np.concatenate([[0], np.cumsum(lengths)])
    rows = np.array([*range(size), *(row for column in below for row in sorted(column))])
    columns = np.concatenate([np.arange(size), np.repeat(np.arange(size), lengths)])
    # Each entry b below the diagonal pairs with itself, and with each entry a beneath it.
    counts = np.where(rows > columns, starts[columns + 1] - np.arange(rows.size), 0)
    counts[(rows >= size - schur_size) & (columns < size - schur_size)] = 0
    if counts.sum() > MAX_UPDATES:
        raise TooDense
    ends = np.concatenate([[0], np.cumsum(counts)])
    b = np.repeat(np.arange(rows.size), counts)
    a = b + np.arange(b.size) - ends[b]
    firsts = _level_starts(below)
    levels = np.column_stack([firsts, starts[firsts], 3 * ends[starts[firsts]]])
    targets = places_in(Pattern(rows, columns, b, levels.ravel()), rows[a], rows[b])
    parts = (rows, columns, np.column_stack([a, b, targets]), levels)
    return Pattern(*(part.astype(np.uint32).ravel() for part in parts))


def _level_starts(below: list[set[int]]) -> list[int]:
    """A level ends before the first column that one of its own updates."""
    firsts, touched = [], 0
    for column, rows in enumerate(below):
        if column == touched:
            firsts.append(column)
            touched = len(below)
        touched = min(touched, min(rows, default=touched))
    return [*firsts, len(below)]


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
    size = int(pattern.levels[-3])
    keys = pattern.columns[size:].astype(np.int64) * size + pattern.rows[size:]
    below = size + np.searchsorted(keys, columns.astype(np.int64) * size + rows)
    return np.where(rows == columns, rows, below)


def work_of(pattern: Pattern) -> float:
    """Nanoseconds that a change of variables on it adds to an evaluation, roughly."""
    return 20.0 * pattern.rows.size + pattern.updates.size
