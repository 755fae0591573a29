"""Keeps the Bambi model behind a step. Bambi itself is never imported."""

from typing import Any


class BambiLink:
    """It stays behind in a pickle, since a Bambi model holds the namespace of its formula."""

    def __init__(self, bambi_model: Any) -> None:
        self._bambi_model = bambi_model

    def __reduce__(self) -> Any:
        return BambiLink, (None,)

    def model_behind(self, pymc_model: Any) -> Any:
        """The Bambi model, if it still stands for `pymc_model`."""
        model = self._bambi_model
        if model is None:
            raise ValueError(
                "`step` was pickled without its Bambi model, which the result needs. Build the "
                "step again, or pass the PyMC model as `model` to get the centred intercept."
            )
        if not model.built or model.backend.model is not pymc_model:
            raise ValueError(
                "The Bambi model has changed since `step` was built for it. Build the step after "
                "any `build`, `set_priors` or `set_alias`."
            )
        return model
