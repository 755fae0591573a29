"""An encoded tape: the words that the machine reads, and a listing for people."""

from typing import NamedTuple

import numpy as np

from pymc_dmh.kernel.tape import codes
from pymc_dmh.kernel.tape.codes import Code

# A place in the work area, or an array that the instruction reads by its address.
Argument = int | np.ndarray

_SCALAR_FIRST = (Code.SHIFT, Code.SCALE, Code.SCALE_SLOPES, Code.FILL)
_ONE_RESULT = (Code.TOTAL, Code.DOT, Code.CHECK)


class Line(NamedTuple):
    """One instruction of the machine's, as `codes.py` describes them."""

    name: str
    code: Code
    size: int
    out: int
    arguments: tuple[Argument, ...]
    last: int = 0


class Outputs(NamedTuple):
    """Where a tape's value and its vector are in the work area, and the size of that vector."""

    value: int
    vector: int
    size: int


class Program:
    """It keeps alive all that its `table` points to. `work` is nanoseconds for a run, roughly."""

    def __init__(
        self,
        lines: list[Line],
        x_size: int,
        outputs: Outputs,
        work_size: int,
        work: float,
        kept: list[object],
    ) -> None:
        self.lines, self.outputs, self.work, self._kept = lines, outputs, work, kept
        self._words = np.array(list(map(_words, lines)), dtype=np.int64)
        self.table = table = np.zeros(codes.TABLE_SIZE, dtype=np.int64)
        table[codes.X_SIZE], table[codes.OUT_SIZE] = x_size, outputs.size
        table[codes.WORK_SIZE], table[codes.LENGTH] = work_size, len(lines)
        table[codes.INSTRUCTIONS] = self._words.ctypes.data
        table[codes.VALUE_AT], table[codes.OUT_AT] = outputs.value, codes.location(outputs.vector)

    def __str__(self) -> str:
        value, vector, size = self.outputs
        first = f"{_shown(0, self.table[codes.X_SIZE])} = x"
        last = f"return {_shown(value, 1)}, {_shown(vector, size)}"
        return "\n".join([first, *map(_listed, self.lines), last])


def location_of(argument: Argument) -> int:
    return argument.ctypes.data if isinstance(argument, np.ndarray) else codes.location(argument)


def _words(line: Line) -> list[int]:
    locations = list(map(location_of, line.arguments))
    # The machine may read through an argument that it then ignores.
    locations += locations[:1] * (4 - len(locations))
    return [line.code, line.size, codes.location(line.out), *locations, line.last]


def _listed(line: Line) -> str:
    sizes = [1 if line.code in _SCALAR_FIRST else line.size, *[line.size] * 3]
    shown = [_shown(argument, size) for argument, size in zip(line.arguments, sizes, strict=False)]
    size = 1 if line.code in _ONE_RESULT else line.size + (line.code == Code.SWEEP)
    if line.code in (Code.SWEEP, Code.REPEAT, Code.SCAN, Code.ROUTINE):
        # The rest are addresses.
        shown = shown[: line.code == Code.SWEEP]
    return f"{_shown(line.out, size)} = {line.name}({', '.join(shown)})"


def _shown(argument: Argument, size: int) -> str:
    if not isinstance(argument, np.ndarray):
        return f"w[{argument}]" if size == 1 else f"w[{argument}:{argument + size}]"
    entries = ", ".join(f"{entry:.4g}" for entry in argument.ravel()[:4])
    return entries if argument.size == 1 else f"[{entries}{', ...' * (argument.size > 4)}]"
