"""Writes a short tape as one stretch of machine code, with a register for each of its entries."""

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pymc_dmh.base import prices
from pymc_dmh.kernel import elementary, special
from pymc_dmh.kernel.addresses import DENSITY_ARGUMENTS, address_of
from pymc_dmh.kernel.assembly import Assembly, MachineCode
from pymc_dmh.kernel.lanes import REAL, TRUTH, Lanes, where
from pymc_dmh.kernel.tape.codes import Code
from pymc_dmh.kernel.tape.machine import run_tape
from pymc_dmh.model.tape import operations as ops
from pymc_dmh.model.tape.draft import Draft
from pymc_dmh.model.tape.instructions import USUAL_PASSES, Detail, Instruction, Loop, Segments
from pymc_dmh.model.tape.names import FIRST, ZERO, Names, Uncovered, values_of
from pymc_dmh.model.tape.program import Program
from pymc_dmh.model.tape.pruning import pruned


def _times_in_slopes(a: Lanes, b: Lanes) -> Lanes:
    return where(a.equals(0) | b.equals(0), 0, a * b)


def _is_positive(x: Lanes) -> Lanes:
    return (x > 0) & (x < math.inf)


class _Form(NamedTuple):
    function: Callable[..., Lanes]
    # Nanoseconds for an entry, measured with AVX2.
    work: float = 0.05
    # Where it holds. A vector with a lane elsewhere goes to the tape.
    domain: Callable[..., Lanes] | None = None


_FORMS: dict[str | Code, _Form] = {
    Code.ADD: _Form(operator.add),
    Code.SUBTRACT: _Form(operator.sub),
    Code.MULTIPLY: _Form(operator.mul),
    Code.MULTIPLY_SLOPES: _Form(_times_in_slopes, 0.1),
    Code.DIVIDE: _Form(operator.truediv, 0.3),
    Code.DIVIDE_SLOPES: _Form(lambda a, b: where(a.equals(0), 0, a / b), 0.3),
    Code.LESS: _Form(operator.lt),
    Code.AT_MOST: _Form(operator.le),
    Code.EQUAL: _Form(lambda a, b: a.equals(b)),
    Code.MAXIMUM: _Form(lambda a, b: where((a > b) | ~a.equals(a), a, b)),
    Code.SELECT: _Form(where),
    Code.ABS: _Form(abs),
    Code.SQRT: _Form(lambda x: x.intrinsic("sqrt"), 0.5),
    Code.FLOOR: _Form(lambda x: x.intrinsic("floor")),
    Code.EXP: _Form(elementary.exp, 0.8),
    Code.LOG: _Form(elementary.log, 1.2),
    Code.LOG1P: _Form(elementary.log1p, 1.2),
    "expm1": _Form(elementary.expm1, 1.2),
    "tanh": _Form(elementary.tanh, 1.5),
    "pow": _Form(
        elementary.power,
        2,
        lambda base, power: (abs(power) < math.inf) & ~(base < 0),
    ),
    "lgamma": _Form(special.log_gamma, 3, _is_positive),
    "gamma": _Form(lambda x: elementary.exp(special.log_gamma(x)), 4, _is_positive),
    "psi": _Form(special.digamma, 2, _is_positive),
    "erf": _Form(special.erf, 2.5),
    "erfc": _Form(special.erfc, 2),
    "erfcx": _Form(special.erfcx, 2),
}
# Between truths.
_LOGIC = {Code.MULTIPLY_SLOPES: operator.and_, Code.MAXIMUM: operator.or_}
_UNFUSABLE = (ops.LOAD, ops.TAKE, ops.SCATTER, ops.CHECK, ops.SWEEP, ops.SCAN)
# LLVM takes some 0.2 ms for each.
_MAX_STEPS = 4000
# Compiling anything at all takes as long as so many steps do.
_LEAST_STEPS = 100
# An entry takes this many times as long by itself as among others in a vector.
_ALONE = 6
# `encoding.encoded`, for the steps that have no form of their own.
Encoder = Callable[[Draft, Names, Names], Program]


