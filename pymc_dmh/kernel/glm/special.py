"""The gamma function's relatives, for compiled code."""

import math
from typing import Any

from llvmlite import binding
from numba.core import types

from pymc_dmh.base.jit import jitable
from pymc_dmh.kernel.tape.foreign import special_address

# From here on, a difference of two log-gammas loses more digits than Stirling's series lacks.
_LARGE = 1e4


# Compiled code calls SciPy's function by this name, which unlike its address can be cached.
binding.add_symbol("pymc_dmh_psi", special_address("psi"))
_psi: Any = types.ExternalFunction("pymc_dmh_psi", types.float64(types.float64, types.int64))


@jitable
def digamma(x: float) -> float:
    return _psi(x, 0)


@jitable
def log_rising(x: float, count: float) -> tuple[float, float]:
    """log Γ(x + count) − log Γ(x), and its slope in x."""
    top = x + count
    if x < _LARGE:
        return math.lgamma(top) - math.lgamma(x), digamma(top) - digamma(x)
    ratio, gap = math.log1p(count / x), count / top / x
    value = (x - 0.5) * ratio + count * (math.log(top) - 1) - gap / 12
    return value, ratio + gap * (0.5 + (1 / x + 1 / top) / 12)
