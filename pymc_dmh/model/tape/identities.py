"""Settles the entries of an operation that need no instruction: 2 · 3, 1 · x, a switch on data."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pymc_dmh.kernel.tape.codes import Code
from pymc_dmh.model.tape.names import FIRST, UNREAD, ZERO, Names, numbers, values_of
from pymc_dmh.model.tape.operations import Operation

OPEN = UNREAD
# By code: which operand, at which value, leaves which other operand as the result.
NEUTRAL = {
    Code.ADD: ((0, 0.0, 1), (1, 0.0, 0)),
    Code.SUBTRACT: ((1, 0.0, 0),),
    Code.MULTIPLY: ((0, 1.0, 1), (1, 1.0, 0)),
    Code.MULTIPLY_SLOPES: ((0, 1.0, 1), (1, 1.0, 0)),
    Code.DIVIDE: ((1, 1.0, 0),),
    Code.DIVIDE_SLOPES: ((1, 1.0, 0),),
}
# The operands whose zero makes the result zero. In logp itself none does, since 0 · NaN is NaN.
_ABSORBING = {Code.MULTIPLY_SLOPES: (0, 1), Code.DIVIDE_SLOPES: (0,)}
# Skipping some rows takes gathers. It pays from about this share of zeros, as censoring leaves.
_WORTH_SKIPPING = 0.2


def settled_entry(operation: Operation, operands: Sequence[int]) -> int:
    """The name of the result for single entries, or `OPEN`."""
    if operation.code == Code.SELECT and operands[1] == operands[2]:
        return operands[1]
    if min(operands) >= FIRST:
        return OPEN
    values = values_of(np.array(operands))
    if max(operands) < FIRST:
        return _computed(operation, list(values[:, None])).item()
    known = values.tolist()
    if operation.code == Code.SELECT:
        return OPEN if operands[0] >= FIRST else operands[1 if known[0] else 2]
    if any(known[k] == 0 for k in _ABSORBING.get(operation.code, ())):
        return ZERO.item()
    neutral = NEUTRAL.get(operation.code, ())
    return next((operands[other] for k, value, other in neutral if known[k] == value), OPEN)


def settled(operation: Operation, operands: Sequence[Names]) -> Names | None:
    """The names of the results for vectors, with some `OPEN`. None stands for all."""
    is_known = [operand < FIRST for operand in operands]
    counts = [int(np.count_nonzero(mask)) for mask in is_known]
    if not any(counts):
        return None
    size, code = operands[0].size, operation.code
    if min(counts) == size:
        return _computed(operation, list(map(values_of, operands)))
    cases: list[tuple[NDArray[np.bool_], Names]] = []
    if code == Code.SELECT and counts[0]:
        cases.append((is_known[0], np.where(values_of(operands[0]), *operands[1:])))
    if code == Code.SELECT and (is_same := operands[1] == operands[2]).mean() >= _WORTH_SKIPPING:
        cases.append((is_same, operands[1]))
    for k in _ABSORBING.get(code, ()):
        if counts[k] and (is_zero := values_of(operands[k]) == 0).any():
            pays = counts[k] < size or is_zero.mean() >= _WORTH_SKIPPING
            cases += [(is_zero, ZERO)] * bool(pays)
    # An operand that mixes numbers with computed entries would need a gather anyway.
    is_broken = bool(cases) or any(0 < count < size for count in counts)
    for k, value, other in NEUTRAL.get(code, ()):
        if counts[k]:
            is_neutral = values_of(operands[k]) == value
            cases += [(is_neutral, operands[other])] * bool(is_broken or is_neutral.all())
    if not cases and not all(counts):
        return None
    results = np.full(size, OPEN)
    for chosen, names in cases:
        np.copyto(results, names, where=chosen)
    if all(counts):
        chosen = np.logical_and.reduce(is_known)
        results[chosen] = _computed(operation, [values_of(o[chosen]) for o in operands])
    return results


def _computed(operation: Operation, values: list[NDArray[np.float64]]) -> Names:
    assert operation.in_numpy is not None
    return numbers(operation.in_numpy(*values))
