"""Calls and arrays by address, so that one compiled function serves every model.

Nothing here checks anything. Whoever builds a table checks the sizes and keeps the arrays alive.
"""

from collections.abc import Sequence
from typing import Any

import numba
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


call_address: Any = _call_address
as_pointer: Any = _as_pointer


@jitable
def array_at(table: np.ndarray, place: int, dtype: Any) -> np.ndarray:
    """The array whose address and size are at `place`."""
    return numba.carray(as_pointer(table[place]), (table[place + 1],), dtype)


@releasing_gil
def call_pointer(address: int, table: np.ndarray, x: np.ndarray, out: np.ndarray) -> float:
    return call_address(address, (x, table, out))


@releasing_gil
def call_pointer_on_rows(address: int, table: np.ndarray, xs: np.ndarray, outs: np.ndarray) -> None:
    for row in range(len(xs)):
        call_address(address, (xs[row], table, outs[row]))


def call(function: Any, x: np.ndarray, out: np.ndarray) -> float:
    """Call a Python function, or in compiled code a `Pointer`."""
    return function(x, out)


@overload(call)
def _call_compiled(function: Any, x: Any, out: Any) -> Any:
    def by_address(function: Any, x: Any, out: Any) -> Any:
        return call_address(function[0], (x, function[1], out))

    return by_address
