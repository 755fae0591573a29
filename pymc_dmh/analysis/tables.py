"""Tables that join ArviZ's diagnostics and ours."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_dmh.analysis.diagnostics import MIN_DRAWS, iact, msjd, multivariate_size
from pymc_dmh.analysis.draws import (
    VarNames,
    as_matrix,
    group,
    is_named_results,
    never_moved,
    posterior_draws,
    sampler_stats,
)

# Ours and PyMC's NUTS; nutpie; PyMC's Metropolis samplers.
_ACCEPTANCE_NAMES = ("acceptance_rate", "mean_tree_accept", "accepted")


def summary(data: Any, *, var_names: VarNames = None, **kwargs: Any) -> pd.DataFrame:
    """`arviz.summary` with an `iact` column. Further keywords go to ArviZ.

    ArviZ gives a perfect ESS to a component that never moved. Here it gets 0.
    `data` and `var_names` are as for `iact`.
    """
    import arviz

    if kwargs.get("fmt", "wide") != "wide":
        raise ValueError('`summary` makes only fmt="wide". Call `arviz.summary` for the others.')
    if name := kwargs.pop("group", None):
        data = group(data, name)
    if kwargs.get("filter_vars"):
        # ArviZ does the matching.
        kwargs["var_names"], var_names = var_names, None
    draws = posterior_draws(data, var_names, MIN_DRAWS)
    draws = draws.drop_vars([name for name, values in draws.items() if values.size == 0])
    with np.errstate(all="ignore"):
        table = arviz.summary(draws, **kwargs)
        # Passing the times through ArviZ too gives them exactly its row labels.
        repeated = iact(draws).expand_dims(chain=[0, 1], draw=range(4))
        labelling = {key: kwargs[key] for key in ("labeller",) if key in kwargs}
        times = arviz.summary(repeated, kind="stats", round_to="none", **labelling)["mean"]
    table["iact"] = times
    stuck = np.isinf(table["iact"])
    table.loc[stuck, table.columns.str.startswith("ess")] = 0
    table.loc[stuck, table.columns.str.startswith("mcse")] = math.nan
    return table


def compare(results: Mapping[str, Any], *, var_names: VarNames = None) -> pd.DataFrame:
    """One row for each sampler's result, with NaN where a sampler does not record what is needed.

    `least_ess` is the least bulk or tail ESS of any component. `ess_per_second` divides it by the
    sampling time. `ess_per_gradient` divides it by the sum of `n_steps`, which covers tuning if the
    result was sampled with ``discard_tuned_samples=False``. Where the components outnumber
    the batches of `multi_ess`, that is of their leading principal components.
    """
    if not is_named_results(results) or not results:
        raise TypeError('`compare` takes a dict of results by name, such as {"DMH": idata}.')
    rows = {name: _scores(result, var_names) for name, result in results.items()}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("sampler")


def _scores(result: Any, var_names: VarNames) -> dict[str, float]:
    draws = posterior_draws(result, var_names, MIN_DRAWS)
    stats, warmup = (sampler_stats(result, g) for g in ("sample_stats", "warmup_sample_stats"))
    rates = [float(stats[key].mean()) for key in _ACCEPTANCE_NAMES if key in stats]
    gradients = sum(float(part["n_steps"].sum()) for part in (stats, warmup) if "n_steps" in part)
    seconds = (stats.attrs | draws.attrs).get("sampling_time")
    least = _least_ess(as_matrix(draws))
    return {
        "acceptance_rate": rates[0] if rates else math.nan,
        "multi_ess": multivariate_size(draws, None, may_reduce=True),
        "least_ess": least,
        "msjd": msjd(draws),
        "ess_per_second": least / seconds if seconds else math.nan,
        "ess_per_gradient": least / gradients if gradients else math.nan,
    }


def _least_ess(values: np.ndarray) -> float:
    import arviz

    if never_moved(values).any():
        return 0.0
    draws = posterior_draws(values, None, MIN_DRAWS)
    # The two generations of ArviZ have different default tails.
    sizes = (arviz.ess(draws), arviz.ess(draws, method="tail", prob=(0.05, 0.95)))
    return min(float(size["x"].min()) for size in sizes)
