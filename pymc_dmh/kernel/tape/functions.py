"""The functions that the tape takes from the C library, one entry at a time."""

import math

import numpy as np

from pymc_dmh.base.jit import jitable
from pymc_dmh.kernel.tape.codes import Function


@jitable
def function_of(function: int, x: float, y: float) -> float:
    """Most ignore `y`."""
    if function == Function.POWER:
        return math.pow(x, y)
    if function == Function.REMAINDER:
        return x % y
    if function == Function.ARCTAN2:
        return math.atan2(x, y)
    if function == Function.EXPM1:
        return math.expm1(x)
    if function == Function.LOG2:
        return np.log2(x)
    if function == Function.LOG10:
        return np.log10(x)
    if function == Function.ERF:
        return math.erf(x)
    if function == Function.ERFC:
        return math.erfc(x)
    if function == Function.LOG_GAMMA:
        return math.lgamma(x)
    if function == Function.SIN:
        return math.sin(x)
    if function == Function.COS:
        return math.cos(x)
    if function == Function.TAN:
        return math.tan(x)
    if function == Function.ARCSIN:
        return math.asin(x)
    if function == Function.ARCCOS:
        return math.acos(x)
    if function == Function.ARCTAN:
        return math.atan(x)
    if function == Function.SINH:
        return math.sinh(x)
    if function == Function.COSH:
        return math.cosh(x)
    if function == Function.TANH:
        return math.tanh(x)
    if function == Function.ARCSINH:
        return math.asinh(x)
    if function == Function.ARCCOSH:
        return math.acosh(x)
    if function == Function.ARCTANH:
        return math.atanh(x)
    if function == Function.RINT:
        return np.rint(x)
    return float(np.float32(x))
