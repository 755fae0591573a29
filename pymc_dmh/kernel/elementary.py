"""exp, log and their kin as plain arithmetic, since a call of libm would stop vectorisation."""

import math

from pymc_dmh.kernel.lanes import Lanes, also_in_numba, polynomial, where, written_once

# log 2 in two parts. The first has so few bits that its product with an exponent is exact.
_LOG2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LOG2_LOW = 1.9082149292705877e-10
# Adding this rounds a number to an integer, and leaves that in the low bits.
_ROUNDER = 1.5 * 2.0**52
# Taylor series, highest power first: of exp to |r| ≤ log(2)/2, and of atanh(s)/s in s² to 0.03.
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
_ATANH_SERIES = tuple(1 / (2 * power + 1) for power in range(9, -1, -1))
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_BIAS, _LEAST_NORMAL = 1023, 2.0**-1022


@also_in_numba
def exp(x: Lanes) -> Lanes:
    """2ᵏ exp(r), with x = k log 2 + r."""
    x = where(x < -746, -746, where(x > 710, 710, x))
    rounded = x * (1 / math.log(2)) + _ROUNDER
    k = rounded - _ROUNDER
    # As two factors, each of which is a normal number even at the ends of the range.
    exponents = rounded.same_bits() + 2 * _BIAS
    half = exponents >> 1
    series = polynomial(_EXP_SERIES, x - k * _LOG2_HIGH - k * _LOG2_LOW)
    return series * (half << 52).same_bits() * (exponents - half << 52).same_bits()


def expm1(x: Lanes) -> Lanes:
    return where(abs(x) < math.log(2) / 2, x * polynomial(_EXP_SERIES[:-1], x), exp(x) - 1)


def tanh(x: Lanes) -> Lanes:
    excess = expm1(-2 * abs(x))
    return where(x < 0, excess, -excess) / (excess + 2)


def _log_of_normal(x: Lanes, excess: Lanes | None = None) -> Lanes:
    """log x, as k log 2 + 2 atanh(f/(2 + f)) for x = 2ᵏ(1 + f). `excess` is x − 1, more exactly."""
    bits = x.same_bits()
    k = (bits - (_ROOT_HALF_BITS - (_BIAS << 52)) >> 52) - _BIAS
    f = (bits - (k << 52)).same_bits() - 1
    if excess is not None:
        f = where(k.equals(0), excess, f)
    s = f / (2 + f)
    exponent = (x.like(_ROUNDER).same_bits() + k).same_bits() - _ROUNDER
    return exponent * math.log(2) + 2 * s * polynomial(_ATANH_SERIES, s * s)


def _with_edges(x: Lanes, logarithm: Lanes) -> Lanes:
    inside = where(x < math.inf, logarithm, x)
    return where(x > 0, inside, where(x.equals(0), -math.inf, math.nan))


@also_in_numba
@written_once
def log(x: Lanes) -> Lanes:
    is_tiny = x < _LEAST_NORMAL
    shifted = _log_of_normal(where(is_tiny, x * 2.0**54, x))
    return _with_edges(x, where(is_tiny, shifted - 54 * math.log(2), shifted))


@also_in_numba
def log1p(x: Lanes) -> Lanes:
    whole = 1 + x
    return _with_edges(whole, _log_of_normal(whole, x))


def power(base: Lanes, exponent: Lanes) -> Lanes:
    """The power, for a finite exponent and a base that is not negative."""
    return where(exponent.equals(0), 1, exp(exponent * log(base)))
