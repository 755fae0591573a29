"""Cuts a term of logp into the graph of one row, and what each row puts into that."""

import functools
import math
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable

from pymc_dmh.base.unsupported import require
from pymc_dmh.model.glm.axes import MAX_WIDTH, Place, RowAxes
from pymc_dmh.model.glm.shapes import Shapes
from pymc_dmh.model.graphs.ops import is_real, is_scalar, op_name, operation
from pymc_dmh.model.tape.names import compact, is_uniform

_ADDING = ("Add", "Sub")
_LINEAR = (*_ADDING, "Neg", "Mul", "TrueDiv", "same", "DimShuffle", "Sum")


def summands_of(term: TensorVariable) -> TensorVariable:
    """The term before any sum that a potential takes of it."""
    while term.owner and (op_name(term.owner) == "Sum" or operation(term) == "same"):
        term = term.owner.inputs[0]
    return term


class Row:
    """The graph of `logp` for one row, where each entry of `term` is a row.

    Its inputs are `predictors`, `data` and `checks`. What all rows share stays in it as the model
    has it. Anything that could mix the rows becomes a predictor, so the cut is always exact.
    """

    def __init__(self, term: TensorVariable, shapes: Shapes, check_bounds: bool) -> None:
        self._shapes, self._check_bounds = shapes, check_bounds
        self.predictors: dict[TensorVariable, Place] = {}
        # With a column for each entry.
        self.data: dict[TensorVariable, list[np.ndarray]] = {}
        lengths = tuple(length for length in shapes[term] if length != 1)
        self.axes = RowAxes(shapes, lengths, functools.partial(_choice, self.data))
        # Whether a check of PyMC's holds in all rows, and whether this row fails it.
        self.checks: dict[TensorVariable, TensorVariable] = {}
        # A variable that only lends its shape is not read.
        self._readers = Counter(
            variable
            for node in toposort([term])
            if node.outputs[0] in shapes.varying
            for variable in set(node.inputs[operation(node.outputs[0]) == "Second" :])
        )
        self._recipe = functools.cache(self.axes.recipe)
        self._of = functools.cache(self._made)
        self._sources = functools.cache(self._linear_in)
        self.logp = self._of(self.axes.found_in(term)).sum()
        # Cycles would keep the columns alive until the next full collection.
        del self._recipe, self._of, self._sources

    def _made(self, place: Place) -> TensorVariable:
        variable = place.variable
        if variable not in self._shapes.varying:
            return self._data(place)
        if not place.row_axes:
            return variable  # type: ignore[return-value]
        is_whole = place.row_axes == len(self.axes.shape)
        if is_whole and variable.owner and op_name(variable.owner) == "CheckParameterValue":
            return self._checked(variable.owner, place)
        if (recipe := self._recipe(place)) is None or self._is_sum_of_terms(place):
            own = self._input(place, "float64")
            self.predictors[own] = place
            return own if is_real(variable) else own.astype(variable.type.dtype)
        if operation(variable) == "Log":
            return self._logarithm(*recipe.inputs)
        return recipe.make(*map(self._of, recipe.inputs))

    def _logarithm(self, place: Place) -> TensorVariable:
        """Taken before a row picks its entry, where it can meet a softmax and be made stable."""
        recipe = self._recipe(place) if place.variable in self._shapes.varying else None
        if recipe is not None and recipe.is_move:
            return recipe.make(self._logarithm(*recipe.inputs))
        return pt.log(self._of(place))

    def _input(self, place: Place, dtype: str) -> TensorVariable:
        require(0 < math.prod(shape := self.axes.shape_for_a_row(place)) <= MAX_WIDTH)
        return pt.tensor(dtype=dtype, shape=shape)

    def _data(self, place: Place) -> TensorVariable:
        array = np.asarray(self._shapes.data(place.variable), place.variable.type.dtype)
        if not place.row_axes:
            return pt.constant(array, dtype=array.dtype.name)
        own = self._input(place, array.dtype.name)
        columns = self.axes.columns(array, place.axes)
        if all(is_uniform(compact(column)) for column in columns):
            entries = np.reshape([column[0] for column in columns], own.type.shape)
            return pt.constant(entries, dtype=array.dtype.name)
        self.data[own] = columns
        return own

    def _checked(self, node: Apply, place: Place) -> TensorVariable:
        logp = self._of(Place(node.inputs[0], place.axes))
        if not self._check_bounds:
            return logp
        shared, own = list[TensorVariable](), []
        for condition in self._conditions(node.inputs[1:]):
            if condition not in self._shapes.varying:
                shared.append(pt.constant(np.all(self._shapes.data(condition))))
            elif (found := self.axes.found_in(condition)).row_axes:
                own.append(self._of(found).all())
            else:
                shared.append(pt.all(condition))
        if own:
            self.checks[holds := pt.scalar(dtype="bool")] = ~functools.reduce(pt.and_, own)
            shared.append(holds)
        return node.op(logp, functools.reduce(pt.and_, shared))  # type: ignore[return-value]

    def _conditions(self, truths: Sequence[Variable]) -> Iterator[Variable]:
        """The arrays that must be true everywhere for all of `truths` to be."""
        for truth in truths:
            name = truth.owner and op_name(truth.owner)
            is_and = operation(truth) == "AND" and truth.type.dtype == "bool"
            if is_and or name in ("ScalarFromTensor", "All", "MakeVector"):
                yield from self._conditions(truth.owner.inputs)
            else:
                yield truth

    def _is_sum_of_terms(self, place: Place) -> bool:
        """Whether it is a linear predictor that the sweep had better add up than the row."""
        node = place.variable.owner
        terms = sum(variable in self._shapes.varying for variable in node.inputs)
        is_sum = op_name(node) == "Sum" or (operation(place.variable) in _ADDING and terms > 1)
        return is_sum and bool(self._sources(place))

    def _linear_in(self, place: Place) -> int | None:
        """How many products, sums and gathers it is linear in, or None if it is not linear."""
        variable, varying = place.variable, self._shapes.varying
        if variable.owner and op_name(variable.owner) == "CheckParameterValue":
            return None
        if (recipe := self._recipe(place)) is None:
            return 1
        kind = operation(variable) or op_name(variable.owner)
        inputs = [one for one in recipe.inputs if one.variable in varying]
        if kind not in _LINEAR or not is_real(variable):
            return None
        if kind == "Mul" and sum(not is_scalar(one.variable) for one in inputs) > 1:
            return None
        if kind == "TrueDiv" and recipe.inputs[1] in inputs:
            return None
        found = int(kind == "Sum")
        for one in (one for one in inputs if one.row_axes):
            # Either way, its design would be stored and multiplied several times.
            is_widened = self._width(one) < self._width(place)
            if is_widened or self._readers[one.variable] > 1 or (own := self._sources(one)) is None:
                return None
            found += own
        return found

    def _width(self, place: Place) -> int:
        return math.prod(self.axes.shape_for_a_row(place))


def _choice(data: dict[TensorVariable, list[np.ndarray]], truths: np.ndarray) -> TensorVariable:
    data[own := pt.scalar(dtype="bool")] = [truths]
    return own