class Step(NamedTuple):
    """One row of an instruction."""

    operation: ops.Operation
    operands: list[Names]
    results: Names
    detail: "Detail | _Body" = None

    @property
    def form(self) -> _Form | None:
        return _FORMS.get(self.operation.code) or _FORMS.get(self.operation.name)

    @property
    def reads(self) -> list[int]:
        """The names of its computed operands."""
        return [name for own in self.operands for name in own.ravel().tolist() if name >= FIRST]

    @property
    def work_on_tape(self) -> float:
        if isinstance(self.detail, _Body):
            return USUAL_PASSES * sum(step.work_on_tape for step in self.detail.steps)
        return getattr(self.detail, "work", self.operation.work)

    @property
    def work(self) -> float:
        """Nanoseconds for each lane, once it is fused."""
        if isinstance(self.detail, _Body):
            return USUAL_PASSES * sum(step.work for step in self.detail.steps)
        if self.operation is ops.SUM:
            return _FORMS[Code.ADD].work * self.operands[0].size
        return self.form.work if self.form else self.work_on_tape + prices.LANE_CALL


class _Body(NamedTuple):
    """One pass of a `REPEAT`, and the names of its state before and after, and of its truth."""

    steps: list[Step]
    before: list[int]
    after: list[int]
    goes_on: int


def steps_of(draft: Draft, outputs: Sequence[Names]) -> list[Step]:
    """The steps that `outputs` need. Raises `Uncovered` if they cannot be fused."""
    instructions = pruned(draft, outputs)
    if sum(one.results.size for one in instructions) > _MAX_STEPS:
        raise Uncovered("it is too long to fuse")
    if any(one.operation in _UNFUSABLE for one in instructions):
        raise Uncovered("it has an index or a check that depends on a variable")
    return [step for instruction in instructions for step in _steps(instruction)]


def _steps(instruction: Instruction) -> Iterator[Step]:
    operation, operands, results = instruction[:3]
    detail: Detail | _Body = instruction.detail
    if isinstance(detail, Loop):
        goes_on, after = detail.one_pass(draft := Draft(results.shape[1]), 1)
        steps = steps_of(draft, [goes_on, after])
        detail = _Body(steps, draft.x.tolist(), after.tolist(), goes_on.item())
    for row, own in enumerate(results):
        if isinstance(detail, Segments):
            terms = slice(*detail.bounds[row : row + 2])
            yield Step(operation, [operands[0][terms]], own, detail.weights[terms])
        else:
            yield Step(operation, [np.asarray(operand[row]) for operand in operands], own, detail)


