"""The special functions that likelihoods need for every row, as plain arithmetic."""

import math
from functools import cache

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from pymc_dmh.kernel.elementary import exp, log
from pymc_dmh.kernel.lanes import Lanes, polynomial, where, written_once

# From here on, eight terms of Stirling's series give all digits.
_SHIFT = 8
_BERNOULLI = {2 * k: float(special.bernoulli(16)[2 * k]) for k in range(8, 0, -1)}
_LOG_GAMMA_SERIES = [number / (n * (n - 1)) for n, number in _BERNOULLI.items()]
_DIGAMMA_SERIES = [number / n for n, number in _BERNOULLI.items()]
# Of erf(x)/x in x², for |x| up to a half.
_ERF_SERIES = [
    2 / math.sqrt(math.pi) * (-1) ** k / (math.factorial(k) * (2 * k + 1))
    for k in range(11, -1, -1)
]
# Shepherd and Laframboise (1981): (1 + 2x) erfcx(x) is nearly a polynomial in (x − c)/(x + c).
_CENTRE, _DEGREE = 3.75, 21


@written_once
def _shifted(x: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """A z that is large enough for the series, Γ(z)/Γ(x), and the slope of that in x."""
    # x(x + 1)…(x + 7), with its factors taken in pairs from both ends.
    u, is_small = x * (x + 7), x < _SHIFT
    low, high = u * (u + 6), (u + 10) * (u + 12)
    slope = (2 * x + 7) * ((2 * u + 6) * high + low * (2 * u + 22))
    return where(is_small, x + _SHIFT, x), where(is_small, low * high, 1), where(is_small, slope, 0)


def log_gamma(x: Lanes) -> Lanes:
    """log Γ(x) for a finite x above 0. Near its two zeros, only its absolute error is small."""
    z, product, _ = _shifted(x)
    inverse = 1 / z
    series = inverse * polynomial(_LOG_GAMMA_SERIES, inverse * inverse)
    stirling = (z - 0.5) * (log(z) - 1) + (math.log(2 * math.pi) - 1) / 2
    return stirling + series - log(product)


def digamma(x: Lanes) -> Lanes:
    """ψ(x) for a finite x above 0. Near its zero, only its absolute error is small."""
    z, product, slope = _shifted(x)
    inverse = 1 / z
    series = inverse * (0.5 + inverse * polynomial(_DIGAMMA_SERIES, inverse * inverse))
    return log(z) - series - slope / product


@cache
def _erfcx_series() -> list[float]:
    def scaled(t: np.ndarray) -> np.ndarray:
        x = _CENTRE * (1 + t) / (1 - t)
        return (1 + 2 * x) * special.erfcx(x)

    nodes = np.polynomial.chebyshev.chebpts1(20 * _DEGREE)
    fitted = Chebyshev.fit(nodes, scaled(nodes), _DEGREE, domain=[-1, 1])
    return fitted.convert(kind=Polynomial).coef[::-1].tolist()


@written_once
def _erfcx_of_size(x: Lanes) -> Lanes:
    size = abs(x)
    return polynomial(_erfcx_series(), 1 - 2 * _CENTRE / (size + _CENTRE)) * (0.5 / (0.5 + size))


def erfcx(x: Lanes) -> Lanes:
    right = _erfcx_of_size(x)
    return where(x < 0, 2 * exp(x * x) - right, right)


def erfc(x: Lanes) -> Lanes:
    tail = exp(-x * x) * _erfcx_of_size(x)
    return where(x < 0, 2 - tail, tail)


def erf(x: Lanes) -> Lanes:
    tail = exp(-x * x) * _erfcx_of_size(x)
    far = where(x < 0, tail - 1, 1 - tail)
    return where(abs(x) < 0.5, x * polynomial(_ERF_SERIES, x * x), far)
