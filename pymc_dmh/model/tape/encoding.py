"""Turns a draft into the machine's lines, with every place resolved once."""

from collections import defaultdict
from collections.abc import Hashable
from itertools import pairwise

import numpy as np

from pymc_dmh.base import prices
from pymc_dmh.kernel.addresses import address_of
from pymc_dmh.kernel.tape import checks
from pymc_dmh.kernel.tape.codes import ROUTINE_ARGUMENTS, Code
from pymc_dmh.kernel.tape.foreign import routine_address
from pymc_dmh.kernel.tape.machine import run_tape
from pymc_dmh.model.tape.draft import Draft
from pymc_dmh.model.tape.fusing import fused_if_it_pays
from pymc_dmh.model.tape.instructions import (
    USUAL_PASSES,
    Instruction,
    Loop,
    Operand,
    Recurrence,
    Result,
    Routine,
    Segments,
)
from pymc_dmh.model.tape.names import FIRST, ZERO, Names, compact, is_uniform, key_of
from pymc_dmh.model.tape.operations import CHECK, LOAD, RUNNING_SUM, SCATTER, SWEEP, TAKE
from pymc_dmh.model.tape.program import Argument, Line, Outputs, Program, location_of
from pymc_dmh.model.tape.pruning import numbered, pruned, read_by
from pymc_dmh.model.tape.work_area import WorkArea

_WITH_SCALAR = {
    Code.ADD: Code.SHIFT,
    Code.MULTIPLY: Code.SCALE,
    Code.MULTIPLY_SLOPES: Code.SCALE_SLOPES,
}
# A few long sums are faster one by one, in vector code.
_FEW_SUMS, _LONG_SUM = 32, 32
# Below this many entries, the C library's exp and log are faster than a vector of ours.
_LEAST_VECTOR = 4


def encoded(draft: Draft, value: Names, vector: Names) -> Program:
    """The program that returns the entry `value` and fills its output with `vector`."""
    instructions, area = pruned(draft, [value, vector]), WorkArea(draft.x.size, draft.count)
    finished, used_up = _last_uses(instructions, [value, vector], draft.count)
    encoder, starts = _Encoder(area), []
    for k, instruction in enumerate(instructions):
        starts.append(encoder.encode(instruction))
        for earlier in finished[k]:
            area.release(starts[earlier], instructions[earlier].results.size)
        for key in used_up[k]:
            area.forget(key)
    outputs = Outputs(encoder.in_work_area(value), encoder.in_work_area(vector), vector.size)
    return Program(area.lines, draft.x.size, outputs, area.size, area.work, encoder.kept)


def _last_uses(
    instructions: list[Instruction], outputs: list[Names], count: int
) -> tuple[dict[int, list[int]], dict[int, list[Hashable]]]:
    """The earlier instructions and the keys of the operands that each is the last to read."""
    last_reader, by_key = np.zeros(count + 1, dtype=np.int64), {}
    for k, read in enumerate([*map(read_by, instructions), outputs]):
        for names in read:
            last_reader[numbered(names)] = k
            if names.size > 1:
                by_key[key_of(names)] = k
    finished, used_up = defaultdict(list), defaultdict(list)
    for k, instruction in enumerate(instructions):
        if instruction.results.size > 1:
            finished[last_reader[instruction.results - FIRST].max().item()].append(k)
    for key, k in by_key.items():
        used_up[k].append(key)
    return finished, used_up