class Registers(dict[int, Lanes]):
    """The lanes of each name, while steps are written into an `Assembly`."""

    def __init__(self, assembly: Assembly, encode: Encoder) -> None:
        self._assembly, self._encode = assembly, encode

    def __missing__(self, name: int) -> Lanes:
        return self._assembly.zero.like(values_of(np.array(name)).item())

    def real(self, name: int) -> Lanes:
        lanes = self[name]
        return lanes if lanes.kind == REAL else where(lanes, 1, 0)

    def truth(self, name: int) -> Lanes:
        lanes = self[name]
        return lanes if lanes.kind == TRUTH else ~lanes.equals(0)

    def write_those_ready(self, steps: Iterable[Step]) -> list[Step]:
        """Write the steps whose operands are known by now, and return the others."""
        others = []
        for step in steps:
            if all(name in self for name in step.reads):
                self.update(zip(step.results.tolist(), self._results(step), strict=True))
            else:
                others.append(step)
        return others

    def _results(self, step: Step) -> list[Lanes]:
        if step.operation is ops.SUM:
            pairs = zip(step.operands[0].tolist(), np.asarray(step.detail).tolist(), strict=True)
            first, *rest = (self.real(name) * weight for name, weight in pairs)
            return [sum(rest, first)]
        if isinstance(step.detail, _Body):
            return self._repeated(step.detail, list(map(self.real, step.operands[0].tolist())))
        if (form := step.form) is None:
            return self._by_tape(step)
        names, code = [operand.item() for operand in step.operands], step.operation.code
        if code in _LOGIC and all(self[name].kind == TRUTH for name in names):
            return [_LOGIC[code](*map(self.__getitem__, names))]
        if code == Code.SELECT:
            return [where(self.truth(names[0]), *map(self.real, names[1:]))]
        operands = list(map(self.real, names))
        if form.domain is None:
            return [form.function(*operands)]
        assembly = self._assembly
        assembly.store(form.function(*operands), room := assembly.room(1), 0)
        with assembly.builder.if_then(assembly.in_any_lane(~form.domain(*operands)), likely=False):
            assembly.store(self._by_tape(step)[0], room, 0)
        return [assembly.load(room, 0)]

    def _repeated(self, body: _Body, state: list[Lanes]) -> list[Lanes]:
        assembly, builder = self._assembly, self._assembly.builder
        inner = Registers(assembly, self._encode)
        count, rooms = len(body.after), [assembly.room(1) for _ in body.after]
        for lanes, room in zip(state, rooms, strict=False):
            assembly.store(lanes, room, 0)
        inner.update(zip(body.before[count:], state[count:], strict=True))
        steps = inner.write_those_ready(body.steps)
        again, end = builder.append_basic_block(), builder.append_basic_block()
        builder.branch(again)
        builder.position_at_end(again)
        inner.update(zip(body.before, (assembly.load(room, 0) for room in rooms), strict=False))
        inner.write_those_ready(steps)
        for name, room in zip(body.after, rooms, strict=True):
            assembly.store(inner.real(name), room, 0)
        builder.cbranch(assembly.in_any_lane(inner.truth(body.goes_on)), again, end)
        builder.position_at_end(end)
        return [*(assembly.load(room, 0) for room in rooms), *state[count:]]

    def _by_tape(self, step: Step) -> list[Lanes]:
        """Call a tape of this one instruction, with a row for each lane."""
        width, reads = self._assembly.width, list(dict.fromkeys(step.reads))
        draft = Draft(len(reads) * width)
        lanes = dict(zip(reads, draft.x.reshape(-1, width), strict=True))
        operands = [
            np.column_stack(
                [lanes.get(name, np.full(width, name)) for name in operand.ravel().tolist()]
            ).reshape(width, *operand.shape)
            for operand in step.operands
        ]
        assert not isinstance(step.detail, _Body)
        results = draft.append(step.operation, operands, (width, step.results.size), step.detail)
        self._assembly.kept.append(program := self._encode(draft, ZERO, results.T.ravel()))
        pointer = address_of(run_tape), program.table
        return self._assembly.call(pointer, list(map(self.real, reads)), step.results.size)


def fused_if_it_pays(
    draft: Draft, outputs: Names, work: float, calls: int, encode: Encoder
) -> tuple[MachineCode, float] | None:
    """The code and the work of a draft that has so many `calls`, of that `work` on the tape."""
    try:
        steps = steps_of(draft, [outputs])
    except Uncovered:
        return None
    own_work = sum(_ALONE * step.work for step in steps)
    if calls * (work - own_work) < prices.COMPILING_A_STEP * (len(steps) + _LEAST_STEPS):
        return None
    code = Assembly(DENSITY_ARGUMENTS, 1)
    (x, _, out), registers = code.arguments, Registers(code, encode)
    registers.update((name, code.load(x.data, k)) for k, name in enumerate(draft.x.tolist()))
    registers.write_those_ready(steps)
    for k, name in enumerate(outputs.tolist()):
        code.store(registers.real(name), out.data, k)
    return code.compiled(REAL(0.0)), own_work
