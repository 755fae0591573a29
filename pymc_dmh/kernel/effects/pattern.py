"""Works out where a Cholesky factor has entries, and which products fill them."""

import functools

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

from pymc_dmh.base import prices
from pymc_dmh.base.jit import jit
from pymc_dmh.kernel.effects.cholesky import Pattern

# Past this many products the pattern itself would take 100 MB.
MAX_UPDATES = 2**23
# From this many full columns on, loops over them are faster than a list of their products.
_LEAST_DENSE = 24
_NARROW_BAND = 12


class TooDense(Exception):
    """The factor would have too many entries."""


def distinct(values: np.ndarray) -> np.ndarray:
    """The distinct values in order. `np.unique` hashes, in ten times the time."""
    ordered = np.sort(values)
    return np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])


def least_fill(graph: sparse.csr_array) -> np.ndarray:
    """An order of elimination for a narrow band or else, as on a map, by minimum degree."""
    order, (rows, columns) = reverse_cuthill_mckee(graph, symmetric_mode=True), graph.nonzero()
    ranks = np.argsort(order)
    if np.abs(ranks[rows] - ranks[columns]).max(initial=0) <= _NARROW_BAND:
        return order
    dominant = (graph != 0) + sparse.diags_array(np.diff(graph.indptr) + 1.0)
    # SciPy gives its ordering only with a factor. An incomplete one costs next to nothing.
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    return np.argsort(spilu(dominant.tocsc(), 1.0, 1.0, **options).perm_c)


def pattern_of(size: int, rows: np.ndarray, columns: np.ndarray, schur_size: int = 0) -> Pattern:
    """The pattern of the factor of a lower triangle with these entries and a diagonal.

    The last `schur_size` columns are a Schur complement, and get no updates from the rest.
    """
    return _pattern(size, distinct(rows.astype(np.int64) * size + columns).tobytes(), schur_size)


# Each fit of each chain tends to find the same entries.
@functools.lru_cache(maxsize=4)
def _pattern(size: int, entries: bytes, schur_size: int) -> Pattern:
    rows, columns, lengths, firsts = _filled(size, np.frombuffer(entries, np.int64))
    starts = size + np.concatenate([[0], np.cumsum(lengths)])
    is_full = lengths == np.arange(size)[::-1]
    dense = size - 1 - np.flatnonzero(~is_full).max(initial=-1)
    dense = min(dense, schur_size or dense) * (dense >= _LEAST_DENSE)
    # Each entry b below the diagonal pairs with itself, and with each entry a beneath it.
    counts = np.where(rows > columns, starts[columns + 1] - np.arange(rows.size), 0)
    counts[(rows >= size - schur_size) & (columns < size - schur_size)] = 0
    counts[columns >= size - dense] = 0
    if counts.sum() > MAX_UPDATES:
        raise TooDense
    ends = np.concatenate([[0], np.cumsum(counts)])
    b = np.repeat(np.arange(rows.size), counts)
    a = b + np.arange(b.size) - ends[b]
    levels = np.column_stack([firsts, starts[firsts], 3 * ends[starts[firsts]]]).ravel()
    targets = places_in(Pattern(rows, columns, b, levels, b), rows[a], rows[b])
    parts = (rows, columns, np.column_stack([a, b, targets]), levels, starts[size - dense :])
    return Pattern(*(part.astype(np.uint32).ravel() for part in parts))


def _filled(size: int, entries: np.ndarray) -> tuple[np.ndarray, ...]:
    """The rows and columns of the factor's values, each column's length, and the levels' starts."""
    rows, columns = np.divmod(entries, size)
    lengths, parents, room = np.zeros((3, size), dtype=np.int64)
    if (count := _walk_tree(rows, columns, parents, room, lengths, lengths[:0])) > MAX_UPDATES:
        raise TooDense
    below, every = np.empty(count, dtype=np.int64), np.arange(size)
    _walk_tree(rows, columns, parents, room, np.cumsum(lengths) - lengths, below)
    firsts = np.empty(size + 1, dtype=np.int64)
    firsts = firsts[: _find_levels(parents, firsts)]
    return np.append(every, below), np.append(every, np.repeat(every, lengths)), lengths, firsts


@jit
def _walk_tree(
    rows: np.ndarray,
    columns: np.ndarray,
    parents: np.ndarray,
    last_row: np.ndarray,
    ends: np.ndarray,
    out: np.ndarray,
) -> int:
    """A row of the factor has an entry in each column on the elimination tree's paths from its own.

    Each goes at its column's end in `out`, if that has room. Returns their count.
    """
    size, count = parents.size, 0
    for column in range(size):
        parents[column], last_row[column] = size, -1
    for k in range(rows.size):
        row, column = rows[k], columns[k]
        while column < row and last_row[column] != row and count <= MAX_UPDATES:
            if out.size:
                out[ends[column]] = row
            ends[column] += 1
            last_row[column], parents[column], count = row, min(parents[column], row), count + 1
            column = parents[column]
    return count


@jit
def _find_levels(parents: np.ndarray, firsts: np.ndarray) -> int:
    """A level ends before the first column that one of its own updates.

    Fills in where each starts and then the end, and returns how many numbers that is.
    """
    count = touched = 0
    for column in range(parents.size + 1):
        if column == touched:
            firsts[count], count, touched = column, count + 1, parents.size
        if column < parents.size:
            touched = min(touched, parents[column])
    return count


def places_in(pattern: Pattern, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Where entries that `pattern` has are in its values."""
    size = int(pattern.levels[-3])
    keys = pattern.columns[size:].astype(np.int64) * size + pattern.rows[size:]
    below = size + np.searchsorted(keys, columns.astype(np.int64) * size + rows)
    return np.where(rows == columns, rows, below)


def work_of(pattern: Pattern) -> float:
    """Nanoseconds that a change of variables on it adds to an evaluation, roughly."""
    work = prices.FACTOR_ENTRY * pattern.rows.size + prices.FACTOR_UPDATE * pattern.updates.size
    return work + prices.FACTOR_PRODUCT * (pattern.dense.size - 1) ** 3


def dense_work(size: int) -> float:
    """Nanoseconds that a change of variables adds, for a full triangle of that size."""
    return prices.FACTOR_ENTRY * size**2 / 2 + prices.FACTOR_PRODUCT * size**3
