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
        self._unmoved: dict[str, np.ndarray] = {}
        self._known: dict[tuple[str, int], float] = {}

    def counts(self, draws: int) -> Iterator[int]:
        draws = max(draws, MIN_DRAWS)
        while draws < self._max_draws:
            yield draws
            draws = math.ceil(_GROWTH * draws)
        yield self._max_draws

    def is_met(
        self, posterior: Mapping[str, np.ndarray], unmoved: Mapping[str, np.ndarray], thorough: bool
    ) -> bool:
        """`unmoved` marks the entries of each free variable that no chain has changed.

        Unless `thorough`, it starts with the worst of last time, and gives up soon.
        """
        self._unmoved = {name: marks for name, marks in unmoved.items() if marks.any()}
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
        return self._passes and not self._stuck

    @property
    def _passes(self) -> bool:
        return self.ess >= _ESS_MARGIN * self.target_ess and self.rhat <= MAX_RHAT

    @property
    def _stuck(self) -> list[str]:
        return [name for name, marks in self._unmoved.items() if marks.all()]

    @property
    def remark(self) -> str:
        """What to tell the user if the run ends after the last check, or nothing."""
        said = []
        if not self._passes:
            said.append(
                f"Sampling stopped at max_draws={self._max_draws} with a least ESS of "
                f"{self.ess:.0f}, for a target_ess of {self.target_ess:g}, and a largest R-hat of "
                f"{self.rhat:.3f}, for a limit of {MAX_RHAT}. Raise `max_draws` or, if R-hat is "
                "high, look for other modes."
            )
        elif self._stuck:
            said.append(f"Sampling stopped at max_draws={self._max_draws}.")
        if self._unmoved:
            names = (
                name if marks.all() else f"{marks.sum()} of the {marks.size} entries of {name}"
                for name, marks in self._unmoved.items()
            )
            said.append(
                f"target_ess was not met for {', '.join(names)}, which never moved. Either the "
                "data leave no doubt, or the chains are stuck: start them at other values, or sum "
                "a discrete variable out of the model."
            )
        return " ".join(said)


def _real_components(draws: np.ndarray) -> np.ndarray:
    flat = draws.reshape(*draws.shape[:2], -1)
    if flat.dtype.kind == "c":
        return np.concatenate([flat.real, flat.imag], axis=-1)
    # Large integers differ in digits that a float lacks.
    return flat - flat.min(axis=(0, 1)) if flat.dtype.kind in "iu" and flat.itemsize == 8 else flat
