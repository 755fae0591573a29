"""What a family's module provides."""

import functools
import importlib
import pkgutil
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from pymc_dmh.kernel.glm import families
from pymc_dmh.kernel.glm.rows import Merging

# A parameter is the linear predictor through a link, a positive "scalar" for all rows, "data", or a
# "scale": the product of a scalar and data.
Role = Literal["identity", "log", "logit", "scalar", "data", "scale"]


class Summary(NamedTuple):
    """All that a family needs of the data."""

    # Two numbers for each row.
    first: np.ndarray
    second: np.ndarray
    constants: np.ndarray


class Family(NamedTuple):
    # The name of PyTensor's random Op, and the role of each of its parameters.
    name: str
    roles: tuple[Role, ...]
    # Takes y and then the data of each "data" or "scale" parameter. May raise `Unsupported`.
    summarise: Callable[..., Summary]
    # rows(eta, first, second, scalars, scalar_slopes) sums logp over a block of rows. It overwrites
    # `eta` with the slopes in it, and adds to `scalar_slopes`.
    rows: Any
    # rest(constants, scalars, scalar_slopes) does the same for the terms that need no predictor.
    rest: Any
    merging: Merging | None


def each_row(value: float, y: np.ndarray) -> np.ndarray:
    """The same number for every row, in no memory."""
    return np.broadcast_to(value, y.shape)


def are_counts(values: np.ndarray) -> np.ndarray:
    return (values >= 0) & (values == np.floor(values))


@functools.cache
def known_families() -> dict[str, Family]:
    names = (f"{families.__name__}.{info.name}" for info in pkgutil.iter_modules(families.__path__))
    return {f.name: f for name in names for f in importlib.import_module(name).FAMILIES}
