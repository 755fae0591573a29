"""The keywords of a run, checked once."""

from dataclasses import dataclass
from typing import Any

from pymc_dmh.base.checks import checked_count, checked_number
from pymc_dmh.sampling.convergence import MIN_DRAWS
from pymc_dmh.sampling.executors import usable_cores


@dataclass(kw_only=True)
class Keywords:
    """Those with a default are in only one of `sample` and `sample_distributed`."""

    draws: int
    tune: int | None
    chains: int
    random_seed: Any
    initvals: Any
    var_names: list[str] | None
    model: Any
    client: Any
    progressbar: bool
    quiet: bool
    discard_tuned_samples: bool
    compute_convergence_checks: bool
    idata_kwargs: dict[str, Any] | None
    step: Any = None
    cores: Any = None
    target_ess: float | None = None
    max_draws: int = 1
    checkpoint: Any = None
    return_inferencedata: bool = True
    keep_warning_stat: bool = False

    def __post_init__(self) -> None:
        self.draws = checked_count("draws", self.draws)
        self.chains = checked_count("chains", self.chains)
        self.tune = None if self.tune is None else checked_count("tune", self.tune, least=0)
        self.cores = usable_cores() if self.cores is None else checked_count("cores", self.cores)
        if self.target_ess is not None:
            self.target_ess = checked_number("target_ess", self.target_ess)
            least = max(self.draws, MIN_DRAWS)
            self.max_draws = checked_count("max_draws", self.max_draws, least=least)
        if self.client is not None:
            check_client(self.client)
        if (names := self.var_names) is not None:
            self.var_names = [names] if isinstance(names, str) else list(names)


def check_client(client: Any) -> None:
    if not hasattr(client, "subscribe_topic"):
        raise TypeError(
            f"`client` must be a dask.distributed Client; got {type(client).__name__}. "
            "pymc-dmh's `dask` extra installs it."
        )
