"""The rule behind `target_ess`. It is tried at counts fixed beforehand, so seeds reproduce."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from pymc_dmh.sampling.convergence import MAX_RHAT, MIN_DRAWS, ess_and_rhat, varying_components

# A run overshoots by half of this on average, and all checks together cost five of the last.
_GROWTH = 1.25
# A check ends this many components after the first that fails.
_MORE_AFTER_FAILURE = 8
# ArviZ's releases place a quantile a little differently.
_ESS_MARGIN = 1.01


class StoppingRule:
    def __init__(self, target_ess: float, max_draws: int) -> None:
        self.target_ess, self._max_draws = target_ess, max_draws
        # The worst that the last check saw.
        self.ess = self.rhat = math.nan
        self._known: dict[tuple[str, int], float] = {}

    def counts(self, draws: int) -> Iterator[int]:
        draws = max(draws, MIN_DRAWS)
        while draws < self._max_draws:
            yield draws
            draws = math.ceil(_GROWTH * draws)
        yield self._max_draws

    def is_met(self, posterior: Mapping[str, np.ndarray], thorough: bool) -> bool:
        """Unless `thorough`, it starts with the worst of last time, and gives up soon."""
        flat = {name: _real_components(v) for name, v in posterior.items() if v.size}
        keys = [(name, int(k)) for name, v in flat.items() for k in varying_components(v)]
        self.ess, self.rhat = (math.inf, 1.0) if keys else (0.0, math.inf)
        patience = math.inf if thorough else _MORE_AFTER_FAILURE
        for name, k in sorted(keys, key=lambda key: self._known.get(key, self.target_ess)):
            ess, rhat = ess_and_rhat(flat[name][..., k])
            self._known[name, k] = ess if rhat <= MAX_RHAT else 0.0
            self.ess, self.rhat = min(self.ess, ess), max(self.rhat, rhat)
            if not self._passes and (patience := patience - 1) < 0:
                break
        return self._passes

    @property
    def _passes(self) -> bool:
        return self.ess >= _ESS_MARGIN * self.target_ess and self.rhat <= MAX_RHAT

    @property
    def shortfall(self) -> str:
        return (
            f"Sampling stopped at max_draws={self._max_draws} with a least ESS of {self.ess:.0f}, "
            f"for a target_ess of {self.target_ess:g}, and a largest R-hat of {self.rhat:.3f}, for "
            f"a limit of {MAX_RHAT}. Raise `max_draws` or, if R-hat is high, look for other modes."
        )


def _real_components(draws: np.ndarray) -> np.ndarray:
    flat = draws.reshape(*draws.shape[:2], -1)
    if flat.dtype.kind == "c":
        return np.concatenate([flat.real, flat.imag], axis=-1)
    # Large integers differ in digits that a float lacks.
    return flat - flat.min(axis=(0, 1)) if flat.dtype.kind in "iu" and flat.itemsize == 8 else flat
