"""What Bambi's `fit` does around `pm.sample`. Bambi itself is never imported."""

from typing import Any


def default_var_names(bambi_model: Any) -> list[str]:
    """All but the likelihood's own parameters, which have a value for each row."""
    model = bambi_model.backend.model
    per_row = set(bambi_model.family.likelihood.params) & {v.name for v in model.deterministics}
    return [v.name for v in model.unobserved_RVs if v.name not in per_row]


def as_fit_returns(bambi_model: Any, idata: Any) -> Any:
    """Among other things, this undoes the centring of the predictors in the intercept."""
    bambi_model.backend.fit = True
    return bambi_model.backend._clean_results(
        idata, omit_offsets=True, include_response_params=False
    )
