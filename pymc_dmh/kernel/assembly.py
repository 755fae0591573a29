"""Compiles a function that was written in LLVM's instructions, and that Numba's code can call."""

import functools
from collections.abc import Sequence

import llvmlite.binding as llvm
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.codegen import get_host_cpu_features
from numba.core.registry import cpu_target

from pymc_dmh.kernel.addresses import DENSITY_ARGUMENTS, Pointer, built_array
from pymc_dmh.kernel.lanes import INTEGER, REAL, Lanes

_FEATURES = get_host_cpu_features()
# Two of the processor's vectors, so that work on one hides the waits of the other.
WIDEST = 16 if "+avx512f" in _FEATURES else 8 if "+avx" in _FEATURES else 4
_PLACE = ir.IntType(32)


class Assembly:
    """A function of some vectors that returns a float, while it is written in `width` lanes."""

    def __init__(self, arguments: Sequence[types.Array], width: int) -> None:
        self._context, self.width = cpu_target.target_context, width
        self._convention = self._context.call_conv
        signature = self._convention.get_function_type(types.float64, arguments)
        function = ir.Function(ir.Module(), signature, "loop")
        self.builder = builder = ir.IRBuilder(function.append_basic_block())
        given = self._convention.decode_arguments(builder, arguments, function)
        self.arguments = [
            self._context.make_array(kind)(self._context, builder, value)
            for kind, value in zip(arguments, given, strict=True)
        ]
        self._type = ir.VectorType(REAL, width)
        self.zero = Lanes(builder, ir.Constant(self._type, 0.0))
        # Whatever the code points to.
        self.kept: list[object] = []

    def room(self, count: int) -> ir.Value:
        """Reserve `count` numbers for each lane, on the stack."""
        return cgutils.alloca_once(self.builder, REAL, max(count, 1) * self.width)

    def at(self, start: ir.Value, place: ir.Value | int) -> ir.Value:
        return self.builder.gep(start, [INTEGER(place) if isinstance(place, int) else place])

    def load(self, start: ir.Value, place: ir.Value | int) -> Lanes:
        pointer = self.builder.bitcast(self.at(start, place), self._type.as_pointer())
        return self.zero.of(self.builder.load(pointer, align=8))

    def store(self, lanes: Lanes, start: ir.Value, place: ir.Value | int) -> None:
        pointer = self.builder.bitcast(self.at(start, place), self._type.as_pointer())
        self.builder.store(lanes.value, pointer, align=8)

    def spread(self, value: ir.Value) -> Lanes:
        """One number in all lanes."""
        kind = ir.VectorType(value.type, self.width)
        first = self.builder.insert_element(ir.Constant(kind, ir.Undefined), value, _PLACE(0))
        places = ir.Constant(ir.VectorType(_PLACE, self.width), None)
        return self.zero.of(self.builder.shuffle_vector(first, first, places))

    def numbered(self) -> Lanes:
        """The number of each lane."""
        return self.zero.of(ir.Constant(ir.VectorType(INTEGER, self.width), [*range(self.width)]))

    def total(self, lanes: Lanes) -> ir.Value:
        """The sum over the lanes, by halves."""
        while (count := lanes.value.type.count // 2) > 0:
            low, high = (
                ir.Constant(ir.VectorType(_PLACE, count), [*range(first, first + count)])
                for first in (0, count)
            )
            shuffle = functools.partial(self.builder.shuffle_vector, lanes.value, lanes.value)
            lanes = lanes.of(shuffle(low)) + lanes.of(shuffle(high))
        return self.builder.extract_element(lanes.value, _PLACE(0))

    def in_any_lane(self, truths: Lanes) -> ir.Value:
        bits = self.builder.bitcast(truths.value, ir.IntType(self.width))
        return self.builder.icmp_unsigned("!=", bits, bits.type(0))

    def call(self, pointer: Pointer, given: Sequence[Lanes], count: int) -> list[Lanes]:
        """The `count` results of a function with a density's signature, on all lanes at once."""
        builder, (address, table) = self.builder, pointer
        x, out = self.room(len(given)), self.room(count)
        for k, lanes in enumerate(given):
            self.store(lanes, x, k * self.width)
        first, last = (builder.ptrtoint(array, INTEGER) for array in (x, out))
        starts = first, INTEGER(table.ctypes.data), last
        sizes = len(given) * self.width, table.size, count * self.width
        arrays = [
            built_array(self._context, builder, kind, start, [INTEGER(size)])
            for kind, start, size in zip(DENSITY_ARGUMENTS, starts, sizes, strict=True)
        ]
        signature = self._convention.get_function_type(types.float64, DENSITY_ARGUMENTS)
        function = builder.inttoptr(INTEGER(address), signature.as_pointer())
        status, _ = self._convention.call_function(
            builder, function, types.float64, DENSITY_ARGUMENTS, arrays
        )
        with cgutils.if_unlikely(builder, status.is_error):
            self._convention.return_status_propagate(builder, status)
        return [self.load(out, k * self.width) for k in range(count)]

    def compiled(self, result: ir.Value) -> "MachineCode":
        """Finish the function, which returns `result`."""
        self._convention.return_value(self.builder, result)
        return MachineCode(_engine(str(self.builder.module)), self.kept)


class MachineCode:
    """A compiled function, whose `address` holds while this is alive."""

    def __init__(self, engine: llvm.ExecutionEngine, kept: list[object]) -> None:
        self._kept, self.address = (engine, kept), engine.get_function_address("loop")


# New data seldom change a loop.
@functools.lru_cache(64)
def _engine(source: str) -> llvm.ExecutionEngine:
    """The instructions are already those that we want, so LLVM only turns them into the CPU's."""
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        llvm.get_host_cpu_name(), _FEATURES, jit=True
    )
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(source), machine)
    engine.finalize_object()
    return engine
