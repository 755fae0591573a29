"""What Bambi's `fit` does around `pm.sample`. Bambi itself is never imported."""

from typing import Any

import xarray as xr

from pymc_dmh.private import cleaned_by_bambi


def traced_names(bambi_model: Any, var_names: list[str] | None) -> list[str]:
    """The names asked for, and all others but those of parameters with a value for each row.

    The intercept cannot be put right without the coefficients.
    """
    model = bambi_model.backend.model
    per_row = set(bambi_model.family.likelihood.params) & {v.name for v in model.deterministics}
    usual = [v.name for v in model.unobserved_RVs if v.name not in per_row]
    return list(dict.fromkeys([*usual, *(var_names or ())]))


def as_fit_returns(bambi_model: Any, var_names: list[str] | None, idata: Any) -> Any:
    """Rework a result as Bambi's `fit` does, which undoes the centring of the predictors."""
    bambi_model.backend.fit = True
    idata = cleaned_by_bambi(bambi_model, idata, omit_offsets=var_names is None)
    if var_names is not None and isinstance(idata, xr.DataTree):
        idata["posterior"] = idata["posterior"].to_dataset()[var_names]
    elif var_names is not None:
        idata.posterior = idata.posterior[var_names]
    return idata
