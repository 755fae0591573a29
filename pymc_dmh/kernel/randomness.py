"""Uniform and normal draws from the bits of a NumPy generator, in compiled code.

Numba can take the generator itself, but then spends some 30 µs on each call to unpack it, and three
times as long on each normal.
"""

import ctypes
import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from pymc_dmh.base.jit import callee, jitable

# Marsaglia and Tsang's ziggurat covers exp(−z²/2) with layers of equal area. With 256 of them,
# the lowest one ends here, and takes the tail beyond with it.
_LAYERS = 256
_TAIL = 3.6541528853610088


def _layer_widths() -> np.ndarray:
    height = math.exp(-(_TAIL**2) / 2)
    area = _TAIL * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    widths = [area / height, _TAIL]
    while len(widths) < _LAYERS:
        height += area / widths[-1]
        widths.append(math.sqrt(-2 * math.log(height)))
    return np.array([*widths, 0.0])


_WIDTHS = _layer_widths()
_HEIGHTS = np.exp(-(_WIDTHS**2) / 2)

Source = tuple[int, int]


def source_of(rng: np.random.Generator) -> Source:
    """The addresses of the generator's function and state, good for as long as it lives."""
    interface: Any = rng.bit_generator.ctypes
    return ctypes.cast(interface.next_uint64, ctypes.c_void_p).value or 0, interface.state_address


@intrinsic
def _call_generator(typing_context: Any, function: Any, state: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        void_pointer = ir.IntType(8).as_pointer()
        function_type = ir.FunctionType(ir.IntType(64), [void_pointer])
        callee = builder.inttoptr(arguments[0], function_type.as_pointer())
        return builder.call(callee, [builder.inttoptr(arguments[1], void_pointer)])

    return types.int64(types.int64, types.int64), generate


_next_bits: Any = _call_generator


@callee
def uniform(source: Source) -> float:
    """A uniform number in [0, 1)."""
    return (_next_bits(source[0], source[1]) & (2**53 - 1)) * 2.0**-53


@jitable
def _beyond_the_tail(source: Source) -> float:
    while True:
        excess = -math.log1p(-uniform(source)) / _TAIL
        if -2 * math.log1p(-uniform(source)) > excess * excess:
            return _TAIL + excess


@callee
def fill_normal(source: Source, out: np.ndarray) -> None:
    filled = 0
    while filled < out.size:
        bits = _next_bits(source[0], source[1])
        # The low bits choose the layer, and the high ones a signed place in it.
        layer = bits & (_LAYERS - 1)
        z = ((bits >> 11) + 0.5) * 2.0**-52 * _WIDTHS[layer]
        if abs(z) >= _WIDTHS[layer + 1]:
            if layer == 0:
                z = math.copysign(_beyond_the_tail(source), z)
            else:
                low, high = _HEIGHTS[layer], _HEIGHTS[layer + 1]
                if low + uniform(source) * (high - low) >= math.exp(-z * z / 2):
                    continue
        out[filled] = z
        filled += 1
