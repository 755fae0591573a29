"""The instructions that nearly every tape has, as loops that LLVM vectorises."""

import math

import numpy as np

from pymc_dmh.base.jit import inlined, jitable, reordering
from pymc_dmh.kernel import elementary
from pymc_dmh.kernel.addresses import Floats, indices_at
from pymc_dmh.kernel.tape.codes import Code


@inlined
def _slope(result: float, a: float, b: float) -> float:
    """A zero that a `switch` gave a slope must outlast the infinities of the unused branch."""
    return 0.0 if (a == 0) | (b == 0) else result


@jitable
def entrywise(code: int, n: int, out: Floats, a: Floats, b: Floats, c: Floats) -> None:
    """Run an instruction whose code is up to `Code.FILL`."""
    first = a[0]
    if code == Code.SHIFT:
        for i in range(n):
            out[i] = first + b[i]
    elif code == Code.SCALE:
        for i in range(n):
            out[i] = first * b[i]
    elif code == Code.SCALE_SLOPES:
        for i in range(n):
            out[i] = _slope(first * b[i], first, b[i])
    elif code == Code.ADD:
        for i in range(n):
            out[i] = a[i] + b[i]
    elif code == Code.SUBTRACT:
        for i in range(n):
            out[i] = a[i] - b[i]
    elif code == Code.MULTIPLY:
        for i in range(n):
            out[i] = a[i] * b[i]
    elif code == Code.MULTIPLY_SLOPES:
        for i in range(n):
            out[i] = _slope(a[i] * b[i], a[i], b[i])
    elif code == Code.DIVIDE:
        for i in range(n):
            out[i] = a[i] / b[i]
    elif code == Code.DIVIDE_SLOPES:
        for i in range(n):
            out[i] = _slope(a[i] / b[i], a[i], a[i])
    elif code == Code.LESS:
        for i in range(n):
            out[i] = a[i] < b[i]
    elif code == Code.AT_MOST:
        for i in range(n):
            out[i] = a[i] <= b[i]
    elif code == Code.EQUAL:
        for i in range(n):
            out[i] = a[i] == b[i]
    elif code == Code.MAXIMUM:
        for i in range(n):
            x, y = a[i], b[i]
            out[i] = x if (x > y) | (x != x) else y
    elif code == Code.SELECT:
        for i in range(n):
            x, y = b[i], c[i]
            out[i] = x if a[i] != 0 else y
    elif code == Code.ABS:
        for i in range(n):
            out[i] = abs(a[i])
    elif code == Code.SQRT:
        for i in range(n):
            out[i] = math.sqrt(a[i])
    elif code == Code.FLOOR:
        for i in range(n):
            out[i] = np.floor(a[i])
    elif code == Code.EXP:
        for i in range(n):
            out[i] = elementary.exp(a[i])
    elif code == Code.LOG:
        for i in range(n):
            out[i] = elementary.log(a[i])
    elif code == Code.LOG1P:
        for i in range(n):
            out[i] = elementary.log1p(a[i])
    elif code == Code.REMAINDER:
        for i in range(n):
            out[i] = a[i] % b[i]
    elif code == Code.FLOAT32:
        for i in range(n):
            out[i] = np.float32(a[i])
    elif code == Code.COPY:
        for i in range(n):
            out[i] = a[i]
    else:
        for i in range(n):
            out[i] = first


@jitable
def gather(n: int, out: Floats, places_at: int, work: Floats) -> None:
    places = indices_at(places_at)
    for i in range(n):
        out[i] = work[places[i]]


@reordering
def total(n: int, a: Floats) -> float:
    found = 0.0
    for i in range(n):
        found += a[i]
    return found


@reordering
def dot(n: int, a: Floats, b: Floats) -> float:
    found = 0.0
    for i in range(n):
        found += a[i] * b[i]
    return found


@jitable
def segments(n: int, out: Floats, ends_at: int, places_at: int, by: Floats, work: Floats) -> None:
    ends, places, k = indices_at(ends_at), indices_at(places_at), 0
    for i in range(n):
        found, end = 0.0, ends[i + 1]
        while k < end:
            found += by[k] * work[places[k]]
            k += 1
        out[i] = found
