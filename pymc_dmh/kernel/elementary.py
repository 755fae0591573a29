"""exp, log and log1p as plain arithmetic, good to rounding. Calls of libm stop vectorisation."""

import math
from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from pymc_dmh.base.jit import inlined

# log 2 in two parts. The first has so few bits that its product with an exponent is exact.
_LOG2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LOG2_LOW = 1.9082149292705877e-10
# Adding this rounds a number to an integer, and leaves that in the low bits.
_ROUNDER = 1.5 * 2.0**52
# Taylor series, highest power first: of exp to |r| ≤ log(2)/2, and of atanh(s)/s in s² to 0.03.
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
_ATANH_SERIES = tuple(1 / (2 * power + 1) for power in range(9, -1, -1))
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


@intrinsic
def _reinterpret(typing_context: Any, value: Any) -> Any:
    is_float = isinstance(value, types.Float)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.IntType(64) if is_float else ir.DoubleType())

    return (types.int64(types.float64) if is_float else types.float64(types.int64)), generate


# The bits of a float as an integer, and the reverse.
_same_bits: Any = _reinterpret


@inlined
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    total = coefficients[0]
    for k in range(1, len(coefficients)):
        total = total * x + coefficients[k]
    return total


@inlined
def exp(x: float) -> float:
    """2ᵏ exp(r), with x = k log 2 + r. Results near the ends of the range go to 0 or infinity."""
    rounded = x * (1 / math.log(2)) + _ROUNDER
    k = rounded - _ROUNDER
    power = _same_bits((_same_bits(rounded) + 1023) << 52)
    result = power * _polynomial(_EXP_SERIES, x - k * _LOG2_HIGH - k * _LOG2_LOW)
    result = 0.0 if x < -708.0 else result
    return math.inf if x > 709.4 else result


@inlined
def _logarithm(x: float, excess: float) -> float:
    """With x = 2ᵏ(1 + f), it is k log 2 + 2 atanh(f/(2 + f)). `excess` is x − 1, to more digits."""
    bits = _same_bits(x)
    # Biased, since only recent processors can shift a vector of signed integers.
    k = (((bits - _ROOT_HALF_BITS + (1023 << 52)) >> 52) & 2047) - 1023
    f = excess if k == 0 else _same_bits(bits - (k << 52)) - 1.0
    s = f / (2.0 + f)
    exponent = _same_bits(_same_bits(_ROUNDER) + k) - _ROUNDER
    return exponent * math.log(2) + 2.0 * s * _polynomial(_ATANH_SERIES, s * s)


@inlined
def log(x: float) -> float:
    """The logarithm of a finite x above 1e-307."""
    return _logarithm(x, x - 1.0)


@inlined
def log1p(x: float) -> float:
    """log(1 + x), for x above −1."""
    result = _logarithm(1.0 + x, x)
    return result if x < math.inf else x
