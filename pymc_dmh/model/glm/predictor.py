"""Takes a linear predictor apart into data and coefficients.

Whatever is not linear in the parameters, given the data, is a coefficient, which PyTensor computes
and differentiates. At worst the whole predictor is one, with an entry for each row.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_dmh.kernel.glm.family import Unsupported, require
from pymc_dmh.model.graphs import ModelGraph, Values, is_dense, is_scalar, operation

# More terms are no list of predictors, but a sum over rows or a recurrence written out.
_MAX_TERMS = 5000
# A gathered term costs about as much as this many columns.
_COLUMNS_PER_GATHER = 4
_ZERO, _ONE = np.zeros((), dtype=np.int64), np.ones(())
# A variable, and then any scalars that multiply it.
Key = tuple[Any, ...]


class Term(NamedTuple):
    """weight · coefficient.ravel()[places], or with an empty key the weight alone."""

    key: Key
    places: np.ndarray
    weight: np.ndarray


class Linear(NamedTuple):
    """A sum of terms, whose arrays broadcast to `shape`."""

    terms: list[Term]
    shape: tuple[int, ...]


def broadcast_shape(variables: list[Any], shapes: list[tuple[int, ...]]) -> tuple[int, ...]:
    """By PyTensor's rule, under which only an axis declared to have length 1 may broadcast."""
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise Unsupported from None
    for variable, own in zip(variables, shapes, strict=True):
        axes = zip(variable.type.broadcastable[::-1], own[::-1], shape[::-1], strict=False)
        if any(length != wanted and not declared for declared, length, wanted in axes):
            raise Unsupported
    return shape


class Expansion:
    """Expands variables under the current data, and notes the size of each coefficient."""

    def __init__(self, graph: ModelGraph, values: Values) -> None:
        self._graph, self._values = graph, values
        self.sizes: dict[Any, int] = {}
        self._known: dict[Any, Linear] = {}

    def of(self, variable: Any) -> Linear:
        if variable not in self._known:
            linear = self._expand(variable)
            too_long = len(linear.terms) > _MAX_TERMS
            self._known[variable] = self._coefficient(variable) if too_long else linear
        return self._known[variable]

    def broadcast(self, variable: Any, shape: tuple[int, ...]) -> Linear:
        """`of`, for use in `shape`. A long sum is computed once, and not for each repetition."""
        linear = self.of(variable)
        is_repeated = 1 < math.prod(linear.shape) < math.prod(shape)
        if is_repeated and len(linear.terms) > _COLUMNS_PER_GATHER:
            return self._coefficient(variable)
        return linear

    def _expand(self, variable: Any) -> Linear:
        if not self._graph.sources(variable):
            data = np.asarray(self._values[variable])
            return Linear([Term((), _ZERO, data)], data.shape)
        rule = getattr(self, f"_{(operation(variable) or 'none').lower()}", None)
        can_split = not is_scalar(variable) and variable.dtype == "float64"
        found = (
            rule(variable.owner)
            if rule and can_split and is_dense(variable.owner.inputs[0])
            else None
        )
        return found or self._coefficient(variable)

    def _coefficient(self, variable: Any) -> Linear:
        shape = variable.type.shape
        if None in shape:
            require(not self._graph.varies_in_shape(variable))
            shape = np.shape(self._values[variable])
        size = self.sizes[variable] = math.prod(shape)
        index = _ZERO if size == 1 else np.arange(size).reshape(shape)
        return Linear([Term((variable,), index, _ONE)], shape)

    def _is_data(self, variables: list[Any]) -> bool:
        return not any(map(self._graph.sources, variables))

    def _same(self, node: Any) -> Linear:
        return self.of(node.inputs[0])

    def _add(self, node: Any, signs: tuple[float, ...] = ()) -> Linear:
        shape = broadcast_shape(node.inputs, [self.of(variable).shape for variable in node.inputs])
        parts = [self.broadcast(variable, shape) for variable in node.inputs]
        signs = signs or (1.0,) * len(parts)
        terms = [
            _scaled(t, sign) for part, sign in zip(parts, signs, strict=True) for t in part.terms
        ]
        return Linear(terms, shape)

    def _sub(self, node: Any) -> Linear:
        return self._add(node, (1.0, -1.0))

    def _neg(self, node: Any) -> Linear:
        return self._add(node, (-1.0,))

    def _mul(self, node: Any, divides: bool = False) -> Linear | None:
        varying = [v for v in node.inputs if self._graph.sources(v)]
        main = max(varying, key=lambda v: not is_scalar(v))
        others = list(node.inputs)
        others.remove(main)
        if any(v in varying and not is_scalar(v) for v in others):
            return None
        shapes = [(1,) * v.ndim if v in varying else np.shape(self._values[v]) for v in others]
        shape = broadcast_shape([main, *others], [self.of(main).shape, *shapes])
        terms = self.broadcast(main, shape).terms
        for other in others:
            if other in varying:
                self.sizes[other] = 1
                terms = [term._replace(key=(*term.key, other)) for term in terms]
            else:
                data = np.asarray(self._values[other], dtype=np.float64)
                terms = [_scaled(term, 1 / data if divides else data) for term in terms]
        return Linear(terms, shape)

    def _truediv(self, node: Any) -> Linear | None:
        return self._mul(node, divides=True) if self._is_data(node.inputs[1:]) else None

    def _dot(self, node: Any) -> Linear | None:
        left, right = node.inputs
        if self._is_data([left]) and right.type.broadcastable[1]:
            columns, vector, axis = self._values[left].T, right, 1
        elif self._is_data([right]) and left.type.broadcastable[0]:
            columns, vector, axis = self._values[right], left, 0
        else:
            return None
        self._coefficient(vector)
        if self.sizes[vector] != len(columns):
            raise Unsupported
        weights = np.expand_dims(columns, axis + 1)
        terms = [Term((vector,), np.array(k), weight) for k, weight in enumerate(weights)]
        return Linear(terms, weights.shape[1:])

    def _gather(self, node: Any) -> Linear | None:
        if not self._is_data(node.inputs[1:]):
            return None
        return self._moved(
            self._coefficient(node.inputs[0]), lambda a: self._values.applied(node, a)
        )

    def _rearrange(self, node: Any) -> Linear | None:
        if not self._is_data(node.inputs[1:]):
            return None
        return self._moved(self.of(node.inputs[0]), lambda a: self._values.applied(node, a))

    def _sum(self, node: Any) -> Linear | None:
        whole = self.of(node.inputs[0])
        axis, *more = node.op.axis or (0, 0)
        if more or not 0 < whole.shape[axis] * len(whole.terms) <= _MAX_TERMS:
            return None
        slices = [
            self._moved(whole, lambda a, k=k: np.moveaxis(a, axis, 0)[k])
            for k in range(whole.shape[axis])
        ]
        return Linear([term for part in slices for term in part.terms], slices[0].shape)

    @staticmethod
    def _moved(linear: Linear, move: Callable[..., np.ndarray]) -> Linear:
        def moved(array: np.ndarray) -> np.ndarray:
            return move(np.broadcast_to(array, linear.shape)) if array.ndim else array

        terms = [Term(key, moved(index), moved(weight)) for key, index, weight in linear.terms]
        return Linear(terms, np.shape(move(np.broadcast_to(_ZERO, linear.shape))))


def _scaled(term: Term, factor: Any) -> Term:
    """With no copy of the data where that can be avoided."""
    if np.ndim(factor) == 0 and factor == 1:
        return term
    weight = factor if term.weight is _ONE else np.multiply(term.weight, factor, dtype=np.float64)
    return term._replace(weight=np.asarray(weight))
