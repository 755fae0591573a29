"""Takes a linear predictor apart into data and coefficients.

Whatever is not linear in the parameters, given the data, is a coefficient, which the rest of the
graph computes and differentiates. At worst the whole predictor is one, with an entry for each row.
"""

from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_dmh.base.unsupported import Unsupported, require
from pymc_dmh.kernel.glm.rows import Rows
from pymc_dmh.kernel.glm.sweep import OFFSET, Formula
from pymc_dmh.model.tape import operations as ops
from pymc_dmh.model.tape.names import FIRST, Names, compact, is_run, is_uniform, values_of
from pymc_dmh.model.tape.reading import Reading

# More terms are no list of predictors, but a sum over rows or a recurrence written out.
_MAX_TERMS = 5000
# Past this many indexed terms a row, a product of matrices is likely to be faster.
_MAX_GATHERS = 32
# A gathered term costs about as much as this many columns. A sum that many rows share is opened
# only if it then costs less than two gathers, which lets equal rows merge.
_GATHER = 4
_ONE = np.ones(1)


class Coefficients(NamedTuple):
    """A variable of the graph, times some single entries of others."""

    variable: Variable
    # Each variable, and the place of the entry in it.
    scalars: tuple[tuple[Variable, int], ...] = ()


class Term(NamedTuple):
    """weight · coefficients[places], or with no coefficients the weight alone.

    Each array has an entry for each row, or one for all.
    """

    coefficients: Coefficients | None
    places: np.ndarray
    weight: np.ndarray

    def at(self, rows: np.ndarray) -> "Term":
        places, weight = (a if a.size == 1 else a[rows] for a in (self.places, self.weight))
        return Term(self.coefficients, places, weight)


class _Summand(NamedTuple):
    """weight · names · the product of `scalars`, which may be taken apart further."""

    names: Names
    weight: np.ndarray = _ONE
    scalars: tuple[Names, ...] = ()


class Laid(NamedTuple):
    """A likelihood under today's data. Its sweep takes the `scalars`, and then the coefficients."""

    scalars: list[TensorVariable]
    # With the size of each.
    coefficients: dict[Coefficients, int]
    formula: Formula
    rows: Rows


def terms_of(reading: Reading, predictor: Variable, entries: np.ndarray) -> list[Term]:
    """The terms whose sum is `predictor`, flattened and taken at `entries`."""
    names = reading.names(predictor).ravel()
    try:
        # Its terms would pass an `Assert` by.
        require(all(one.operation is not ops.CHECK for one in reading.sketch.instructions))
        is_whole = entries.size == names.size and is_run(entries)
        terms = list(_Expansion(reading).terms(names if is_whole else names[entries]))
        require(sum(term.places.size > 1 for term in terms) <= _MAX_GATHERS)
    except Unsupported:
        return [Term(Coefficients(predictor), entries, _ONE)]
    return terms


def laid_out(
    predictors: list[list[Term]], numbers: list[np.ndarray], scalars: int, reading: Reading
) -> tuple[dict[Coefficients, int], Rows]:
    """A term with one coefficient for all rows is a column, and any other is gathered."""
    found = (term.coefficients for terms in predictors for term in terms if term.coefficients)
    sizes = {own: reading.names(own.variable).size for own in found}
    starts = dict(zip(sizes, accumulate(sizes.values(), initial=scalars), strict=False))
    rows, shape = Rows(len(predictors), [], [], [], [], [], [], numbers), numbers[-1].shape
    for owner, terms in enumerate(predictors):
        for own, places, weight in terms:
            if own is None or places.size == 1:
                rows.columns.append(flat(weight, shape))
                rows.positions.append(starts[own] + places.item() if own else OFFSET)
                rows.column_owners.append(owner)
            else:
                rows.indices.append(places + starts[own])
                rows.weights.append(flat(weight, shape))
                rows.index_owners.append(owner)
    return sizes, rows


