"""What a kind of layer provides. It is a record of arrays, which is also its stored form."""

from collections.abc import Iterator
from typing import Any, Protocol, Self

import numpy as np
from numba.core import types

from pymc_dmh.kernel.addresses import VECTOR

# In place: replace y by x, which is nearer to the model, or undo that. Both return log|dx/dy|.
FORWARD, INVERSE = 0, 1
# After one of those: replace the gradient of logp by that of logp + log|J| in y, or undo that.
CHAIN_RULE, UNDO_CHAIN_RULE = 2, 3
# result = act(action, table, work, vector), where the vector is a position or a gradient.
ARGUMENTS = (types.int64, types.int64[::1], VECTOR, VECTOR)


class Layer(Protocol):
    @property
    def _fields(self) -> tuple[str, ...]: ...

    @property
    def places(self) -> np.ndarray:
        """The entries of the flat vector that it reads or changes."""

    @property
    def is_sound(self) -> bool:
        """Whether its arrays fit each other and its map has an inverse. A file may hold any."""

    @property
    def act(self) -> Any:
        """The map, which is compiled when a chain first uses its kind."""

    @property
    def room(self) -> int:
        """The numbers that its map keeps for the chain rule."""

    @property
    def work(self) -> float:
        """Nanoseconds that it adds to an evaluation, roughly."""

    def leeway(self, widths: np.ndarray) -> dict[str, np.ndarray]:
        """A large change of each entry, for each field that can be polished.

        `widths` are those of the posterior at its places.
        """

    def __iter__(self) -> Iterator[np.ndarray]: ...

    def _replace(self, *_: Any, **fields: Any) -> Self: ...


# From the model's side outward.
Layers = tuple[Layer, ...]
