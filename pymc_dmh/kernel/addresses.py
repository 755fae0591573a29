"""Calls and arrays by address, so that one compiled function serves every model.

Nothing here checks anything. Whoever builds a table checks the sizes and keeps the arrays alive.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic, overload

from pymc_dmh.base.jit import jitable, releasing_gil

VECTOR = types.float64[::1]
# value = function(x, table, out), which fills `out`. `table` locates the function's data.
DENSITY_ARGUMENTS = (VECTOR, types.int64[::1], VECTOR)
Pointer = tuple[int, np.ndarray]


def address_of(function: Any, arguments: tuple[Any, ...] = DENSITY_ARGUMENTS) -> int:
    """Compile `function` for `arguments`, or load it, and say where `call_address` finds it."""
    if arguments not in function.overloads:
        function.compile(arguments)
    compiled = function.overloads[arguments]
    if compiled.signature.return_type != types.float64:
        raise TypeError(f"{function.__name__} must return a float64 to be called by address.")
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def table_of(numbers: Sequence[int], arrays: Sequence[np.ndarray]) -> np.ndarray:
    """The numbers, and then the address and the size of each array."""
    if not all(array.flags.c_contiguous and array.flags.aligned for array in arrays):
        raise ValueError("Only contiguous arrays can be passed by address.")
    places = [entry for array in arrays for entry in (array.ctypes.data, array.size)]
    return np.array([*numbers, *places], dtype=np.int64)


@intrinsic
def _call_address(typing_context: Any, address: Any, arguments: Any) -> Any:
    """Call with Numba's own convention, which passes exceptions on. A C call would drop them."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention, takes = context.call_conv, tuple(arguments)
        function_type = convention.get_function_type(types.float64, takes)
        function = builder.inttoptr(values[0], function_type.as_pointer())
        given = cgutils.unpack_tuple(builder, values[1])
        status, result = convention.call_function(builder, function, types.float64, takes, given)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    return types.float64(types.int64, arguments), generate


@intrinsic
def _as_pointer(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], cgutils.voidptr_t)

    return types.voidptr(address), generate


def _typed_pointer(kind: Any) -> Any:
    """A function from an address to a pointer, which is indexed as an array is, but has no size."""

    def pointer_at(typing_context: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

        return types.CPointer(kind)(types.int64), generate

    return intrinsic(pointer_at)


# Compiled code that needs room of its own takes it from the C library.
_malloc: Any = types.ExternalFunction("malloc", types.int64(types.int64))
free: Any = types.ExternalFunction("free", types.void(types.int64))


@jitable
def allocate(floats: int) -> int:
    """The address of room for that many numbers, which the caller must `free`."""
    address = _malloc(8 * floats)
    if not address:
        raise MemoryError
    return address


call_address: Any = _call_address
as_pointer: Any = _as_pointer
floats_at = _typed_pointer(types.float64)
integers_at = _typed_pointer(types.int64)
indices_at = _typed_pointer(types.uint32)
# What `floats_at` and `integers_at` return. Python has no type for them.
Floats: TypeAlias = Any
Integers: TypeAlias = Any


def built_array(context: Any, builder: Any, kind: types.Array, address: Any, shape: Any) -> Any:
    """Emit LLVM code for a contiguous array of that `kind`, which owns no memory."""
    array, item = context.make_array(kind)(context, builder), context.get_data_type(kind.dtype)
    strides = [context.get_constant(types.intp, context.get_abi_sizeof(item))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(address, item.as_pointer())
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None
    )
    return array._getvalue()


@intrinsic
def _array_at(typing_context: Any, address: Any, shape: Any, dtype: Any) -> Any:
    """An array at an address. `numba.carray` would need the counting of references."""
    kind = types.Array(dtype.dtype, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lengths = cgutils.unpack_tuple(builder, arguments[1])
        return built_array(context, builder, kind, arguments[0], lengths)

    return kind(types.int64, types.UniTuple(types.int64, len(shape)), dtype), generate


@intrinsic
def _vector_at(typing_context: Any, table: Any, place: Any, dtype: Any) -> Any:
    """The vector whose address and size are at `place` in a table."""
    kind = types.Array(dtype.dtype, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entries = context.make_array(table)(context, builder, arguments[0]).data
        first = builder.gep(entries, [arguments[1]])
        address, size = (builder.load(cgutils.gep(builder, first, k)) for k in range(2))
        return built_array(context, builder, kind, address, [size])

    return kind(table, types.int64, dtype), generate


array_at: Any = _array_at
vector_at: Any = _vector_at


@releasing_gil
def call_pointer(address: int, table: np.ndarray, x: np.ndarray, out: np.ndarray) -> float:
    return call_address(address, (x, table, out))


@releasing_gil
def call_pointer_on_rows(address: int, table: np.ndarray, xs: np.ndarray, outs: np.ndarray) -> None:
    for row in range(len(xs)):
        call_address(address, (xs[row], table, outs[row]))


def call_checked(pointer: Pointer, size: int, x: np.ndarray, out: np.ndarray) -> float:
    """`call_pointer` for a function of `size` numbers, on arrays that may be of any kind."""
    if x.shape != (size,) or not (out.flags.carray and out.dtype == np.float64):
        raise ValueError(f"Expected {size} numbers, and a float64 vector to fill.")
    return call_pointer(*pointer, np.require(x, np.float64, ["C", "A", "W"]), out)


def call(function: Any, x: np.ndarray, out: np.ndarray) -> float:
    """Call a `Pointer` or, outside compiled code, a Python function too."""
    return call_pointer(*function, x, out) if isinstance(function, tuple) else function(x, out)


@overload(call)
def _call_compiled(function: Any, x: Any, out: Any) -> Any:
    def by_address(function: Any, x: Any, out: Any) -> Any:
        return call_address(function[0], (x, function[1], out))

    return by_address
