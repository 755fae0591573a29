"""The one reading of a model, from which its predictors, its effects and their design are taken.

Lowering leaves no instruction that only moves entries. So "these entries are multiplied by those"
is one fact, whether the graph has `repeat`, an index, a transpose, `einsum` or named dimensions.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from pymc_dmh.base.lock import compile_lock
from pymc_dmh.base.unsupported import Unsupported, require
from pymc_dmh.kernel.effects.budget import OverBudget
from pymc_dmh.model.graphs.ops import in_float64, is_dense, is_real
from pymc_dmh.model.tape import operations as ops
from pymc_dmh.model.tape.instructions import Instruction, Segments
from pymc_dmh.model.tape.names import FIRST, Names, compact, is_run, values_of
from pymc_dmh.model.tape.pruning import numbered
from pymc_dmh.model.tape.rules.rule import Computed, Value, names_of, shape_of
from pymc_dmh.model.tape.sketch import Owners, Sketch
from pymc_dmh.model.tape.values import Given, Sketching, Values

# How entries depend on some inputs.
CONSTANT, LINEAR, CURVED = range(3)
_ADDING = (ops.ADD, ops.SUBTRACT, ops.SUM, ops.RUNNING_SUM, ops.FLOAT32)
# `Evaluation` knows these, and the entrywise operations.
_READABLE = (ops.SUM, ops.RUNNING_SUM, ops.PRODUCT, ops.CHECK, ops.OPAQUE)


@dataclass(slots=True)
class _Unshaped(Computed):
    """A tensor whose shape is not known. Its one name stands for all of its entries."""


class _Reader(Sketching):
    """What no rule can put into plain arithmetic becomes one opaque instruction."""

    def __init__(self, at_point: Values, most_entries: float) -> None:
        super().__init__({}, most_entries)
        self._at_point, self._depth = at_point, 0
        self.values = self._values
        for variable, value in at_point.given.items():
            self.draft.make_room_for(np.size(value))
            names = self.draft.opaque(variable, [], np.shape(value))
            self.values[variable] = Computed(names) if names.size else value

    def _data(self, variable: Variable) -> Value:
        return None if isinstance(variable.type, RandomType) else super()._data(variable)

    def _shape(self, node: Apply) -> Value:
        if None in node.inputs[0].type.shape:
            given = self.value_of(node.inputs[0])
            if isinstance(given, _Unshaped):
                return self._opaque(node.outputs[0], [given], node.outputs[0].type.shape)
        return super()._shape(node)

    def lowered(self, node: Apply, inputs: list[Value]) -> list[Value]:
        if self._depth:
            return super().lowered(node, inputs)
        written, shapes = len(self.draft.instructions), None
        is_random = any(isinstance(variable.type, RandomType) for variable in node.inputs)
        if not (is_random or any(isinstance(value, _Unshaped) for value in inputs)):
            self._depth += 1
            try:
                results = super().lowered(node, inputs)
                if all(map(_is_readable, self.draft.instructions[written:])):
                    return results
                shapes = list(map(shape_of, results))
            except OverBudget:
                raise
            except Exception:
                # If the fault is the model's, its own graph will say so.
                pass
            finally:
                self._depth -= 1
        shapes = shapes or [self._guessed_shape(node, inputs, v) for v in node.outputs]
        return [
            self._opaque(v, inputs, shape) for v, shape in zip(node.outputs, shapes, strict=True)
        ]

    def _guessed_shape(self, node: Apply, inputs: list[Value], output: Variable) -> tuple:
        """It has None in it if it is not declared, and could depend on a variable's value."""
        shape = getattr(output.type, "shape", (None,))
        pairs = zip(node.inputs, inputs, strict=True)
        may_vary = type(node.op).__name__ in ("ARange", "Nonzero", "Unique") or any(
            isinstance(value, _Unshaped) or (isinstance(value, Computed) and not is_real(variable))
            for variable, value in pairs
        )
        try:
            return shape if None not in shape or may_vary else np.shape(self._at_point[output])
        except Unsupported:
            return shape

    def _opaque(self, variable: Variable, inputs: list[Value], shape: tuple) -> Value:
        if isinstance(variable.type, RandomType):
            return None
        operands = [value.names for value in inputs if isinstance(value, Computed)]
        if None in shape or not 0 < math.prod(shape) <= self.draft.most_names:
            return _Unshaped(self.draft.opaque(variable, operands, ()))
        return Computed(self.draft.opaque(variable, operands, shape))


