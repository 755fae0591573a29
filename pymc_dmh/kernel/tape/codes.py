"""The format of an encoded tape.

An instruction is a row of `WORDS` integers: its code, a count n, the location of its result, the
locations of four arguments, and one last word. A location is either an address, which is even, or
an odd number that stands for a place in the call's own work area.
"""

from enum import IntEnum, auto

WORDS = 8
# The entries of a tape's table.
TABLE_SIZE = 7
(
    X_SIZE,
    OUT_SIZE,
    WORK_SIZE,
    LENGTH,  # in instructions
    INSTRUCTIONS,  # their address
    VALUE_AT,  # a place in the work area
    OUT_AT,  # a location
) = range(TABLE_SIZE)
# The most that a routine of LAPACK takes, among those that the tape calls.
ROUTINE_ARGUMENTS = 21


def location(place: int) -> int:
    """The location of a place in the work area."""
    return 8 * place + 1


class Code(IntEnum):
    """What an instruction does. a, b and c are its first arguments, and i runs up to n."""

    # out[i] = a[0] + b[i], and likewise.
    SHIFT = 0
    SCALE = auto()
    SCALE_SLOPES = auto()
    # out[i] = a[i] + b[i], and likewise. In slopes, zero times or over anything is zero.
    ADD = auto()
    SUBTRACT = auto()
    MULTIPLY = auto()
    MULTIPLY_SLOPES = auto()
    DIVIDE = auto()
    DIVIDE_SLOPES = auto()
    LESS = auto()
    AT_MOST = auto()
    EQUAL = auto()
    MAXIMUM = auto()
    # out[i] = b[i] if a[i] else c[i].
    SELECT = auto()
    ABS = auto()
    SQRT = auto()
    FLOOR = auto()
    EXP = auto()
    LOG = auto()
    LOG1P = auto()
    REMAINDER = auto()
    FLOAT32 = auto()
    # out[i] = a[i], a[0], and work[a[i]].
    COPY = auto()
    FILL = auto()
    GATHER = auto()
    # out[0] = Σ a[i], and Σ a[i] b[i].
    TOTAL = auto()
    DOT = auto()
    # out[i] = Σ c[k] work[b[k]], for k from a[i] to a[i + 1].
    SEGMENTS = auto()
    # The C library's or SciPy's function of a[i], b[i] and so on. The last word is its address.
    FUNCTION = auto()
    # Along each of n rows, whose length is in the last word.
    RUNNING_SUM = auto()
    # out[i] = b[a[i]], and out[a[i]] += b[i], where the last word has the indexed array's size.
    TAKE = auto()
    SCATTER = auto()
    # Raises the `FailedCheck` that the last word numbers, unless a[0] holds.
    CHECK = auto()
    # A likelihood of the n entries of a, whose table's address and size are at b.
    SWEEP = auto()
    # Runs the tape whose table is at a on the n entries of out, while that returns true.
    REPEAT = auto()
    # Runs the function in the last word, whose table is at a, for each of n steps. b has the places
    # in out of each step's x, and c the counts of the table, x, the outputs and the first values.
    SCAN = auto()
    # Calls the routine in the last word n times. a has the locations of its arguments, and then
    # the bytes from each to the next call's. b has the result's size, and if it ends in `info`.
    ROUTINE = auto()
