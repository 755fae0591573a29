"""Runs a tape. It has the signature of a density, so the loop calls it by address.

Each call has a work area of its own, so chains in threads can share a tape.
"""

import math

import numpy as np
from numba.extending import register_jitable

from pymc_dmh.base.jit import jit, jitable, keep_own_copies
from pymc_dmh.kernel.addresses import (
    Floats,
    Integers,
    allocate,
    array_at,
    call_address,
    floats_at,
    free,
    indices_at,
    integers_at,
)
from pymc_dmh.kernel.tape import arithmetic, codes
from pymc_dmh.kernel.tape.checks import FailedCheck
from pymc_dmh.kernel.tape.codes import ROUTINE_ARGUMENTS, WORDS, Code
from pymc_dmh.kernel.tape.foreign import call_function, call_routine

_OUT_OF_BOUNDS = "In the model, an index that depends on a variable is out of bounds."


@jitable
def _address(location: int, work: int) -> int:
    return location + (location & 1) * (work - 1)


@jitable
def _running_sums(n: int, width: int, out: Floats, a: Floats) -> None:
    for row in range(n):
        found = 0.0
        for i in range(row * width, (row + 1) * width):
            found += a[i]
            out[i] = found


@jitable
def _indexed(takes: bool, n: int, size: int, out: Floats, places: Floats, values: Floats) -> None:
    for i in range(n):
        if not 0 <= places[i] < size:
            raise IndexError(_OUT_OF_BOUNDS)
        if takes:
            out[i] = values[int(places[i])]
        else:
            out[int(places[i])] += values[i]


@jitable
def _routines(word: Integers, out: Floats, work: int) -> None:
    """A routine that fails leaves NaN, as PyTensor's do."""
    given, (width, has_info) = (
        integers_at(word[3]),
        (integers_at(word[4])[0], integers_at(word[4])[1]),
    )
    room = work - 8 * ROUTINE_ARGUMENTS
    for row in range(word[1]):
        for k in range(ROUTINE_ARGUMENTS):
            integers_at(room)[k] = _address(given[k], work) + row * given[ROUTINE_ARGUMENTS + k]
        call_routine(word[7], room)
        if has_info and integers_at(_address(word[2], work))[(row + 1) * width - 1]:
            for i in range(row * width, (row + 1) * width):
                out[i] = math.nan


@jitable
def _steps(word: Integers, out_at: int) -> None:
    out, places, sizes = floats_at(out_at), indices_at(word[4]), integers_at(word[5])
    table, reads, width = array_at(word[3], (sizes[0],), np.int64), sizes[1], sizes[2]
    first = out_at + 8 * sizes[3]
    x = array_at(first + 8 * width * word[1], (reads,), np.float64)
    for step in range(word[1]):
        for k in range(reads):
            x[k] = out[places[step * reads + k]]
        call_address(word[7], (x, table, array_at(first + 8 * width * step, (width,), np.float64)))


@register_jitable(_nrt=True)
def _fail(check: int) -> None:
    # An error that holds a number has to allocate.
    raise FailedCheck(check)


@jit
def run_tape(x: np.ndarray, table: np.ndarray, result: np.ndarray) -> float:
    keep_own_copies()
    if x.size != table[codes.X_SIZE] or result.size != table[codes.OUT_SIZE]:
        raise ValueError("A tape was called with vectors of the wrong size.")
    memory = allocate(table[codes.WORK_SIZE] + ROUTINE_ARGUMENTS + 8)
    # On a cache line, after room for the addresses of a routine's arguments.
    work = (memory + 8 * ROUTINE_ARGUMENTS + 63) & -64
    values = floats_at(work)
    for i in range(x.size):
        values[i] = x[i]
    for k in range(table[codes.LENGTH]):
        word = integers_at(table[codes.INSTRUCTIONS] + 8 * WORDS * k)
        code, n, last = word[0], word[1], word[7]
        out_at, a_at = _address(word[2], work), _address(word[3], work)
        out, a = floats_at(out_at), floats_at(a_at)
        b, c = floats_at(_address(word[4], work)), floats_at(_address(word[5], work))
        if code <= Code.FILL:
            arithmetic.entrywise(code, n, out, a, b, c)
        elif code == Code.GATHER:
            arithmetic.gather(n, out, a_at, values)
        elif code == Code.TOTAL:
            out[0] = arithmetic.total(n, a)
        elif code == Code.DOT:
            out[0] = arithmetic.dot(n, a, b)
        elif code == Code.SEGMENTS:
            arithmetic.segments(n, out, a_at, word[4], c, values)
        elif code == Code.FUNCTION:
            d = floats_at(_address(word[6], work))
            for i in range(n):
                out[i] = call_function(last, a[i], b[i], c[i], d[i])
        elif code == Code.RUNNING_SUM:
            _running_sums(n, last, out, a)
        elif code <= Code.SCATTER:
            _indexed(code == Code.TAKE, n, last, out, a, b)
        elif code == Code.CHECK:
            if a[0] == 0:
                _fail(last)
        elif code == Code.SWEEP:
            own = array_at(integers_at(word[4])[0], (integers_at(word[4])[1],), np.int64)
            inputs, slopes = array_at(a_at, (n,), np.float64), array_at(out_at, (n,), np.float64)
            out[n] = call_address(own[0], (inputs, own, slopes))
        elif code == Code.REPEAT:
            own = array_at(a_at, (codes.TABLE_SIZE,), np.int64)
            state = array_at(out_at, (n,), np.float64)
            changed = array_at(out_at, (own[codes.OUT_SIZE],), np.float64)
            while call_address(last, (state, own, changed)):
                pass
        elif code == Code.SCAN:
            _steps(word, out_at)
        else:
            _routines(word, out, work)
    found = floats_at(_address(table[codes.OUT_AT], work))
    for i in range(result.size):
        result[i] = found[i]
    value = values[table[codes.VALUE_AT]]
    free(memory)
    return value
