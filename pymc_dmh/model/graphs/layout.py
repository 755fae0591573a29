"""Where each variable sits in the flat vector."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from pymc.blocking import PointType
from pytensor.graph.basic import Variable


class Part(NamedTuple):
    """One variable's piece of the vector."""

    name: str
    place: slice
    shape: tuple[int, ...]
    dtype: str


class Layout:
    """The variables in the order given, each in C order. The vector is always float64.

    `users_names` are those for messages, without what PyMC adds for a transform.
    """

    def __init__(
        self,
        variables: Sequence[Variable],
        shapes: Mapping[str, tuple[int, ...]],
        users_names: Sequence[str] = (),
    ) -> None:
        self.parts: list[Part] = []
        self.size, self.users_names = 0, list(users_names or map(str, variables))
        for variable in variables:
            shape = tuple(shapes[name := str(variable.name)])
            start, self.size = self.size, self.size + math.prod(shape)
            self.parts.append(Part(name, slice(start, self.size), shape, variable.type.dtype))

    @property
    def rounding(self) -> float:
        """The relative precision of the least precise variable."""
        return max(float(np.finfo(part.dtype).eps) for part in self.parts)

    def fits(self, point: PointType) -> bool:
        return all(np.shape(point[part.name]) == part.shape for part in self.parts)

    def names_at(self, places: np.ndarray) -> list[str]:
        """The user's names of the variables that hold these places, in order and each once."""
        owners = np.searchsorted([part.place.stop for part in self.parts], places, "right")
        return [self.users_names[k] for k in dict.fromkeys(owners.tolist())]

    def ravel(self, point: PointType) -> np.ndarray:
        x = np.empty(self.size)
        for part in self.parts:
            x[part.place] = np.asarray(point[part.name]).ravel()
        return x

    def unravel(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """The variables in one vector, or in each row of several."""
        rows = x.shape[:-1]
        return {
            part.name: x[..., part.place].reshape(rows + part.shape).astype(part.dtype)
            for part in self.parts
        }
