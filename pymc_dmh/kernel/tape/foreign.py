"""The C library, SciPy's special functions, BLAS and LAPACK: their addresses, and calls."""

import ctypes
import functools
import importlib
import re
from typing import Any

from llvmlite import binding, ir
from numba.core import types
from numba.extending import intrinsic

from pymc_dmh.kernel.tape.codes import ROUTINE_ARGUMENTS

_signature_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_address_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
_OF_DOUBLES = re.compile(rb"double \((double, )+int __pyx_skip_dispatch\)")


def _exports(module: str) -> dict[str, object]:
    return importlib.import_module(f"scipy.{module}").__pyx_capi__


def math_address(name: str) -> int:
    """The address of a function of the C library, which Numba's own code would call."""
    if (address := binding.address_of_symbol(name)) is None:
        raise LookupError(f"The C library exports no {name}")
    return address


@functools.cache
def special_address(name: str) -> int:
    """The address of a special function of doubles. Raises LookupError if SciPy exports none."""
    for key, capsule in _exports("special.cython_special").items():
        # A function of several types has a numbered export for each.
        is_named = re.fullmatch(rf"(__pyx_fuse_[\d_]+)?{name}", key)
        if is_named and _OF_DOUBLES.fullmatch(signature := _signature_of(capsule)):
            return _address_in(capsule, signature)
    raise LookupError(f"SciPy exports no {name}")


@functools.cache
def routine_address(name: str) -> int:
    """The address of a routine of BLAS or LAPACK."""
    capsule = (_exports("linalg.cython_blas") | _exports("linalg.cython_lapack"))[name]
    signature = _signature_of(capsule)
    if b"long" in signature or b"int64" in signature:
        raise LookupError(f"SciPy's {name} takes integers of 64 bits")
    return _address_in(capsule, signature)


# C's calling conventions let a caller pass more arguments than a function reads. So each of these
# passes as many as any function of its kind takes.


@intrinsic
def _call_function(typing_context: Any, address: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        flag = ir.IntType(32)(0)
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * 4 + [flag.type])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), [*values[1:], flag])

    return types.float64(types.int64, *[types.float64] * 4), generate


@intrinsic
def _call_routine(typing_context: Any, address: Any, addresses: Any) -> Any:
    """`addresses` is where those of the routine's arguments are."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer] * ROUTINE_ARGUMENTS)
        first = builder.inttoptr(values[1], pointer.as_pointer())
        places = (builder.gep(first, [ir.IntType(32)(k)]) for k in range(ROUTINE_ARGUMENTS))
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), [*map(builder.load, places)])
        return context.get_dummy_value()

    return types.none(types.int64, types.int64), generate


call_function: Any = _call_function
call_routine: Any = _call_routine
