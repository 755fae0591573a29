"""A list of layers, laid out for compiled code: from a chain's y to the density inside them."""

import math
from typing import Any

import numpy as np

from pymc_dmh.base.jit import callee, jit
from pymc_dmh.kernel.addresses import Pointer, address_of, call_address, table_of, vector_at
from pymc_dmh.kernel.records import table_of_record
from pymc_dmh.kernel.vectors import all_finite, rescale
from pymc_dmh.layers.layer import (
    ARGUMENTS,
    CHAIN_RULE,
    FORWARD,
    INVERSE,
    UNDO_CHAIN_RULE,
    Layer,
    Layers,
)

# The table has the density inside, room for its position, and then five entries for each layer.
_INNER, _INNER_TABLE, _POSITION, _FIRST_LAYER = 0, 1, 3, 5
_ACT, _RECORD, _WORK, _ENTRIES = 0, 1, 3, 5
_NO_POINTER = 0, np.empty(0, dtype=np.int64)


class Stack:
    """Layers for vectors of `size`. With an `inner` density, `evaluate` is one on its `table`."""

    def __init__(self, layers: Layers, size: int, inner: Pointer | None = None) -> None:
        # The layers may come from a file, and compiled code checks no bounds.
        for layer in layers:
            places = layer.places.tolist() if layer.is_sound else [-1]
            if min(places, default=-1) < 0 or max(places) >= size or len(set(places)) < len(places):
                raise ValueError("The chain's layers are for a model with other variables.")
        self.layers, self.inner, self.position = layers, inner, np.zeros(size)
        # The table holds only addresses, and so follows any change of these arrays.
        self.records: list[Any] = list(map(_typed, layers))
        address, table = inner or _NO_POINTER
        self._parts = [(address, [table, self.position])]
        for record in self.records:
            arrays = [table_of_record(record), np.zeros(record.room)]
            self._parts.append((address_of(record.act, ARGUMENTS), arrays))
        self.table = np.concatenate([table_of([first], rest) for first, rest in self._parts])
        self.pointer = inner and (address_of(evaluate), self.table)

    def converted(
        self, x: np.ndarray, gradient: np.ndarray, inward: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Points in y as those of the density inside, or the other way, and the change of logp."""
        size = self.position.size
        if x.shape != gradient.shape or x.shape[-1] != size:
            raise ValueError(f"Expected points of {size} numbers.")
        x, gradient = np.array(x, np.float64, order="C"), np.array(gradient, np.float64, order="C")
        change = np.empty(x.shape[:-1])
        rows = x.reshape(-1, size), gradient.reshape(-1, size), change.reshape(-1)
        convert(self.table, *rows, inward)
        return x, gradient, change


def _typed(layer: Layer) -> Any:
    kind: Any = type(layer)
    return kind(*(np.array(a, np.float64 if a.dtype.kind == "f" else np.uint32) for a in layer))


@callee
def act(action: int, table: np.ndarray, vector: np.ndarray) -> float:
    """All layers as one."""
    count, total = (table.size - _FIRST_LAYER) // _ENTRIES, 0.0
    is_inward = action in (FORWARD, UNDO_CHAIN_RULE)
    for k in range(count):
        at = _FIRST_LAYER + _ENTRIES * (count - 1 - k if is_inward else k)
        own = vector_at(table, at + _RECORD, np.int64), vector_at(table, at + _WORK, np.float64)
        total += call_address(table[at + _ACT], (action, own[0], own[1], vector))
    return total if action > INVERSE or all_finite(vector) else math.nan


@jit
def evaluate(y: np.ndarray, table: np.ndarray, out: np.ndarray) -> float:
    position = vector_at(table, _POSITION, np.float64)
    rescale(1.0, y, position)
    log_jacobian = act(np.int64(FORWARD), table, position)
    if not math.isfinite(log_jacobian):
        return -math.inf
    logp = call_address(table[_INNER], (position, vector_at(table, _INNER_TABLE, np.int64), out))
    act(np.int64(CHAIN_RULE), table, out)
    return logp + log_jacobian


@jit
def convert(
    table: np.ndarray, xs: np.ndarray, gradients: np.ndarray, changes: np.ndarray, inward: bool
) -> None:
    for row in range(len(xs)):
        log_jacobian = act(np.int64(FORWARD if inward else INVERSE), table, xs[row])
        act(np.int64(UNDO_CHAIN_RULE if inward else CHAIN_RULE), table, gradients[row])
        changes[row] = -log_jacobian if inward else log_jacobian
