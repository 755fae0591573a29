"""The entrywise functions, by the name of PyTensor's scalar Op."""

import functools
import math
from collections.abc import Callable

import numpy as np

from pymc_dmh.model.tape import operations
from pymc_dmh.model.tape.names import (
    HALF,
    INFINITY,
    MINUS_ONE,
    ONE,
    TWO,
    ZERO,
    Names,
    are_numbers,
    compact,
    is_uniform,
    numbers,
    values_of,
)
from pymc_dmh.model.tape.operations import Operation, special_function
from pymc_dmh.model.tape.rules.rule import Site

Scalar = Callable[..., Names]

# Up to this exponent, products are faster than `pow` and lose no more than a digit.
_MAX_WHOLE_POWER = 8
_TRIGONOMETRIC = [
    f"{arc}{name}{h}" for arc in ("", "Arc") for name in ("Sin", "Cos", "Tan") for h in ("", "h")
]
# The name in `scipy.special`, and nanoseconds for an entry.
_SPECIAL = {
    "BetaInc": ("betainc", 300),
    "BetaIncInv": ("betaincinv", 2000),
    "Erfcinv": ("erfcinv", 30),
    "Erfcx": ("erfcx", 15),
    "Erfinv": ("erfinv", 30),
    "Exp2": ("exp2", 10),
    "Gamma": ("gamma", 25),
    "GammaInc": ("gammainc", 100),
    "GammaIncC": ("gammaincc", 100),
    "GammaIncCInv": ("gammainccinv", 700),
    "GammaIncInv": ("gammaincinv", 700),
    "Hyp2F1": ("hyp2f1", 300),
    "I0": ("i0", 50),
    "I0e": ("i0e", 50),
    "I1": ("i1", 50),
    "I1e": ("i1e", 50),
    "Iv": ("iv", 300),
    "Ive": ("ive", 300),
    "J0": ("j0", 30),
    "J1": ("j1", 30),
    "Jv": ("jv", 300),
    "Kve": ("kve", 300),
    "NdtriExp": ("ndtri_exp", 40),
    "Owens_t": ("owens_t", 200),
    "Psi": ("psi", 20),
}


def _direct(operation: Operation) -> Scalar:
    return lambda site, *operands: site.draft.apply(operation, *operands)


absolute, exp, floor, log, log1p, sqrt, maximum, at_most = map(
    _direct,
    (
        *(operations.ABS, operations.EXP, operations.FLOOR, operations.LOG, operations.LOG1P),
        *(operations.SQRT, operations.MAXIMUM, operations.AT_MOST),
    ),
)


def _small_first(combine: Scalar) -> Scalar:
    """Combine small operands first, so that a scalar is spread over the rows only once."""

    def combined(site: Site, *operands: Names) -> Names:
        if len(operands) > 2:
            operands = tuple(sorted(operands, key=lambda o: (compact(o).size, not are_numbers(o))))
        return functools.reduce(functools.partial(combine, site), operands)

    return combined


def negative(site: Site, x: Names) -> Names:
    # The same instruction in logp and in its slopes, so that they can share it.
    return site.draft.apply(operations.MULTIPLY, MINUS_ONE, x)


def negation(site: Site, x: Names) -> Names:
    return site.equal(x, ZERO)


def minimum(site: Site, a: Names, b: Names) -> Names:
    return negative(site, maximum(site, negative(site, a), negative(site, b)))


def sign(site: Site, x: Names) -> Names:
    """Zero and NaN stay as they are."""
    return site.select(site.less(ZERO, x), ONE, site.select(site.less(x, ZERO), MINUS_ONE, x))


def truncated(site: Site, x: Names) -> Names:
    return site.multiply(sign(site, x), floor(site, absolute(site, x)))


def _power(site: Site, base: Names, exponent: Names) -> Names:
    flat = compact(exponent).ravel()
    power = values_of(flat).item(0) if flat.size and is_uniform(flat) else math.nan
    if abs(power) == 0.5:
        result = sqrt(site, base)
    elif abs(power) <= _MAX_WHOLE_POWER and power == int(power):
        result, square = ONE, base
        for bit in reversed(f"{int(abs(power)):b}"):
            result = site.multiply(result, square) if bit == "1" else result
            square = site.multiply(square, square)
    else:
        return site.draft.apply(operations.POWER, base, exponent)
    return result if power >= 0 else site.divide(ONE, result)


def _floor_divide(site: Site, a: Names, b: Names) -> Names:
    """Divide as Python does, which agrees with the remainder where a quotient rounds up."""
    whole = site.divide(site.subtract(a, site.draft.apply(operations.REMAINDER, a, b)), b)
    rounded = site.draft.apply(operations.RINT, whole)
    return site.select(site.equal(b, ZERO), site.divide(a, b), rounded)


def _sigmoid(site: Site, x: Names) -> Names:
    return site.divide(ONE, site.add(ONE, exp(site, negative(site, x))))


def _softplus(site: Site, x: Names) -> Names:
    small = exp(site, negative(site, absolute(site, x)))
    return site.add(maximum(site, x, ZERO), log1p(site, small))


