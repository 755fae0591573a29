"""An instruction, as the passes between a graph and an encoded tape see it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_dmh.model.tape.names import Names
from pymc_dmh.model.tape.operations import Operation

if TYPE_CHECKING:
    from pymc_dmh.model.tape.draft import Draft

# The series and continued fractions of PyTensor's gradients take about this many passes.
USUAL_PASSES = 20


class Segments(NamedTuple):
    """The detail of a `SUM`, whose one operand lists the terms of all its rows."""

    # Where each row's terms start, and then the end.
    bounds: NDArray[np.int64]
    weights: NDArray[np.float64]


class Operand(NamedTuple):
    """An argument of a routine that is one of the instruction's operands."""

    number: int


class Result(NamedTuple):
    """An argument of a routine that is a place in the instruction's result."""

    place: int


RoutineArgument = int | float | str | Operand | Result


class Routine(NamedTuple):
    """The detail of a `ROUTINE`: a call of BLAS or LAPACK for each row."""

    name: str
    arguments: tuple[RoutineArgument, ...]
    # Nanoseconds for a call.
    work: float
    # LAPACK's way: the result starts as a copy of the first operand, and ends with `info`.
    in_place: bool = False


class Loop(NamedTuple):
    """The detail of a `REPEAT`, whose result starts as a copy of its operand."""

    # Writes one pass into a draft whose x is the state of that many rows, each column of it in one
    # piece. Returns whether any row goes on, and the new values of the first columns.
    one_pass: Callable[["Draft", int], tuple[Names, Names]]


class Recurrence(NamedTuple):
    """The detail of a `SCAN`. Its result has its operand, each step's outputs and room for an x."""

    body: "Draft"
    outputs: Names
    # For each step, the places in that result of the body's x.
    reads: NDArray[np.int64]


Detail = Segments | Routine | Loop | Recurrence | np.ndarray | str | None


class Instruction(NamedTuple):
    """It works on independent rows, so that a pass can drop some or merge equal ones."""

    operation: Operation
    # Each has a leading axis of rows.
    operands: tuple[Names, ...]
    # Shaped (row, entry).
    results: Names
    # Also the array that `LOAD` reads, the names that `TAKE` picks from, the message of a `CHECK`,
    # or the cell that locates the table of a `SWEEP`.
    detail: Detail = None
