"""The keywords of a run, checked once."""

import math
import os
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pymc_dmh.base.checks import checked_count, checked_number
from pymc_dmh.sampling.convergence import MIN_DRAWS
from pymc_dmh.sampling.densities import GROUPS
from pymc_dmh.sampling.executors import usable_cores
from pymc_dmh.step import STEP_DEFAULTS, Step

_FROM_THE_CALL = {"rng", "initial_point"}


@dataclass(kw_only=True)
class Keywords:
    draws: int
    tune: int | None
    chains: int
    cores: Any
    random_seed: Any
    initvals: Any
    var_names: list[str] | None
    step: Step | Sequence[Step] | None
    model: Any
    target_ess: float | None
    max_draws: int
    max_seconds: float | None
    checkpoint: str | os.PathLike[str] | None
    client: Any
    progressbar: bool
    quiet: bool
    discard_tuned_samples: bool
    compute_convergence_checks: bool
    log_likelihood: bool | Sequence[str]
    log_prior: bool | Sequence[str]
    idata_kwargs: dict[str, Any] | None
    step_options: dict[str, Any]

    def __post_init__(self) -> None:
        self.draws = checked_count("draws", self.draws)
        self.chains = checked_count("chains", self.chains)
        self.tune = None if self.tune is None else checked_count("tune", self.tune, least=0)
        self.cores = usable_cores() if self.cores is None else checked_count("cores", self.cores)
        if self.target_ess is not None:
            self.target_ess = checked_number("target_ess", self.target_ess)
            least = max(self.draws, MIN_DRAWS)
            self.max_draws = checked_count("max_draws", self.max_draws, least=least)
        if self.max_seconds is not None:
            self.max_seconds = checked_number("max_seconds", self.max_seconds)
        # On the clock of `time.monotonic`.
        self.deadline = time.monotonic() + (self.max_seconds or math.inf)
        if self.client is not None and not hasattr(self.client, "subscribe_topic"):
            raise TypeError(
                f"`client` must be a dask.distributed Client; got {type(self.client).__name__}. "
                "pymc-dmh's `dask` extra installs it."
            )
        if unknown := sorted(set(self.step_options) - (set(STEP_DEFAULTS) - _FROM_THE_CALL)):
            raise TypeError(
                f"pymc_dmh.sample takes no {', '.join(unknown)}. It takes its own keywords and the "
                "options of DirectionalMetropolis. For the others of pm.sample, call that."
            )
        if self.step_options and self.step is not None:
            raise TypeError(
                f"{', '.join(self.step_options)} cannot change a `step` that is already built. "
                "Give them to DirectionalMetropolis, or leave `step` out."
            )
        # PyMC takes these two among its `idata_kwargs`.
        self.idata_kwargs = dict(self.idata_kwargs or {})
        self.densities = {k: self.idata_kwargs.pop(k, False) or getattr(self, k) for k in GROUPS}
        if (names := self.var_names) is not None:
            self.var_names = [names] if isinstance(names, str) else list(names)
