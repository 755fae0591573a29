"""A likelihood of any family whose rows are independent, run as a loop that is compiled for it."""

import math

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_dmh.base import prices
from pymc_dmh.base.unsupported import Unsupported, require
from pymc_dmh.kernel.glm.rows import Rows, distinct_predictors, merged
from pymc_dmh.kernel.glm.sweep import Formula, Stratum
from pymc_dmh.model.glm.predictor import Laid, Term, laid_out, terms_of
from pymc_dmh.model.glm.row import Row, summands_of
from pymc_dmh.model.glm.row_loop import RowFunction, RowTape, compiled
from pymc_dmh.model.glm.shapes import Shapes
from pymc_dmh.model.graphs.ops import without_dims
from pymc_dmh.model.tape.draft import MAX_ROWS
from pymc_dmh.model.tape.names import Uncovered, is_uniform
from pymc_dmh.model.tape.reading import Reading

# Fewer rows cannot repay even the reading of their graph.
LEAST_ROWS = 1000
_MAX_STRATA, _MAX_PREDICTORS = 12, 64


class AnyFamily:
    """Reads any `term` of logp from PyMC's own graph."""

    name = "compiled rows"

    def __init__(self, term: TensorVariable, check_bounds: bool) -> None:
        self._term, self._check_bounds = summands_of(without_dims([term])[0]), check_bounds

    def lay_out(self, reading: Reading) -> Laid:
        """Raises `Unsupported` unless the term has rows, and enough of them to repay a loop."""
        try:
            with np.errstate(all="ignore"):
                return self._laid_out(reading)
        except (Uncovered, ValueError, IndexError) as error:
            # If the fault is the model's, its own graph will say so.
            raise Unsupported from error

    def _laid_out(self, reading: Reading) -> Laid:
        variables = list[Variable](reading.values.given)
        shapes = Shapes(self._term, reading, variables)
        require(self._term in shapes.varying and math.prod(shapes[self._term]) >= LEAST_ROWS)
        row = Row(self._term, shapes, self._check_bounds)
        function, count = RowFunction(row, reading, variables), math.prod(row.axes.shape)
        predictors: list[list[Term]] = []
        for variable, axes in row.predictors.values():
            require(len(predictors) < _MAX_PREDICTORS)
            entries = np.arange((names := reading.names(variable)).size).reshape(names.shape)
            predictors += [terms_of(reading, variable, c) for c in row.axes.columns(entries, axes)]
        require(all(np.isfinite(term.weight).all() for terms in predictors for term in terms))
        numbers = [column for columns in row.data.values() for column in columns]
        numbers.append(np.broadcast_to(1.0, count))
        coefficients, rows = laid_out(predictors, numbers, function.scalar_count, reading)
        rows = merged(rows, "equal")
        strata = _strata(rows, function.decides)
        tapes = [function.tape(_uniform_among(rows, members)) for members in strata]
        work = _work_if_it_pays(rows, strata, tapes, is_needed=count > MAX_ROWS)
        loops = list(map(compiled, tapes))
        parts = zip(loops, strata, tapes, strict=True)
        own = [Stratum(loop.address, members, list(tape.data)) for loop, members, tape in parts]
        formula = Formula(own, function.scalar_count, work, len(row.checks), kept=loops)
        return Laid(function.scalars, coefficients, formula, rows)


def _strata(rows: Rows, decides: list[bool]) -> list[np.ndarray]:
    """Sets of rows that take the same branches, such as the censored ones or a category's."""
    codes = np.zeros(rows.size, dtype=np.int64)
    for column in (column for column, does in zip(rows.numbers, decides, strict=False) if does):
        finer = 2 * codes + (column != 0)
        if np.count_nonzero(is_taken := np.bincount(finer) > 0) <= _MAX_STRATA:
            codes = (is_taken.cumsum() - 1)[finer]
    return [np.flatnonzero(codes == code) for code in range(codes.max() + 1)]


def _uniform_among(rows: Rows, members: np.ndarray) -> dict[int, float]:
    columns = (column[members] for column in rows.numbers)
    return {k: float(column[0]) for k, column in enumerate(columns) if is_uniform(column)}


def _work_if_it_pays(
    rows: Rows, strata: list[np.ndarray], tapes: list[RowTape], is_needed: bool
) -> float:
    """Nanoseconds for a row in the loops. Raises `Unsupported` if the tape is about as good."""
    shares = [members.size / rows.size for members in strata]
    fused = np.dot(shares, [sum(step.work for step in tape.steps) for tape in tapes])
    on_tape = np.dot(shares, [sum(step.work_on_tape for step in tape.steps) for tape in tapes])
    # The tape computes each function of the predictors once for each distinct value of them.
    distinct = distinct_predictors(rows) if rows.predictors else rows.size
    repeated = (rows.size - distinct) * min(on_tape, prices.REPEATED_ROW)
    saving = distinct * on_tape + repeated - rows.size * fused
    cost = prices.READING_A_ROW + prices.COMPILING_A_STEP * sum(len(tape.steps) for tape in tapes)
    require(is_needed or saving > cost)
    return float(fused)