def flat(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The array broadcast and flattened, as a view where there can be one."""
    return np.broadcast_to(array, shape).reshape(-1)


class _Expansion:
    def __init__(self, reading: Reading) -> None:
        self._reading, self._sketch = reading, reading.sketch
        # Whether each instruction is linear in entries that a variable holds, or that open in turn.
        self._can_open: list[bool] = []
        # And the cost of its terms if it is opened, in columns.
        self._costs: list[float] = []
        for k, reads in enumerate(self._sketch.reads):
            reached = (reading.holders(j) or self._can_open[j] for j in sum(reads, ()))
            self._can_open.append(self._is_linear(k) and all(reached))
            self._costs.append(self._cost(k) if self._can_open[k] else _GATHER)

    def _cost(self, k: int) -> float:
        operation, operands, _, _ = self._sketch.instructions[k]
        costs = [
            1 if not owners or operand.size == 1 else max(self._costs[j] for j in owners)
            for operand, owners in zip(operands, self._sketch.reads[k], strict=True)
        ]
        if operation is ops.PRODUCT:
            is_vector = any(
                o.size == len(operands[1])
                for o, r in zip(operands, self._sketch.reads[k], strict=True)
                if r
            )
            return len(operands[1]) * (1 if is_vector else max(costs))
        return sum(costs) if operation in (ops.ADD, ops.SUBTRACT) else max(costs)

    def _is_linear(self, k: int) -> bool:
        operation, operands, _, _ = self._sketch.instructions[k]
        is_data = [not owners for owners in self._sketch.reads[k]]
        if operation is ops.PRODUCT:
            return any(is_data) and operands[1].shape[0] <= _MAX_TERMS
        if operation is ops.MULTIPLY:
            return any(is_data) or any(operand.size == 1 for operand in operands)
        return operation in (ops.ADD, ops.SUBTRACT) or (operation is ops.DIVIDE and is_data[1])

    def terms(self, rows: Names) -> Iterator[Term]:
        stack, left = [_Summand(rows)], 3 * _MAX_TERMS
        while stack:
            require((left := left - 1) > 0)
            summand = stack.pop()
            names = compact(summand.names)
            if names.size > 1 and is_uniform(names):
                names = names[:1]
            summand, owners = summand._replace(names=names), self._sketch.owners(names)
            if len(owners) == 1 and self._opens(owners[0], names):
                stack += self._opened(owners[0], summand)[::-1]
            else:
                yield from self._as_terms(summand)

    def _opens(self, k: int, names: Names) -> bool:
        # What the rows share, as a group's effect, is computed once and is then a coefficient.
        is_repeated = self._sketch.instructions[k].results.size < names.size
        is_shared = names.size == 1 or (is_repeated and self._costs[k] >= 2 * _GATHER)
        is_wanted = not (is_shared and self._reading.holders(k))
        if not (self._can_open[k] and is_wanted and names.min() >= FIRST):
            return False
        # BLAS is faster at a whole product of matrices, but not at one of its rows or columns.
        is_product = self._sketch.instructions[k].operation is ops.PRODUCT
        return not is_product or any(map(is_uniform, self._places_in_product(k, names)))

    def _places_in_product(self, k: int, names: Names) -> tuple[np.ndarray, np.ndarray]:
        return np.divmod(
            names - self._sketch.firsts[k], self._sketch.instructions[k].results.shape[1]
        )

    def _opened(self, k: int, summand: _Summand) -> list[_Summand]:
        operation, operands, _, _ = self._sketch.instructions[k]
        is_data = [not owners for owners in self._sketch.reads[k]]
        if operation is ops.PRODUCT:
            places = self._places_in_product(k, summand.names)
            sides = list(map(_rows_at, (operands[0], operands[1].T), places))
            data, varying = sides if is_data[0] else sides[::-1]
            return [
                _scaled(summand, *pair) for pair in zip(varying.T, values_of(data).T, strict=True)
            ]
        a, b = self._reading.operands_at(k, summand.names)
        if operation is ops.DIVIDE:
            return [_scaled(summand, a, 1 / values_of(b))]
        if operation is not ops.MULTIPLY:
            sign = _ONE if operation is ops.ADD else -_ONE
            return [_scaled(summand, a, _ONE), _scaled(summand, b, sign)]
        if any(is_data):
            data, varying = (a, b) if is_data[0] else (b, a)
            return [_scaled(summand, varying, values_of(data))]
        scalar, main = (a, b) if operands[0].size == 1 else (b, a)
        return [_Summand(main, summand.weight, (*summand.scalars, scalar))]

    def _as_terms(self, summand: _Summand) -> Iterator[Term]:
        names, weight, scalars = summand
        if (is_number := names < FIRST).any():
            values = values_of(names)
            known = _product(weight, values if is_number.all() else np.where(is_number, values, 0))
            if scalars:
                yield from self._as_terms(_Summand(scalars[0], known, scalars[1:]))
            elif known.any():
                yield Term(None, np.zeros(1, dtype=np.int64), known)
            if is_number.all():
                return
            # A switch may rule rows out with an infinite logit, which no sum of terms gives.
            require(np.isfinite(known))
            weight = weight * ~is_number
        variable, places = self._reading.locate(names)
        entries = ((one.variable, one.places.item()) for one in map(self._reading.locate, scalars))
        yield Term(Coefficients(variable, tuple(entries)), np.maximum(places, 0), weight)


def _rows_at(matrix: Names, places: np.ndarray) -> Names:
    """Those rows of the matrix, with no copy of the data where that can be avoided."""
    if is_uniform(places):
        return matrix[places[0]][None]
    return matrix if places.size == len(matrix) and is_run(places) else matrix[places]


def _scaled(summand: _Summand, names: Names, factor: np.ndarray) -> _Summand:
    return _Summand(names, _product(summand.weight, factor), summand.scalars)


def _product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The product of two weights, with no copy of the data where that can be avoided."""
    for one, other in ((first, second), (second, first)):
        if one.size == 1 and one.item() == 1:
            return compact(other)
    return compact(first) * compact(second)
