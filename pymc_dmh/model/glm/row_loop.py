"""Compiles the logp of one row and its slopes into a loop over a block of rows."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from numba.core import cgutils
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable

from pymc_dmh.base.unsupported import Unsupported, require
from pymc_dmh.kernel.assembly import WIDEST, Assembly, MachineCode
from pymc_dmh.kernel.glm.sweep import BLOCK, ROWS_ARGUMENTS
from pymc_dmh.kernel.lanes import INTEGER, where
from pymc_dmh.model.glm.row import Row
from pymc_dmh.model.graphs.gradients import gradients_or_none
from pymc_dmh.model.graphs.ops import as_tensor, is_dense, operation
from pymc_dmh.model.graphs.stability import stabilised
from pymc_dmh.model.tape.draft import Draft
from pymc_dmh.model.tape.encoding import encoded
from pymc_dmh.model.tape.fusing import Registers, Step, steps_of
from pymc_dmh.model.tape.lowering import Lowering
from pymc_dmh.model.tape.names import Names, numbers
from pymc_dmh.model.tape.reading import Reading
from pymc_dmh.model.tape.rules.rule import names_of, value_from

# The slope of each is summed in a vector of its own.
_MAX_SCALARS = 256


class RowTape(NamedTuple):
    """The steps for one row. All else are the names of its inputs and outputs."""

    steps: list[Step]
    predictors: list[int]
    # By the number of each column of data that is read. The weight has none.
    data: dict[int, int]
    weight: int
    # With the truths of the checks after them.
    scalars: list[int]
    predictor_slopes: list[int]
    # The slopes of the scalars, the failures of the checks, and logp.
    sums: list[int]


class RowFunction:
    """A row's logp and slopes, from its own inputs and the `scalars` that all rows share."""

    def __init__(self, row: Row, reading: Reading, variables: Sequence[Variable]) -> None:
        self._row, self._weight = row, pt.dscalar()
        # With the shared parts still in it, so that a rewrite can reach into them.
        outputs = stabilised([row.logp, *row.checks.values()])
        self.scalars = _shared_by(outputs, [*row.predictors, *row.data, *row.checks], variables)
        self._shapes = {v: v.type.shape for v in (*row.predictors, *row.data, self._weight)}
        stand_ins = {}
        for scalar in self.scalars:
            own = scalar.type.clone(dtype="float64")()
            self._shapes[own], stand_ins[scalar] = reading.names(scalar).shape, own
        self.scalar_count = sum(math.prod(self._shapes[own]) for own in stand_ins.values())
        require(self.scalar_count <= _MAX_SCALARS)
        self._shapes |= dict.fromkeys(row.checks, ())
        replacements = {v: own.astype(v.type.dtype) for v, own in stand_ins.items()}
        logp, *self._failures = clone_replace(outputs, replacements)  # type: ignore[arg-type]
        self._logp, wanted = logp * self._weight, [*row.predictors, *stand_ins.values()]
        self._slopes = []
        for variable, slope in zip(wanted, gradients_or_none(self._logp, wanted), strict=True):
            if slope is None:
                raise Unsupported
            is_zero = isinstance(slope.type, DisconnectedType)
            self._slopes.append(pt.zeros(self._shapes[variable]) if is_zero else slope)
        tests = {v.owner.inputs[0] for v in ancestors([logp]) if operation(v) == "Switch"}
        # For each column of data, whether it decides between branches.
        self.decides = [
            own.type.dtype == "bool" or own in tests for own in row.data for _ in row.data[own]
        ]

    def tape(self, known: Mapping[int, float]) -> RowTape:
        """The tape of rows in which these columns of data have these values. The weight is last."""
        sizes = [math.prod(shape) for shape in self._shapes.values()]
        draft, count = Draft(sum(sizes)), sum(sizes[: len(self._row.predictors)])
        names, end = draft.x.copy(), count + len(self.decides)
        names[[count + column for column in known]] = numbers(list(known.values()))
        pieces = zip(self._shapes.items(), np.split(names, np.cumsum(sizes)), strict=False)
        lowering = Lowering(draft, {v: value_from(own.reshape(s), v) for (v, s), own in pieces})

        def entries(outputs: Sequence[Variable]) -> list[int]:
            return [n for v in outputs for n in np.ravel(names_of(lowering.value_of(v))).tolist()]

        forward = entries([*self._failures, self._logp])
        lowering.in_slopes = True
        slopes = entries(self._slopes)
        outputs: Names = np.array(slopes + forward)
        steps, inputs = steps_of(draft, [outputs]), draft.x.tolist()
        read = {*outputs.tolist(), *(name for step in steps for name in step.reads)}
        data = {k: name for k, name in enumerate(inputs[count:end]) if name in read}
        sums = slopes[count:] + forward
        return RowTape(
            steps, inputs[:count], data, inputs[end], inputs[end + 1 :], slopes[:count], sums
        )


def _shared_by(
    outputs: Sequence[Variable], inputs: Sequence[Variable], variables: Sequence[Variable]
) -> list[TensorVariable]:
    """The last results on the way to `outputs` that depend on `variables`, and on no row."""
    own, varying, found = set(inputs), set(variables), []
    for node in toposort(outputs):
        if not varying.isdisjoint(node.inputs):
            varying.update(node.outputs)
        if not own.isdisjoint(node.inputs) or not all(map(is_dense, node.outputs)):
            own.update(node.outputs)
            found += node.inputs
    shared = (v for v in dict.fromkeys([*found, *outputs]) if v in varying and v not in own)
    return list(map(as_tensor, shared))


def compiled(tape: RowTape) -> MachineCode:
    """The loop, with the arguments of `Family.rows`."""
    code = Assembly(ROWS_ARGUMENTS, WIDEST)
    builder, registers = code.builder, Registers(code, encoded)
    eta, first, second, scalars, slopes = (argument.data for argument in code.arguments)
    count = code.arguments[0].nitems
    for k, name in enumerate(tape.scalars):
        registers[name] = code.spread(builder.load(code.at(scalars, k)))
    steps = registers.write_those_ready(tape.steps)
    sums = [code.room(1) for _ in tape.sums]
    for room in sums:
        code.store(code.zero, room, 0)

    # The last vector may reach past the rows, but not past the block.
    with cgutils.for_range_slice(builder, INTEGER(0), count, INTEGER(WIDEST)) as (row, _):
        for start, names in ((eta, tape.predictors), (first, tape.data.values())):
            for k, name in enumerate(names):
                registers[name] = code.load(code.at(start, k * BLOCK), row)
        registers[tape.weight] = code.load(second, row)
        registers.write_those_ready(steps)
        for k, name in enumerate(tape.predictor_slopes):
            code.store(registers.real(name), code.at(eta, k * BLOCK), row)
        is_row = code.numbered() < code.spread(builder.sub(count, row))
        for room, name in zip(sums, tape.sums, strict=True):
            code.store(code.load(room, 0) + where(is_row, registers.real(name), 0), room, 0)

    *totals, logp = (code.total(code.load(room, 0)) for room in sums)
    for k, total in enumerate(totals):
        builder.store(builder.fadd(builder.load(code.at(slopes, k)), total), code.at(slopes, k))
    return code.compiled(logp)
