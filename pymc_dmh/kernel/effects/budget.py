"""The one limit on the work and the memory that finding the likelihood's curvature may take."""

from pymc_dmh.base import prices

# The most entries of one sparse matrix. With its copies, each takes some 40 bytes.
MAX_ENTRIES = 2**23
# Nanoseconds that any fit may take, and the evaluations of the model that it may cost besides. A
# chain makes about a dozen fits, and at least several thousand evaluations.
_FREE_WORK, _EVALUATIONS = 5e7, 500


class OverBudget(Exception):
    """The exact curvature would cost too much, so a rougher one is taken."""


class Budget:
    """What one fit may spend, for a model whose evaluation takes `model_work` nanoseconds."""

    def __init__(self, model_work: float) -> None:
        self._left = _FREE_WORK + _EVALUATIONS * model_work

    def spend(self, entries: float, work: float = 0.0) -> None:
        """Call this before making an array of so many `entries`, with any further `work`."""
        self._left -= prices.SPARSE_ENTRY * entries + work
        if entries > MAX_ENTRIES or self._left < 0:
            raise OverBudget
