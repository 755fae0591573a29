"""A PyTensor function in Numba mode, behind the one signature that the compiled loop calls."""

import hashlib
import warnings

import numba
import numpy as np
from pytensor.compile import Function
from pytensor.tensor import TensorType

from pymc_dmh import private
from pymc_dmh.base.jit import digest_of, keep_own_copies
from pymc_dmh.kernel.addresses import address_of, as_pointer, call_checked

WRONG_SIZE = (
    "The gradient of the model's logp does not have the size of its variables. PyTensor cannot "
    "differentiate through a dimension of length 1 that is broadcast without being declared so, as "
    "when `dims` or pm.Data give a variable one element. Index it, or give it `shape=(1,)`."
)
# Of our code that ends up inside a model's.
DIGEST = digest_of(
    "base/jit.py", "kernel/addresses.py", "model/running/native.py", "model/glm/op.py"
)
# Python compiles a call with more arguments to one with *args, which Numba cannot inline.
_MAX_INLINED_INPUTS = 30
_ADAPTER = """
def density(x, table, out):
    keep_own_copies()
    value, vector = graph(x, {shared_values})
    if vector.size != out.size:
        raise ValueError(WRONG_SIZE)
    for i in range(vector.size):
        out[i] = vector[i]
    return value.item()
"""


def _adapter_source(shared_types: list[TensorType]) -> str:
    """Source that rebuilds each shared array from its address and shape in `table`."""
    views, start = [], 0
    for shared in shared_types:
        shape = "".join(f"table[{start + 1 + axis}], " for axis in range(shared.ndim))
        dtype = np.dtype(shared.dtype).type.__name__
        views.append(f"carray(as_pointer(table[{start}]), ({shape}), np.{dtype})")
        start += 1 + shared.ndim
    return _ADAPTER.format(shared_values=", ".join(views))


class NativeFunction:
    """Calls a function of a vector, with the shared values last given to `bind`."""

    def __init__(self, function: Function) -> None:
        x, *shared = function.maker.fgraph.inputs
        self._size, self._types = x.type.shape[0], [variable.type for variable in shared]
        # PyTensor's key covers the graph and its constants. It has none if it cannot cache them.
        wrapper, graph, key = private.numba_function_of(function)
        if len(shared) < _MAX_INLINED_INPUTS:
            # LLVM would compile the whole graph again for each layer of calls.
            graph = numba.njit(inline="always")(graph.py_func)
        source = _adapter_source(self._types)
        if key is not None:
            key = hashlib.sha256(f"{key}{source}{DIGEST}".encode()).hexdigest()
        names = {
            "graph": graph,
            "carray": numba.carray,
            "as_pointer": as_pointer,
            "keep_own_copies": keep_own_copies,
        }
        adapter = private.function_from_source(source, "density", globals() | names, key)
        self._adapter = numba.njit(  # type: ignore[call-overload]
            cache=key is not None,
            fastmath=wrapper.targetoptions.get("fastmath", False),
            no_cpython_wrapper=True,
            no_cfunc_wrapper=True,
        )(adapter)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "(?s).*Cannot cache compiled function")
            warnings.simplefilter("ignore", numba.NumbaPerformanceWarning)
            self._address = address_of(self._adapter)

    def bind(self, shared_values: list[np.ndarray]) -> None:
        # The table holds bare addresses, so the arrays must be kept alive here.
        arrays, table = [], []
        for value, kind in zip(shared_values, self._types, strict=True):
            array = np.require(value, kind.dtype, ["C", "A", "E"])
            lengths = zip(kind.shape, array.shape, strict=False)
            if array.ndim != kind.ndim or any(a not in (None, b) for a, b in lengths):
                raise TypeError(f"A shared variable of type {kind} holds the shape {array.shape}.")
            arrays.append(array)
            table += [array.ctypes.data, *array.shape]
        self._arrays, self.pointer = arrays, (self._address, np.array(table, dtype=np.int64))

    def __call__(self, x: np.ndarray, out: np.ndarray) -> float:
        return call_checked(self.pointer, self._size, x, out)
