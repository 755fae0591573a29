"""Reads draws from ArviZ 0.x, ArviZ 1.x, xarray or NumPy containers."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

SAMPLE_DIMS = ("chain", "draw")
VarNames = str | Sequence[str] | None


def has_groups(data: Any) -> bool:
    """Whether `data` is a DataTree or an InferenceData, which ArviZ 1.x no longer defines."""
    return isinstance(data, xr.DataTree) or type(data).__name__ == "InferenceData"


def is_named_results(data: Any) -> bool:
    """Whether `data` maps names to results. A single result may be a mapping too."""
    return isinstance(data, Mapping) and not (has_groups(data) or isinstance(data, xr.Dataset))


def group(data: Any, name: str) -> xr.Dataset | None:
    if isinstance(data, xr.DataTree):
        return data[name].to_dataset() if name in data.children else None
    return getattr(data, name, None) if has_groups(data) else None


def sampler_stats(data: Any, name: str) -> xr.Dataset:
    """A group of statistics under their plain names, or an empty one.

    ZarrTrace stores them as `sampler_0__scale` and so on. Those of several steps get one more
    dimension, as in PyMC's own trace.
    """
    stats = group(data, name) or xr.Dataset()
    by_name: dict[str, list[xr.DataArray]] = {}
    for key, values in stats.data_vars.items():
        if match := re.fullmatch(r"sampler_\d+__(.+)", str(key)):
            by_name.setdefault(match[1], []).append(values)
    return stats.assign({key: xr.concat(parts, f"{key}_step") for key, parts in by_name.items()})


def posterior_draws(data: Any, var_names: VarNames, min_draws: int) -> xr.Dataset:
    """The chosen variables, finite, each with chain and draw as its first dimensions."""
    draws = _as_dataset(data)
    draws = draws[_chosen(list(map(str, draws.data_vars)), var_names)]
    for name, values in draws.data_vars.items():
        if not set(SAMPLE_DIMS) <= set(values.dims):
            raise ValueError(
                f"{name} has dimensions {values.dims}, but needs 'chain' and 'draw'. Rename or "
                "unstack them, keep one chain with `.isel(chain=[0])`, or leave it out of "
                "`var_names`."
            )
        if values.dtype.kind not in "biuf":
            raise TypeError(
                f"{name} holds {values.dtype}, not numbers. Leave it out of `var_names`."
            )
        if not np.isfinite(values.values).all():
            raise ValueError(
                f"{name} has NaN or infinite draws. Drop them, or leave it out of `var_names`."
            )
    if not any(values.size for values in draws.data_vars.values()):
        raise ValueError("There are no draws to work on. Check the input and `var_names`.")
    if draws.sizes["draw"] < min_draws:
        raise ValueError(
            f"The chains are too short: {draws.sizes['draw']} draws, and at least {min_draws} are "
            "needed. Sample for longer. An array must be shaped (chain, draw, ...)."
        )
    return draws.transpose(*SAMPLE_DIMS, ...)


def _as_dataset(data: Any) -> xr.Dataset:
    if has_groups(data):
        if (posterior := group(data, "posterior")) is not None:
            return posterior
        if isinstance(data, xr.DataTree) and data.data_vars:
            return data.to_dataset()
        raise ValueError("There is no posterior group. Pass the group to use, as in `idata.prior`.")
    if isinstance(data, xr.Dataset):
        return data
    if isinstance(data, xr.DataArray):
        return data.to_dataset(name="x" if data.name is None else str(data.name))
    array = np.asarray(data)
    if array.ndim == 0:
        raise TypeError(
            "Expected InferenceData, a DataTree, a Dataset, a DataArray or an array shaped "
            f"(chain, draw, ...); got {type(data).__name__}."
        )
    # As in ArviZ, a vector is one chain.
    array = np.atleast_2d(array)
    dims = (*SAMPLE_DIMS, *(f"x_dim_{axis}" for axis in range(array.ndim - 2)))
    coords = {dim: np.arange(length) for dim, length in zip(dims, array.shape, strict=True)}
    return xr.Dataset({"x": (dims, array)}, coords)


def _chosen(available: list[str], var_names: VarNames) -> list[str]:
    """The names asked for. As in ArviZ, a leading ~ leaves a variable out."""
    if var_names is None:
        return available
    names = [var_names] if isinstance(var_names, str) else list(dict.fromkeys(var_names))
    left_out = [name[1:] for name in names if name.startswith("~") and name not in available]
    kept = [name for name in names if name in available or not name.startswith("~")]
    if unknown := [name for name in kept + left_out if name not in available]:
        raise KeyError(f"`var_names` has {unknown}, but the variables are {available}.")
    return [name for name in (kept or available) if name not in left_out] if names else []


def as_matrix(draws: xr.Dataset) -> np.ndarray:
    """All components side by side, shaped (chain, draw, component)."""
    shape = (draws.sizes["chain"], draws.sizes["draw"])
    parts = [v.values.reshape(*shape, -1) for v in draws.data_vars.values() if v.size]
    return np.concatenate(parts, axis=-1, dtype=np.float64)


def components(draws: xr.Dataset) -> Iterator[tuple[str, np.ndarray]]:
    """Each scalar component's label, such as `beta[age]`, and its (chain, draw) array."""
    for name, values in draws.data_vars.items():
        coords = [values[dim].values for dim in values.dims[2:]]
        for index in np.ndindex(values.shape[2:]):
            labels = ", ".join(str(coord[i]) for coord, i in zip(coords, index, strict=True))
            yield f"{name}[{labels}]" if index else str(name), values.values[(..., *index)]


def never_moved(values: np.ndarray) -> np.ndarray:
    """Marks the components of (chain, draw, ...) values that are constant in some chain."""
    return np.asarray((values == values[:, :1]).all(axis=1).any(axis=0))
