"""A PyTensor function in Numba mode, behind the one signature that the compiled loop calls.

This is the only module that uses the internals of PyTensor's Numba backend.
"""

import hashlib
import warnings
from typing import Any

import numba
import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS, compile_numba_function_src

from pymc_dmh.kernel.loop import DENSITY_SIGNATURE

_ADAPTER = """
def density(x, table, gradient):
    logp, slope = graph(x, {shared_values})
    for i in range(slope.size):
        gradient[i] = slope[i]
    return logp.item()
"""


@intrinsic
def _as_pointer(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], cgutils.voidptr_t)

    return types.voidptr(address), generate


def _adapter_source(shared_types: list[Any]) -> str:
    """Source that rebuilds each shared array from its address and shape in `table`."""
    views, start = [], 0
    for shared in shared_types:
        shape = "".join(f"table[{start + 1 + axis}], " for axis in range(shared.ndim))
        dtype = np.dtype(shared.dtype).type.__name__
        views.append(f"carray(as_pointer(table[{start}]), ({shape}), np.{dtype})")
        start += 1 + shared.ndim
    return _ADAPTER.format(shared_values=", ".join(views))


class NativeFunction:
    """Calls `function.vm.jit_fn` with the shared values last given to `bind`."""

    def __init__(self, function: Any) -> None:
        graph = function.vm.jit_fn
        source = _adapter_source([variable.type for variable in function.maker.fgraph.inputs[1:]])
        # PyTensor's key covers the graph and its constants. It has none if it cannot cache them.
        key = CACHED_SRC_FUNCTIONS.get(graph.py_func)
        if key is not None:
            key = hashlib.sha256(f"{key}{source}{DENSITY_SIGNATURE}".encode()).hexdigest()
        names = {"graph": graph, "carray": numba.carray, "as_pointer": _as_pointer, "np": np}
        adapter = compile_numba_function_src(source, "density", globals() | names, cache_key=key)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "(?s).*Cannot cache compiled function")
            warnings.simplefilter("ignore", numba.NumbaPerformanceWarning)
            self._adapter = numba.njit(DENSITY_SIGNATURE, cache=key is not None)(adapter)
        compiled: Any = self._adapter.overloads[DENSITY_SIGNATURE.args]
        self._address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)

    def bind(self, shared_values: list[np.ndarray]) -> None:
        # The table holds bare addresses, so the arrays must be kept alive here.
        self._arrays = [np.require(value, requirements=["C", "A"]) for value in shared_values]
        table = [entry for array in self._arrays for entry in (array.ctypes.data, *array.shape)]
        self.pointer = (self._address, np.array(table, dtype=np.int64))

    def __call__(self, x: np.ndarray, gradient: np.ndarray) -> float:
        return self._adapter(x, self.pointer[1], gradient)
