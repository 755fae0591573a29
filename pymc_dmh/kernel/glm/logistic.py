"""The terms that the families of counts share."""

from pymc_dmh.base.jit import inlined
from pymc_dmh.kernel.elementary import exp


@inlined
def times(count: float, eta: float) -> float:
    """The product, but 0 for a count of 0 even if η is infinite. NaN shows in the other terms."""
    return count * eta if count else 0.0


@inlined
def logistic_parts(eta: float, successes: float, failures: float) -> tuple[float, float, float]:
    """e = exp(−|η|), logp + (successes + failures) log(1 + e), and the slope of logp in η.

    Each is written for the sign of η, so that nothing cancels under separation.
    """
    e = exp(-abs(eta))
    surprises = failures if eta > 0 else successes
    slope = (successes + failures) * e / (1.0 + e) - surprises
    return e, -times(surprises, abs(eta)), slope if eta > 0 else -slope
