"""The paper's measures of mixing that ArviZ lacks."""

import math
import warnings
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import chdtri, gammaln

from pymc_dmh.analysis.draws import (
    SAMPLE_DIMS,
    VarNames,
    as_matrix,
    has_groups,
    never_moved,
    posterior_draws,
)
from pymc_dmh.base.checks import checked_count, checked_number

MIN_DRAWS = 10
_IACT_CUTOFF = 0.05
# With fewer, the determinant of the batches' covariance is too small by over 6% in each.
_BATCHES_A_COMPONENT = 8


def autocorrelation(values: np.ndarray) -> np.ndarray:
    """ρ by lag, shaped (lag, ...), pooled over the chains of (chain, draw, ...) values."""
    # ArviZ takes seconds to import, which a program that only samples should not pay.
    import arviz

    if hasattr(arviz, "autocov"):
        autocov = arviz.autocov
    else:
        from arviz_stats.base import array_stats

        autocov = array_stats.autocov
    values = values.astype(np.float64)
    # Chains that disagree have not mixed at any lag.
    covariance = autocov(values, axis=1).mean(axis=0) + values.mean(axis=1).var(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(never_moved(values), 1.0, covariance / covariance[0])


def _integrated_time(values: np.ndarray) -> np.ndarray:
    if values.size == 0:
        return np.empty(values.shape[2:])
    correlations = autocorrelation(values)[1:]
    before_cut = np.logical_and.accumulate(correlations >= _IACT_CUTOFF, axis=0)
    return np.where(never_moved(values), np.inf, 1 + 2 * correlations.sum(0, where=before_cut))


def iact(data: Any, *, var_names: VarNames = None) -> Any:
    """Integrated autocorrelation time of each component: 1 + 2Σρ, cut where ρ falls below 0.05.

    Independent draws give 1, and a component that some chain never moved gives infinity.

    Parameters
    ----------
    data : InferenceData, DataTree, Dataset, DataArray or array shaped (chain, draw, ...)
    var_names : str or list of str, optional

    Returns
    -------
    A DataArray for a DataArray, an array or a float for an array, and otherwise a Dataset.
    """
    draws = posterior_draws(data, var_names, MIN_DRAWS)
    times = xr.Dataset(
        {name: (v.dims[2:], _integrated_time(v.values)) for name, v in draws.data_vars.items()},
        draws.drop_dims(SAMPLE_DIMS).coords,
    )
    if has_groups(data) or isinstance(data, xr.Dataset):
        return times
    (only,) = times.data_vars.values()
    return only.rename(data.name) if isinstance(data, xr.DataArray) else only.values[()]


def msjd(data: Any, *, var_names: VarNames = None) -> float:
    """Mean squared Euclidean distance between successive draws of a chain.

    `data` and `var_names` are as for `iact`.
    """
    jumps = np.diff(as_matrix(posterior_draws(data, var_names, min_draws=2)), axis=1)
    return float(np.mean(np.sum(jumps**2, axis=-1)))


def multi_ess(data: Any, *, var_names: VarNames = None, batch_size: int | None = None) -> float:
    """The multivariate effective sample size of Vats, Flegal and Jones: n(|Λ|/|Σ|)^(1/p).

    Λ is the covariance of the draws, and Σ that of their mean, times n, by batch means. Draws that
    lie in a subspace, as a simplex does, are measured there. It is 0 if some chain never moved
    some component. `data` and `var_names` are as for `iact`.

    Parameters
    ----------
    batch_size : int, optional
        By default the square root of a chain's length. No batch spans two chains.
    """
    return multivariate_size(posterior_draws(data, var_names, MIN_DRAWS), batch_size, False)


def multivariate_size(draws: xr.Dataset, batch_size: int | None, may_reduce: bool) -> float:
    """`multi_ess`. If it `may_reduce`, too many components give way to their principal ones."""
    chains, length = draws.sizes["chain"], draws.sizes["draw"]
    batch_size = checked_count(
        "batch_size", math.isqrt(length) if batch_size is None else batch_size
    )
    if stuck := [str(name) for name, v in draws.data_vars.items() if never_moved(v.values).any()]:
        warnings.warn(
            f"A chain never moved in {', '.join(stuck)}, so the multivariate ESS is 0. "
            "If that is a constant of the model, leave it out of `var_names`.",
            stacklevel=3,
        )
        return 0.0

    rounding = max(np.finfo(np.result_type(v.dtype, np.float32)).eps for v in draws.values())
    white = _whitened(as_matrix(draws), float(rounding))
    size, batches = white.shape[-1], length // batch_size
    if size >= chains * batches and may_reduce:
        white = white[..., : (size := max(1, chains * batches // _BATCHES_A_COMPONENT))]
    if size >= chains * batches:
        raise ValueError(
            f"The multivariate ESS needs more batches than parameters, but there are {size} "
            f"parameters and {chains * batches} batches. Sample for longer, pass fewer "
            "`var_names`, or lower `batch_size`."
        )
    means = white[:, : batches * batch_size].reshape(-1, batch_size, size).mean(axis=1)
    # Whitening made |Λ| = 1.
    _, log_determinant = np.linalg.slogdet(batch_size * np.atleast_2d(np.cov(means.T)))
    return float(chains * length * np.exp(-log_determinant / size))


def _whitened(values: np.ndarray, rounding: float) -> np.ndarray:
    """Coordinates with identity covariance, less the directions that hold only rounding error."""
    rows = values.reshape(-1, values.shape[-1])
    spread = rows.std(axis=0)
    standard = (rows - rows.mean(axis=0)) / spread
    left, singular, right = np.linalg.svd(standard, full_matrices=False)
    error = 16 * rounding * (np.abs(right) @ (np.abs(rows).max(axis=0) / spread))
    real = singular / math.sqrt(len(rows)) > error
    real[0] = True
    return left[:, real].reshape(*values.shape[:2], -1) * math.sqrt(len(rows) - 1)


def min_ess(p: int, alpha: float = 0.05, eps: float = 0.05) -> int:
    """The multivariate ESS at which to stop, by the rule of Vats, Flegal and Jones.

    With that many, the 1 − `alpha` confidence region for the mean of `p` parameters is `eps` times
    the size of the posterior: 2^(2/p) π χ²(1 − α, p) / ((p Γ(p/2))^(2/p) ε²), rounded.
    """
    p = checked_count("p", p)
    alpha, eps = checked_number("alpha", alpha, below=1), checked_number("eps", eps)
    log_volume = math.log(2) - math.log(p) - gammaln(p / 2)
    return round(math.exp(2 / p * log_volume) * math.pi * float(chdtri(p, alpha)) / eps**2)