class _Encoder:
    def __init__(self, area: WorkArea) -> None:
        self._area = area
        # What lines point to, other than through their arguments.
        self.kept: list[object] = []

    def in_work_area(self, names: Names) -> int:
        found = self._area.operand(names) if names.size else 0
        if not isinstance(found, np.ndarray):
            return found
        self._area.assemble(names.ravel(), start := self._area.take(names.size))
        return start

    def encode(self, instruction: Instruction) -> int:
        """Write its lines, and return the place of its first result."""
        area, results, detail = self._area, instruction.results, instruction.detail
        out = area.take(results.size)
        if isinstance(detail, Segments):
            self._sums(instruction.operands[0], detail, out)
        elif isinstance(detail, Routine):
            self._routine(instruction, detail, out)
        elif isinstance(detail, Recurrence):
            self._scan(instruction.operands[0].ravel(), detail, out)
        elif isinstance(detail, Loop):
            self._loop(instruction.operands[0], detail, out)
            results = results.T
        else:
            line = self._line(instruction, out)
            area.write(line, instruction.operation.work * line.size)
        area.places[results.ravel() - FIRST] = np.arange(out, out + results.size)
        return out

    def _line(self, instruction: Instruction, out: int) -> Line:
        operation, operands, detail = (
            instruction.operation,
            instruction.operands,
            instruction.detail,
        )
        (size, width), code, last = instruction.results.shape, operation.code, 0
        more: list[Argument] = []
        if code in _WITH_SCALAR and size > 1:
            for scalar, other in (operands, operands[::-1]):
                if is_uniform(scalar):
                    code, operands = _WITH_SCALAR[operation.code], (scalar[:1], other)
        elif operation.address_of and (code == Code.FUNCTION or size < _LEAST_VECTOR):
            code, last = Code.FUNCTION, operation.address_of(operation.name)
        elif operation is RUNNING_SUM:
            last = width
        elif operation is TAKE:
            operands, last = (*operands, np.asarray(detail)), np.size(np.asarray(detail))
        elif operation is SCATTER:
            size, last = operands[0].size, width
            self._area.assemble(np.full(width, ZERO), out)
        elif operation is CHECK:
            last = checks.number_of(str(detail))
        elif operation is LOAD or operation is SWEEP:
            size, more = width - (operation is SWEEP), [np.asarray(detail)]
        arguments = (*map(self._area.operand, operands), *more)
        return Line(operation.name, code, size, out, arguments, last)

    def _sums(self, terms: Names, segments: Segments, out: int) -> None:
        area, bounds, weights = self._area, segments.bounds, segments.weights
        count = bounds.size - 1
        if count <= _FEW_SUMS and terms.size >= _LONG_SUM * count:
            start = self.in_work_area(terms)
            for row, (first, end) in enumerate(pairwise(bounds.tolist())):
                line = Line("total", Code.TOTAL, end - first, out + row, (start + first,))
                if (weights[first:end] != 1).any():
                    arguments = start + first, weights[first:end].copy()
                    line = line._replace(name="dot", code=Code.DOT, arguments=arguments)
                area.write(line, prices.TOTAL_TERM * line.size)
            return
        places = area.places[terms - FIRST].astype(np.uint32)
        line = Line("sum", Code.SEGMENTS, count, out, (bounds.astype(np.uint32), places, weights))
        area.write(line, prices.SUM_TERM * terms.size + prices.SUM_ROW * count)

    def _routine(self, instruction: Instruction, routine: Routine, out: int) -> None:
        (rows, width), operands = instruction.results.shape, instruction.operands
        if routine.in_place:
            self._area.assemble(operands[0].ravel(), out)
        given = np.zeros((2, ROUTINE_ARGUMENTS), dtype=np.int64)
        for k, argument in enumerate(routine.arguments):
            found: Argument
            if isinstance(argument, Operand):
                own = operands[argument.number]
                is_common = len(compact(own)) == 1
                found = self._area.operand(own[:1] if is_common else own)
                given[1, k] = 0 if is_common else 8 * own.shape[1]
            elif isinstance(argument, Result):
                found, given[1, k] = out + argument.place, 8 * width
            else:
                found = _by_reference(argument)
            given[0, k] = location_of(found)
            self.kept.append(found)
        arguments = given, np.array([width, routine.in_place], dtype=np.int64)
        line = Line(routine.name, Code.ROUTINE, rows, out, arguments, routine_address(routine.name))
        self._area.write(line, rows * routine.work)

    def _loop(self, state: Names, loop: Loop, out: int) -> None:
        self._area.assemble(state.T.ravel(), out)
        draft = Draft(state.size)
        self.kept.append(body := encoded(draft, *loop.one_pass(draft, len(state))))
        line = Line("repeat", Code.REPEAT, state.size, out, (body.table,), address_of(run_tape))
        self._area.write(line, USUAL_PASSES * body.work)

    def _scan(self, start: Names, recurrence: Recurrence, out: int) -> None:
        body, outputs, reads = recurrence
        self._area.assemble(start, out)
        self.kept.append(program := encoded(body, ZERO, outputs))
        address, work = address_of(run_tape), program.work + prices.TAPE_CALL
        if fused := fused_if_it_pays(body, outputs, work, len(reads), encoded):
            self.kept.append(code := fused[0])
            address, work = code.address, fused[1]
        sizes = np.array([program.table.size, reads.shape[1], outputs.size, start.size])
        arguments = program.table, reads.astype(np.uint32), sizes
        line = Line("scan", Code.SCAN, len(reads), out, arguments, address)
        self._area.write(line, len(reads) * work + prices.SUM_TERM * reads.size)


def _by_reference(value: int | float | str) -> np.ndarray:
    """A number as Fortran takes it. NumPy's addresses are even, as a location must be."""
    if isinstance(value, str):
        return np.array([ord(value)], dtype=np.uint8)
    return np.array([value], dtype=np.float64 if isinstance(value, float) else np.int32)
