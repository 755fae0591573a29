"""Where each variable sits in the flat vector."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


class Layout:
    """The variables in the order given, each in C order. The vector is always float64."""

    def __init__(self, variables: Sequence[Any], shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.parts: list[tuple[str, slice, tuple[int, ...], str]] = []
        self.size = 0
        for variable in variables:
            shape = tuple(shapes[variable.name])
            start, self.size = self.size, self.size + math.prod(shape)
            self.parts.append((variable.name, slice(start, self.size), shape, variable.dtype))

    def fits(self, point: Mapping[str, np.ndarray]) -> bool:
        return all(np.shape(point[name]) == shape for name, _, shape, _ in self.parts)

    def ravel(self, point: Mapping[str, np.ndarray]) -> np.ndarray:
        x = np.empty(self.size)
        for name, place, _, _ in self.parts:
            x[place] = np.ravel(point[name])
        return x

    def unravel(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """`x` is one vector, or has a row for each of several."""
        return {
            name: x[..., place].reshape(x.shape[:-1] + shape).astype(dtype)
            for name, place, shape, dtype in self.parts
        }