def _is_readable(instruction: Instruction) -> bool:
    return instruction.operation.in_numpy is not None or instruction.operation in _READABLE


class Held(NamedTuple):
    """Where some entries are in a variable of the graph."""

    variable: Variable
    # In the flattened variable, with −1 for each entry that is a number.
    places: np.ndarray


class Reading:
    """A graph as a `Sketch`, under today's data and for inputs with the shapes in `values`.

    The `outputs` are lowered at once, and any other variable when it is first asked for.
    """

    def __init__(
        self, values: Values, outputs: Iterable[Variable] = (), most_entries: float = math.inf
    ) -> None:
        self.values, self._reader = values, _Reader(values, most_entries)
        self.sketch: Sketch = self._reader.draft
        # The variables that hold each instruction's results, and how many have been looked at.
        self._holders: dict[int, list[Variable]] = {}
        self._indexed = 0
        for output in outputs:
            self._value(output)

    def _value(self, variable: Variable) -> Value:
        with np.errstate(all="ignore"):
            return self._reader.value_of(variable)

    def names(self, variable: Variable) -> Names:
        """Raises `Unsupported` if the variable's shape is not known."""
        require(not isinstance(value := self._value(variable), _Unshaped))
        return np.asarray(names_of(value))

    def owners(self, variable: Variable) -> Owners:
        value = self._value(variable)
        return self.sketch.owners(value.names) if isinstance(value, Computed) else ()

    def degrees(self, inputs: Collection[Variable]) -> list[int]:
        """Whether each instruction so far is constant, linear or curved in `inputs`."""
        found: list[int] = []
        for k, (instruction, reads) in enumerate(
            zip(self.sketch.instructions, self.sketch.reads, strict=True)
        ):
            own = [max((found[j] for j in owners), default=CONSTANT) for owners in reads]
            is_input = self.sketch.variables.get(k) in inputs
            found.append(LINEAR if is_input else _degree(instruction.operation, own))
        return found

    def operands_at(self, owner: int, names: Names) -> list[Names]:
        """The operands of an entrywise instruction, for those of its results that `names` has."""
        instruction, names = self.sketch.instructions[owner], compact(names)
        shape, found = instruction.results.shape, []
        is_whole = names.size == instruction.results.size and is_run(names.ravel())
        for operand in instruction.operands:
            if operand.size == 1:
                found.append(operand.reshape((1,) * names.ndim))
            elif is_whole:
                found.append(np.broadcast_to(operand, shape).reshape(names.shape))
            else:
                places = np.unravel_index(names - self.sketch.firsts[owner], shape)
                found.append(np.broadcast_to(operand, shape)[places])
        return found

    def entries_behind(self, outputs: Iterable[Variable], variable: Variable) -> np.ndarray:
        """Marks the entries of `variable` that `outputs` may depend on."""
        values, own = list(map(self._value, outputs)), self.names(variable)
        # The last place takes the marks of all numbers.
        is_needed = np.zeros(self.sketch.count + 1, dtype=bool)
        for value in values:
            is_needed[numbered(value.names) if isinstance(value, Computed) else -1] = True
        for operation, operands, results, _ in reversed(self.sketch.instructions):
            marks = is_needed[results - FIRST]
            for operand in operands if marks.any() else ():
                is_entrywise = operation.in_numpy is not None
                read = np.broadcast_to(operand, marks.shape)[marks] if is_entrywise else operand
                is_needed[numbered(compact(read))] = True
        return is_needed[own - FIRST]

    def holders(self, owner: int) -> list[Variable]:
        """The variables of the graph with any of an instruction's results among their entries."""
        values = self._reader.values
        for variable in list(values)[self._indexed :] if self._indexed < len(values) else ():
            is_tensor = is_dense(variable) or hasattr(variable.type, "dims")
            if is_tensor and not isinstance(values[variable], _Unshaped):
                for k in self.owners(variable):
                    self._holders.setdefault(k, []).append(variable)
        self._indexed = len(values)
        return self._holders.get(owner, [])

    def locate(self, names: Names) -> Held:
        """Find the smallest variable that has all the computed entries, or raise `Unsupported`."""
        owners, is_computed = self.sketch.owners(names), names >= FIRST
        for variable in sorted(self.holders(owners[-1]), key=lambda v: self.names(v).size):
            own = self.names(variable).ravel()
            if own[0] >= FIRST and is_run(own):
                places = np.clip(np.where(is_computed, names, FIRST) - own[0], 0, own.size - 1)
            else:
                order = np.argsort(own, kind="stable")
                places = order[np.minimum(np.searchsorted(own, names, sorter=order), own.size - 1)]
            if ((own[places] == names) | ~is_computed).all():
                return Held(variable, np.where(is_computed, places, -1))
        raise Unsupported

    def expression(self, names: Names) -> TensorVariable:
        """A graph of these entries, which follows the variables that they are found in."""
        if not self.sketch.owners(names):
            return pt.constant(values_of(names).copy())
        variable, places = self.locate(names)
        flat, size = in_float64(getattr(variable, "values", variable)).ravel(), places.size
        if size == self.names(variable).size and places.item(0) == 0 and is_run(places.ravel()):
            return flat.reshape(names.shape)
        if None in variable.type.shape:
            # Other data may leave these places wrong, which costs speed, but never out of range.
            picked = pt.concatenate([flat, [1.0]])[pt.minimum(places, flat.size)]
        else:
            picked = flat[places if places.ndim else places.item()]
        if places.min() < 0:
            picked = pt.where(places < 0, np.nan_to_num(values_of(names)), picked)
        return pt.specify_shape(picked, names.shape) if names.ndim else picked


