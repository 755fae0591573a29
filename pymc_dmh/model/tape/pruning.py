"""Drops the rows of instructions that no output needs, such as an uncensored row's tail."""

from collections.abc import Sequence

import numpy as np

from pymc_dmh.model.tape.draft import Draft
from pymc_dmh.model.tape.instructions import Instruction, Segments
from pymc_dmh.model.tape.names import FIRST, Names, are_numbers
from pymc_dmh.model.tape.operations import CHECK, TAKE


def pruned(draft: Draft, outputs: Sequence[Names]) -> list[Instruction]:
    """The draft's instructions, cut to the rows that `outputs` or a check depend on."""
    # The last place takes the marks of all numbers.
    is_needed = np.zeros(draft.count + 1, dtype=bool)
    for names in outputs:
        is_needed[numbered(names)] = True
    kept = []
    for instruction in reversed(draft.instructions):
        results = instruction.results
        first = results.item(0) - FIRST
        marks = is_needed[first : first + results.size]
        needed = np.count_nonzero(marks)
        if not needed and instruction.operation is not CHECK:
            continue
        if 0 < needed < results.size:
            instruction = _cut(instruction, np.asarray(marks.reshape(results.shape).any(axis=1)))
        for names in read_by(instruction):
            is_needed[numbered(names)] = True
        kept.append(instruction)
    return kept[::-1]


def numbered(names: Names) -> Names | int:
    """Computed entries as counts from 0, with −1 for a number."""
    if names.size == 1:
        return max(names.item() - FIRST, -1)
    return np.maximum(names, FIRST - 1) - FIRST


def read_by(instruction: Instruction) -> list[Names]:
    """The arrays that an instruction reads, less any that hold only numbers."""
    source = [np.asarray(instruction.detail)] if instruction.operation is TAKE else []
    return [names for names in (*instruction.operands, *source) if not are_numbers(names)]


def _cut(instruction: Instruction, rows: np.ndarray) -> Instruction:
    instruction = instruction._replace(results=instruction.results[rows])
    if not isinstance(segments := instruction.detail, Segments):
        return instruction._replace(operands=tuple(o[rows] for o in instruction.operands))
    lengths = np.diff(segments.bounds)
    terms = np.repeat(rows, lengths)
    return instruction._replace(
        operands=(instruction.operands[0][terms],),
        detail=Segments(np.append(0, np.cumsum(lengths[rows])), segments.weights[terms]),
    )