def _log1mexp(site: Site, x: Names) -> Names:
    far = log1p(site, negative(site, exp(site, x)))
    near = log(site, negative(site, site.draft.apply(operations.EXPM1, x)))
    return site.select(site.less(x, numbers(math.log(0.5))), far, near)


def _x_log_y(site: Site, x: Names, y: Names) -> Names:
    return site.select(site.equal(x, ZERO), ZERO, site.multiply(x, log(site, y)))


def _clip(site: Site, x: Names, low: Names, high: Names) -> Names:
    is_open = are_numbers(high) and (compact(high) == INFINITY).all()
    return site.select(
        site.less(x, low), low, x if is_open else site.select(site.less(high, x), high, x)
    )


def _rounded_away_from_zero(site: Site, x: Names) -> Names:
    return site.multiply(sign(site, x), floor(site, site.add(absolute(site, x), HALF)))


def _times(factor: float) -> Scalar:
    return lambda site, x: site.multiply(numbers(factor), x)


def _in_type(site: Site, x: Names, dtype: np.dtype) -> Names:
    """A whole number, wrapped as an integer of that type wraps."""
    if dtype.itemsize >= 4 and dtype.kind == "i":
        return x
    limits = np.iinfo(dtype)
    shifted, span = site.subtract(x, numbers(limits.min)), numbers(limits.max - limits.min + 1)
    return site.add(site.draft.apply(operations.REMAINDER, shifted, span), numbers(limits.min))


def cast(site: Site, x: Names, given: np.dtype, wanted: np.dtype) -> Names:
    if np.can_cast(given, wanted):
        return x
    if wanted.kind == "b":
        return negation(site, negation(site, x))
    if wanted.kind in "iu":
        return _in_type(site, truncated(site, x) if given.kind == "f" else x, wanted)
    return site.draft.apply(operations.FLOAT32, x) if wanted == np.float32 else x


def accumulated(site: Site, x: Names, dtype: np.dtype) -> Names:
    """A total as a result of that type holds it."""
    return x if dtype.kind == "f" else cast(site, x, np.dtype(np.int64), dtype)


# For operands that are all 0 or 1.
LOGICAL: dict[str, Scalar] = {
    "AND": _small_first(lambda site, a, b: site.draft.apply(operations.MULTIPLY_SLOPES, a, b)),
    "OR": _small_first(maximum),
    "XOR": lambda site, a, b: negation(site, site.equal(a, b)),
    "Invert": negation,
}
SCALARS: dict[str, Scalar] = {
    "Add": _small_first(Site.add),
    "Mul": _small_first(Site.multiply),
    "Sub": Site.subtract,
    "TrueDiv": Site.divide,
    "Neg": negative,
    "Reciprocal": lambda site, x: site.divide(ONE, x),
    "Sqr": lambda site, x: _power(site, x, TWO),
    "Pow": _power,
    "IntDiv": _floor_divide,
    "Mod": _direct(operations.REMAINDER),
    "Identity": lambda site, x: x,
    "Second": lambda site, like, x: x,
    "Switch": Site.select,
    "Clip": _clip,
    "Maximum": _small_first(maximum),
    "Minimum": _small_first(minimum),
    "LT": Site.less,
    "GT": lambda site, a, b: site.less(b, a),
    "LE": at_most,
    "GE": lambda site, a, b: at_most(site, b, a),
    "EQ": Site.equal,
    "NEQ": lambda site, a, b: negation(site, site.equal(a, b)),
    "IsNan": lambda site, x: negation(site, site.equal(x, x)),
    "IsInf": lambda site, x: site.equal(absolute(site, x), INFINITY),
    "Abs": absolute,
    "Sign": sign,
    "Floor": floor,
    "Ceil": lambda site, x: negative(site, floor(site, negative(site, x))),
    "Trunc": truncated,
    "RoundHalfToEven": _direct(operations.RINT),
    "RoundHalfAwayFromZero": _rounded_away_from_zero,
    "Sqrt": sqrt,
    "Exp": exp,
    "Expm1": _direct(operations.EXPM1),
    "Log": log,
    "Log1p": log1p,
    "Log2": _direct(operations.LOG2),
    "Log10": _direct(operations.LOG10),
    "Deg2Rad": _times(math.pi / 180),
    "Rad2Deg": _times(180 / math.pi),
    "Sigmoid": _sigmoid,
    "Softplus": _softplus,
    "Log1mexp": _log1mexp,
    "XlogX": lambda site, x: _x_log_y(site, x, x),
    "XlogY0": _x_log_y,
    "ArcTan2": _direct(operations.ARCTAN2),
    "Erf": _direct(operations.ERF),
    "Erfc": _direct(operations.ERFC),
    "GammaLn": _direct(operations.LOG_GAMMA),
    **{name: _direct(operations.trigonometric(name.lower())) for name in _TRIGONOMETRIC},
    **{name: _direct(special_function(*row)) for name, row in _SPECIAL.items()},
}
