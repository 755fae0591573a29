"""`sample_distributed`: `sample` on a Dask cluster, with the step's options as keywords."""

from typing import Any

from pymc_dmh.base.log import silenced
from pymc_dmh.sampling.api import sample_with
from pymc_dmh.sampling.keywords import Keywords, check_client
from pymc_dmh.step import STEP_DEFAULTS, DirectionalMetropolis

_STEP_OPTIONS = set(STEP_DEFAULTS) - {"model", "rng"}


def sample_distributed(
    client: Any,
    *,
    model: Any = None,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    random_seed: Any = None,
    initvals: Any = None,
    var_names: list[str] | None = None,
    progressbar: bool = True,
    quiet: bool = False,
    discard_tuned_samples: bool = True,
    compute_convergence_checks: bool = True,
    return_inferencedata: bool = True,
    keep_warning_stat: bool = False,
    idata_kwargs: dict[str, Any] | None = None,
    **step_options: Any,
) -> Any:
    """Sample with `DirectionalMetropolis` on a cluster, and return what `pm.sample` would.

    Parameters
    ----------
    client : distributed.Client
        Its workers need the same versions of this package and of PyMC.
    **step_options
        Passed to `DirectionalMetropolis`. The other keywords are those of `pm.sample`.
    """
    given = dict(locals())
    del given["step_options"]
    check_client(client)
    keywords = Keywords(**given)
    if unknown := sorted(set(step_options) - _STEP_OPTIONS):
        raise TypeError(
            f"sample_distributed takes no {', '.join(unknown)}. It builds the step itself from "
            "the options of DirectionalMetropolis, and the cluster decides where chains run."
        )
    with silenced(quiet):
        keywords.step = DirectionalMetropolis(model=model, **step_options)
    return sample_with(keywords)
