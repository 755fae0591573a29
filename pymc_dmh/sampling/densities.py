"""The `log_likelihood` and `log_prior` of a result, computed from the value variables' draws."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pymc import Model
from pymc.backends.arviz import coords_and_dims_for_inferencedata, dict_to_dataset
from pymc.blocking import PointType
from pymc.logprob.basic import transformed_conditional_logp
from pytensor.graph.replace import clone_replace
from pytensor.tensor import TensorVariable

from pymc_dmh.base.lock import compile_lock
from pymc_dmh.model.graphs.ops import without_dims
from pymc_dmh.sampling.recorder import Recorded, Recorder

GROUPS = ("log_likelihood", "log_prior")
# The most numbers that are computed at once, beside the result itself.
_CHUNK = 2**18

# For each group: true for all of its variables, or their names.
Wanted = Mapping[str, bool | Sequence[str]]


def chosen_variables(model: Model, wanted: Wanted) -> dict[str, list[TensorVariable]]:
    """The random variables of each group that is `wanted`."""
    found = {}
    for group, rvs in zip(GROUPS, (model.observed_RVs, model.free_RVs), strict=True):
        by_name, names = {rv.name: rv for rv in rvs}, wanted[group]
        names = list(by_name) if names is True else [names] if isinstance(names, str) else names
        if wanted[group] and not (names and set(names) <= set(by_name)):
            raise ValueError(
                f"`{group}` is {wanted[group]!r}, but the model's variables for it are "
                f"{list(by_name)}. A Potential has no term for each row, and is in neither group."
            )
        if names:
            found[group] = [by_name[name] for name in names]
    return found


def densities_of(model: Model, rvs: list[TensorVariable]) -> list[TensorVariable]:
    """The logp of each entry of these variables on the scale that the user wrote them on."""
    stand_ins = {rv: rv.type() for rv in model.free_RVs}
    with compile_lock, model:
        terms = transformed_conditional_logp(
            rvs,
            rvs_to_values=model.rvs_to_values | stand_ins,
            rvs_to_transforms=dict.fromkeys(model.basic_RVs),
        )
        values = zip(stand_ins.values(), model.replace_rvs_by_values(model.free_RVs), strict=True)
        whole: Any = clone_replace(terms, dict(values), rebuild_strict=False)
        return [
            term.copy(f"logp of {rv.name}")
            for rv, term in zip(rvs, without_dims(whole), strict=True)
        ]


def at_draws(recorder: Recorder, chains: Sequence[np.ndarray]) -> Recorded:
    """What it records for the rows of each chain, shaped (chain, draw, ...)."""
    shape = len(chains), len(chains[0])
    found = {k: np.empty(shape + own, recorder.dtypes[k]) for k, own in recorder.shapes.items()}
    length = _CHUNK // max(1, sum(map(math.prod, recorder.shapes.values()))) + 1
    for chain, rows in enumerate(chains):
        for start in range(0, len(rows), length):
            for name, values in recorder(rows[start : start + length]).items():
                found[name][chain, start : start + length] = values
    return found


class LogDensities:
    """Computes the group of some random variables, for value variables shaped as in `point`."""

    def __init__(
        self, model: Model, rvs: list[TensorVariable], point: PointType, tape: bool
    ) -> None:
        self._model, self._names = model, [str(rv.name) for rv in rvs]
        self.recorder = Recorder(model, densities_of(model, rvs), point, tape)

    def add_to(self, idata: Any, group: str, chains: Sequence[np.ndarray]) -> None:
        """`chains` has the rows behind the posterior of `idata`."""
        found = dict(zip(self._names, at_draws(self.recorder, chains).values(), strict=True))
        coords, dims = coords_and_dims_for_inferencedata(self._model)
        coords |= {name: idata.posterior[name].values for name in ("chain", "draw")}
        dataset = dict_to_dataset(found, dims=dims, coords=coords, skip_event_dims=True)
        add_group(idata, group, dataset)


def add_group(idata: Any, group: str, dataset: Any) -> None:
    """Add a group to ArviZ 0.x's InferenceData, or to the DataTree that took its place."""
    if hasattr(idata, "add_groups"):
        idata.add_groups({group: dataset})
    else:
        idata[group] = dataset
