"""When two values of logp count as the same."""

import numpy as np

# A change of logp that no draw would show. A solver's noise may be this large.
NEGLIGIBLE = 1e-3
# The rounding of a sum, in units of that of its terms.
_ROUNDINGS = 16
# PyMC 5 computes with some constants in single precision, even in a float64 model.
_SINGLE = float(np.finfo(np.float32).eps)


def logp_tolerance(magnitude: float | np.ndarray, rounding: float = _SINGLE) -> float | np.ndarray:
    """The error allowed in a sum whose terms total `magnitude`, each with a relative `rounding`."""
    return NEGLIGIBLE + _ROUNDINGS * rounding * magnitude


def blurred(x: np.ndarray, rounding: float) -> list[np.ndarray]:
    """Vectors a few roundings from `x`. What differs among them is beyond its precision."""
    shifts = np.random.default_rng(0).uniform(-4, 4, (3, x.size))
    return list(x * (1 + rounding * shifts))
