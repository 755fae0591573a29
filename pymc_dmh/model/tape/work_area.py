"""Gives entries their places in the work area, and brings an operand's entries into a row."""

from collections import defaultdict
from collections.abc import Hashable
from itertools import pairwise

import numpy as np

from pymc_dmh.base import prices
from pymc_dmh.kernel.tape.codes import Code
from pymc_dmh.model.tape.names import (
    FIRST,
    UNREAD,
    Names,
    are_numbers,
    is_run,
    is_uniform,
    key_of,
    values_of,
)
from pymc_dmh.model.tape.program import Argument, Line

# Smaller results keep their places. Larger ones hand them on, and so stay in the cache.
_LEAST_REUSED = 16
_CACHE_LINE = 8
_MAX_PIECES = 64
# How each entry of an operand follows from the one before.
_REPEATS, _FOLLOWS, _ARE_NUMBERS, _BREAKS = range(4)


class WorkArea:
    """It starts with x, and has a place for each of `count` names once they are computed."""

    def __init__(self, x_size: int, count: int) -> None:
        self.size = x_size
        self.places = np.arange(count)
        self.lines: list[Line] = []
        self.work = prices.COPY * x_size
        self._free: defaultdict[int, list[int]] = defaultdict(list)
        self._constants: dict[Hashable, np.ndarray] = {}
        # The place and the size of each operand that had to be assembled.
        self._assembled: dict[Hashable, tuple[int, int]] = {}

    def write(self, line: Line, work: float) -> None:
        self.lines.append(line)
        self.work += prices.INSTRUCTION + work

    def take(self, size: int) -> int:
        """The first of `size` places that nothing else needs now."""
        if self._free[size]:
            return self._free[size].pop()
        start = self.size + (-self.size % _CACHE_LINE if size >= _LEAST_REUSED else 0)
        self.size = start + size
        return start

    def release(self, start: int, size: int) -> None:
        if size >= _LEAST_REUSED:
            self._free[size].append(start)

    def forget(self, key: Hashable) -> None:
        """Release the operand that has this key, if it was assembled."""
        if key in self._assembled:
            self.release(*self._assembled.pop(key))

    def operand(self, names: Names) -> Argument:
        """Where the entries are in a row, after any lines that it takes to put them so."""
        flat = names.ravel()
        if are_numbers(flat):
            return self.constant(flat)
        if (start := self._start_of(flat)) is not None:
            return start
        if (key := key_of(flat)) not in self._assembled:
            self._assembled[key] = self.take(flat.size), flat.size
            self.assemble(flat, self._assembled[key][0])
        return self._assembled[key][0]

    def constant(self, flat: Names) -> np.ndarray:
        values = np.require(values_of(flat), requirements=["C", "A"])
        return self._constants.setdefault(key_of(flat), values) if is_uniform(flat) else values

    def _start_of(self, flat: Names) -> int | None:
        if flat.size == 1:
            return self.places.item(flat.item() - FIRST)
        if flat.min() >= FIRST:
            places = self.places[flat - FIRST]
            return places.item(0) if is_run(places) else None
        (read,) = np.nonzero(flat != UNREAD)
        if flat[read].min() < FIRST:
            return None
        starts = self.places[flat[read] - FIRST] - read
        return starts.item(0) if is_uniform(starts) else None

    def assemble(self, flat: Names, start: int) -> None:
        """Put the entries in a row from `start`: by a few copies if they allow it, or a gather."""
        is_known = flat < FIRST
        places = self.places[np.where(is_known, 0, flat - FIRST)] if self.places.size else flat
        links = np.diff(places)
        links[(links < _REPEATS) | (links > _FOLLOWS) | is_known[1:] | is_known[:-1]] = _BREAKS
        links[is_known[1:] & is_known[:-1]] = _ARE_NUMBERS
        is_cut = links == _BREAKS
        is_cut[1:] |= (links[1:] != links[:-1]) & ~is_cut[:-1]
        (cuts,) = np.nonzero(is_cut)
        if cuts.size > min(
            _MAX_PIECES, is_known.any() + flat.size * prices.GATHER / prices.INSTRUCTION
        ):
            return self._gather(flat, places, is_known, start)
        for first, end in pairwise([0, *(cuts + 1).tolist(), flat.size]):
            piece, size = flat[first:end], end - first
            repeats = size > 1 and is_uniform(piece)
            known = piece[:1] if repeats else piece
            source = self.constant(known) if is_known[first] else places.item(first)
            name, code = ("fill", Code.FILL) if repeats else ("copy", Code.COPY)
            self.write(Line(name, code, size, start + first, (source,)), prices.COPY * size)

    def _gather(self, flat: Names, places: np.ndarray, is_known: np.ndarray, start: int) -> None:
        # A gather reads only the work area, so any numbers go there first.
        known, cells = np.unique(flat[is_known], return_inverse=True)
        room = self.take(known.size)
        if known.size:
            self.assemble(known, room)
            places[is_known] = room + cells
        line = Line("gather", Code.GATHER, flat.size, start, (places.astype(np.uint32),))
        self.write(line, prices.GATHER * flat.size)
        self.release(room, known.size)
