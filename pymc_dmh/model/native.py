"""A PyTensor function in Numba mode, behind the one signature that the compiled loop calls.

This is the only module that uses the internals of PyTensor's Numba backend.
"""

import hashlib
import warnings
from typing import Any

import numba
import numpy as np
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS, compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from pymc_dmh.base.jit import digest_of, keep_own_copies
from pymc_dmh.kernel.addresses import address_of, as_pointer, call_pointer

WRONG_SIZE = (
    "The gradient of the model's logp does not have the size of its variables. PyTensor cannot "
    "differentiate through a dimension of length 1 that is broadcast without being declared so, as "
    "when `dims` or pm.Data give a variable one element. Index it, or give it `shape=(1,)`."
)
# Of our code that ends up inside a model's.
_DIGEST = digest_of("base/jit.py", "kernel/addresses.py", "model/native.py", "model/glm/op.py")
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


def _adapter_source(shared_types: list[Any]) -> str:
    """Source that rebuilds each shared array from its address and shape in `table`."""
    views, start = [], 0
    for shared in shared_types:
        shape = "".join(f"table[{start + 1 + axis}], " for axis in range(shared.ndim))
        dtype = np.dtype(shared.dtype).type.__name__
        views.append(f"carray(as_pointer(table[{start}]), ({shape}), np.{dtype})")
        start += 1 + shared.ndim
    return _ADAPTER.format(shared_values=", ".join(views))


def _innermost(jit_fn: Any, inputs: int) -> Any:
    """The graph's own function, to be pasted into its caller if Numba can.

    PyTensor wraps it once, and LLVM would compile the whole graph again for each layer of calls.
    """
    inner = jit_fn.py_func.__globals__.get("jitable_func", jit_fn)
    return numba.njit(inline="always")(inner.py_func) if inputs <= _MAX_INLINED_INPUTS else inner


def register_numba_code(op_class: type, function: Any) -> None:
    """Have PyTensor's Numba backend run an Op as `function`."""

    @register_funcify_and_cache_key(op_class)
    def funcify(op: Any, **kwargs: Any) -> tuple[Any, str]:
        return numba_njit(function), f"{op_class.__name__}-{_DIGEST}"


class NativeFunction:
    """Calls a graph of a vector of `size`, with the shared values last given to `bind`.

    Without the `graph` itself, its code must be in Numba's cache under `key`.
    """

    @classmethod
    def of(cls, function: Any) -> "NativeFunction":
        jit_fn = function.vm.jit_fn
        x, *shared = function.maker.fgraph.inputs
        # PyTensor's key covers the graph and its constants. It has none if it cannot cache them.
        key = CACHED_SRC_FUNCTIONS.get(jit_fn.py_func)
        fastmath = jit_fn.targetoptions.get("fastmath", False)
        fastmath = fastmath if isinstance(fastmath, bool) else sorted(fastmath)
        return cls(x.type.shape[0], shared, key, fastmath, _innermost(jit_fn, 1 + len(shared)))

    def __init__(
        self, size: int, shared: list[Any], key: str | None, fastmath: Any, graph: Any = None
    ) -> None:
        self._size, self._types = size, [variable.type for variable in shared]
        self.key, self.fastmath = key, fastmath
        source = _adapter_source(self._types)
        if key is not None:
            key = hashlib.sha256(f"{key}{source}{_DIGEST}".encode()).hexdigest()
        names = {
            "graph": graph,
            "carray": numba.carray,
            "as_pointer": as_pointer,
            "keep_own_copies": keep_own_copies,
        }
        adapter = compile_numba_function_src(source, "density", globals() | names, cache_key=key)
        self._adapter = numba.njit(  # type: ignore[call-overload]
            cache=key is not None,
            fastmath=fastmath if isinstance(fastmath, bool) else set(fastmath),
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
        if x.shape != (self._size,) or not (out.flags.carray and out.dtype == np.float64):
            raise ValueError(f"Expected {self._size} numbers, and a float64 vector to fill.")
        return call_pointer(*self.pointer, np.require(x, np.float64, ["C", "A", "W"]), out)