def _degree(operation: ops.Operation, operands: Sequence[int]) -> int:
    if operation is ops.MULTIPLY or operation is ops.PRODUCT:
        return min(sum(operands), CURVED)
    # A divisor or a condition must be constant.
    fixed = {ops.DIVIDE: operands[1:], ops.SELECT: operands[:1]}.get(operation, operands)
    return CURVED if operation not in _ADDING and any(fixed) else max(operands, default=CONSTANT)


class Evaluation:
    """The numbers that a sketch's names stand for at one point, each computed when first needed."""

    def __init__(self, sketch: Sketch, point: Given) -> None:
        self._sketch, self._graph = sketch, Values(point)
        self._numbers, self._known = np.empty(sketch.count), set[int]()

    def __call__(self, names: Names) -> np.ndarray:
        """Raises `Unsupported` for what depends on a loop or on a user's Op."""
        self._compute(self._sketch.owners(names))
        return np.broadcast_to(self._read(names), np.shape(names))

    def _read(self, names: Names) -> np.ndarray:
        names = compact(np.asarray(names))
        if (is_computed := names >= FIRST).all():
            return self._numbers[names - FIRST]
        found = values_of(names)
        if is_computed.any():
            (found := found.copy())[is_computed] = self._numbers[names[is_computed] - FIRST]
        return found

    def _compute(self, wanted: Iterable[int]) -> None:
        sketch, missing, stack = self._sketch, set(), list(wanted)
        while stack:
            if (k := stack.pop()) not in self._known and k not in missing:
                missing.add(k)
                stack += () if k in sketch.variables else sum(sketch.reads[k], ())
        for k in sorted(missing):
            start, results = sketch.firsts[k] - FIRST, sketch.instructions[k].results
            with np.errstate(all="ignore"):
                self._numbers[start : start + results.size] = np.ravel(self._result(k))
            self._known.add(k)

    def _result(self, k: int) -> np.ndarray:
        if k in self._sketch.variables:
            with compile_lock:
                found = self._graph[self._sketch.variables[k]]
            require(np.size(found) == self._sketch.instructions[k].results.size)
            return found
        operation, operands, _, detail = self._sketch.instructions[k]
        values = list(map(self._read, operands))
        if operation.in_numpy is not None:
            return operation.in_numpy(*values)
        first, *rest = map(np.broadcast_to, values, (operand.shape for operand in operands))
        if isinstance(detail, Segments):
            return np.add.reduceat(first * detail.weights, detail.bounds[:-1])
        return first @ rest[0] if operation is ops.PRODUCT else first.cumsum(axis=-1)
