"""Follows the axes of a term's rows back through each node that keeps the rows apart."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor import TensorVariable

from pymc_dmh.model.glm.shapes import (
    ALONG,
    REDUCING,
    Shape,
    Shapes,
    axes_of,
    is_entrywise,
    moved_by,
)
from pymc_dmh.model.graphs.ops import operation
from pymc_dmh.model.tape.names import compact, is_uniform

# For each axis of a variable, the axis of the rows that runs along it, or None.
Axes = tuple[int | None, ...]
# The entries that a row may have in one variable, as the probabilities of its categories are.
MAX_WIDTH = 64


class Place(NamedTuple):
    """A variable of the graph, and where the rows are in it."""

    variable: Variable
    axes: Axes

    @property
    def row_axes(self) -> int:
        return sum(axis is not None for axis in self.axes)


class Recipe(NamedTuple):
    """How a node's output is made for one row, from the same of its `inputs`."""

    inputs: list[Place]
    make: Callable[..., Any]
    # Whether it only moves the entries of one input.
    is_move: bool = False


class RowAxes:
    """Follows rows of that `shape` through a graph. For one row, their axes have a length of 1.

    `choice` gives a variable of that graph which stands for a column of truths.
    """

    def __init__(
        self, shapes: Shapes, shape: Shape, choice: Callable[[np.ndarray], TensorVariable]
    ) -> None:
        self._shapes, self.shape, self._choice = shapes, shape, choice

    def found_in(self, variable: Variable) -> Place:
        """A guess from the variable's shape, with all the rows' axes or with none."""
        axes: list[int | None] = []
        for length in self._shapes[variable]:
            found = len(axes) - axes.count(None)
            axes.append(found if (length,) == self.shape[found : found + 1] else None)
        place = Place(variable, tuple(axes))
        return place if place.row_axes == len(self.shape) else Place(variable, (None,) * len(axes))

    def shape_for_a_row(self, place: Place) -> Shape:
        lengths = zip(self._shapes[place.variable], place.axes, strict=True)
        return tuple(length if axis is None else 1 for length, axis in lengths)

    def columns(self, array: np.ndarray, axes: Axes) -> list[np.ndarray]:
        """A flat column for each entry that a row has. Raises ValueError if the lengths differ."""
        own = [k for k, axis in enumerate(axes) if axis is None]
        along = [axes.index(axis) for axis in range(len(self.shape)) if axis in axes]
        lengths = [n if axis in axes else 1 for axis, n in enumerate(self.shape)]
        if [array.shape[k] for k in along] != [self.shape[axes[k] or 0] for k in along]:
            raise ValueError(f"An array of shape {array.shape} does not fit its rows.")
        turned = array.transpose(own + along)
        entries = (turned[index] for index in np.ndindex(turned.shape[: len(own)]))
        return [np.broadcast_to(one.reshape(lengths), self.shape).reshape(-1) for one in entries]

    def recipe(self, place: Place) -> Recipe | None:
        """How to make the place's variable for one row, or None if its node may mix the rows."""
        (variable, axes), node = place, place.variable.owner
        if node is None or len(node.outputs) > 1 or place.row_axes < len(self.shape):
            return None
        op, name = node.op, type(node.op).__name__
        if name == "Alloc" or operation(variable) == "Second":
            shape = self.shape_for_a_row(place)
            given = _broadcast(node.inputs[name != "Alloc"], axes)
            return Recipe([given], lambda x: x if x.type.shape == shape else pt.alloc(x, *shape))
        if is_entrywise(node) or operation(variable) == "same":
            return Recipe([_broadcast(given, axes) for given in node.inputs], op)
        if name == "DimShuffle":
            found = dict(zip(op.new_order, axes, strict=True))
            return Recipe(
                [Place(node.inputs[0], tuple(map(found.get, range(op.input_ndim))))], op, True
            )
        if name in REDUCING:
            kept, along = iter(axes), axes_of(node)
            own = (None if k in along else next(kept) for k in range(node.inputs[0].type.ndim))
            return Recipe([Place(node.inputs[0], tuple(own))], op)
        if name in ALONG and node.inputs[0].type.ndim == len(axes):
            is_apart = all(axes[k] is None for k in axes_of(node))
            return Recipe([Place(node.inputs[0], axes)], op) if is_apart else None
        return self._move(node, axes) if self._shapes.only_moves(node) else None

    def _move(self, node: Apply, axes: Axes) -> Recipe | None:
        """The node is run on the numbers of its inputs' entries, to show where each one goes."""
        inputs = list(map(self.found_in, dict.fromkeys(moved_by(node))))
        widths = [math.prod(self.shape_for_a_row(place)) for place in inputs]
        if not any(place.row_axes for place in inputs) or sum(widths) > 2 * MAX_WIDTH:
            return None
        starts, total = np.cumsum([0, *widths]), sum(widths)
        rows = np.arange(1, 1 + math.prod(self.shape)) * float(total)
        numbered = {}
        for place, start, width in zip(inputs, starts, widths, strict=False):
            entries = np.arange(start, start + width, 1.0).reshape(self.shape_for_a_row(place))
            lengths = [1 if axis is None else self.shape[axis] for axis in place.axes]
            numbered[place.variable] = entries + (rows.reshape(lengths) if place.row_axes else 0)
        moved = self._shapes.performed(node, numbered)
        # An entry that all rows share has no row's number added.
        columns = [np.where(one < total, one, one - rows) for one in self.columns(moved, axes)]
        if not all(0 <= column.min() <= column.max() < total for column in columns):
            return None
        shape = tuple(n if axis is None else 1 for n, axis in zip(moved.shape, axes, strict=True))
        fixed = [int(column[0]) for column in columns if is_uniform(compact(column))]
        sources = (
            [] if len(fixed) == len(columns) else [column.astype(np.uint8) for column in columns]
        )

        def make(*parts: TensorVariable) -> TensorVariable:
            flat = pt.concatenate([part.ravel() for part in parts])
            if sources:
                return pt.stack([self._picked(flat, own) for own in sources]).reshape(shape)
            is_whole = len(parts) == 1 and fixed == list(range(total))
            return (parts[0] if is_whole else flat[fixed]).reshape(shape)

        return Recipe(inputs, make, len(inputs) == 1)

    def _picked(self, entries: TensorVariable, places: np.ndarray) -> TensorVariable:
        """The entry that each row picks, such as the probability of its own category."""
        first, *others = np.flatnonzero(np.bincount(places)).tolist()
        picked = entries[first]
        for place in others:
            picked = pt.switch(self._choice(places == place), entries[place], picked)
        return picked


def _broadcast(variable: Variable, axes: Axes) -> Place:
    """The place of an operand that is broadcast to a result with those `axes`."""
    pairs = zip(variable.type.shape, axes[len(axes) - variable.type.ndim :], strict=True)
    return Place(variable, tuple(None if length == 1 else axis for length, axis in pairs))
