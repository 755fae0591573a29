"""The gamma function's relatives, for compiled code."""

import math

from pymc_dmh.base.jit import jitable

# From here on, a difference of two log-gammas loses more digits than Stirling's series lacks.
_LARGE = 1e4


@jitable
def digamma(x: float) -> float:
    """For x > 0, by recurrence up to 10 and then the asymptotic series."""
    total = 0.0
    while x < 10:
        total -= 1 / x
        x += 1
    w = 1 / (x * x)
    series = 1 / 12 - w * (
        1 / 120 - w * (1 / 252 - w * (1 / 240 - w * (1 / 132 - w * 691 / 32760)))
    )
    return total + math.log(x) - 0.5 / x - w * series


@jitable
def log_rising(x: float, count: float) -> tuple[float, float]:
    """log Γ(x + count) − log Γ(x), and its slope in x."""
    top = x + count
    if x < _LARGE:
        return math.lgamma(top) - math.lgamma(x), digamma(top) - digamma(x)
    ratio, gap = math.log1p(count / x), count / top / x
    value = (x - 0.5) * ratio + count * (math.log(top) - 1) - gap / 12
    return value, ratio + gap * (0.5 + (1 / x + 1 / top) / 12)
