"""The entrywise operations of the tape, one to a row."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_dmh.kernel.tape.codes import Code
from pymc_dmh.kernel.tape.foreign import math_address, special_address


class Operation(NamedTuple):
    name: str
    code: Code
    # The same in NumPy, for operands that are known while lowering.
    in_numpy: Callable[..., np.ndarray] | None = None
    # Nanoseconds for an entry: on the tape, and within one of PyTensor's fused loops. They were
    # measured on arrays of a few thousand entries, with AVX2.
    work: float = 0.25
    compiled_work: float = 0.05
    # From its name, finds a function that computes one entry.
    address_of: Callable[[str], int] | None = None


def _times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def _over(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where(a == 0, 0.0, a / b)


def _in_float32(a: np.ndarray) -> np.ndarray:
    return a.astype(np.float32)


def _math(name: str, in_numpy: Callable[..., np.ndarray], work: float) -> Operation:
    return Operation(name, Code.FUNCTION, in_numpy, work + 1, work, math_address)


def trigonometric(name: str) -> Operation:
    """The circular or hyperbolic function of that name in NumPy."""
    return _math(name.replace("arc", "a"), getattr(np, name), 13)


def special_function(name: str, work: float) -> Operation:
    """The function of that name in `scipy.special`."""
    return Operation(name, Code.FUNCTION, getattr(special, name), work, work, special_address)


ADD = Operation("add", Code.ADD, np.add)
SUBTRACT = Operation("subtract", Code.SUBTRACT, np.subtract)
MULTIPLY = Operation("multiply", Code.MULTIPLY, np.multiply)
DIVIDE = Operation("divide", Code.DIVIDE, np.divide, 0.4, 0.4)
# For the gradient, where zero times or over anything is zero.
MULTIPLY_SLOPES = Operation("multiply", Code.MULTIPLY_SLOPES, _times)
DIVIDE_SLOPES = Operation("divide", Code.DIVIDE_SLOPES, _over, 0.4, 0.4)
LESS = Operation("less", Code.LESS, np.less)
AT_MOST = Operation("at most", Code.AT_MOST, np.less_equal)
EQUAL = Operation("equal", Code.EQUAL, np.equal)
MAXIMUM = Operation("maximum", Code.MAXIMUM, np.maximum)
SELECT = Operation("select", Code.SELECT, np.where, 0.35)
ABS = Operation("abs", Code.ABS, np.abs)
SQRT = Operation("sqrt", Code.SQRT, np.sqrt, 0.8, 1.5)
FLOOR = Operation("floor", Code.FLOOR, np.floor)
EXP = Operation("exp", Code.EXP, np.exp, 1.2, 5, math_address)
LOG = Operation("log", Code.LOG, np.log, 1.6, 5, math_address)
LOG1P = Operation("log1p", Code.LOG1P, np.log1p, 1.7, 9, math_address)
POWER = _math("pow", np.power, 16)
REMAINDER = Operation("remainder", Code.REMAINDER, np.remainder, 16, 15)
ARCTAN2 = _math("atan2", np.arctan2, 25)
EXPM1 = _math("expm1", np.expm1, 11)
LOG2 = _math("log2", np.log2, 5)
LOG10 = _math("log10", np.log10, 8)
ERF = _math("erf", special.erf, 14)
ERFC = _math("erfc", special.erfc, 14)
LOG_GAMMA = _math("lgamma", special.gammaln, 18)
RINT = _math("rint", np.rint, 1)
FLOAT32 = Operation("float32", Code.FLOAT32, _in_float32)

# These are not entrywise. `instructions.py` says what each holds.
LOAD = Operation("load", Code.COPY)
SUM = Operation("sum", Code.SEGMENTS)
RUNNING_SUM = Operation("running sum", Code.RUNNING_SUM, None, 1, 1)
TAKE = Operation("take", Code.TAKE, None, 1.5, 1.5)
SCATTER = Operation("scatter", Code.SCATTER, None, 2, 2)
CHECK = Operation("check", Code.CHECK)
SWEEP = Operation("sweep", Code.SWEEP)
REPEAT = Operation("repeat", Code.REPEAT)
SCAN = Operation("scan", Code.SCAN)
ROUTINE = Operation("routine", Code.ROUTINE)
# These are only in a sketch: a product of two matrices, and a result that is not followed further.
PRODUCT = Operation("product", Code.ROUTINE)
OPAQUE = Operation("opaque", Code.COPY)
