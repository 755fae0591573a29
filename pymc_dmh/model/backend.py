"""Compiles logp and its gradient, and calls the result in the fastest way that it allows."""

import threading
import warnings
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.mode import get_mode
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.link.numba.linker import NumbaLinker
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot

from pymc_dmh.model.native import NativeFunction

# PyTensor's rewrites and linkers keep global state, and Dask runs chains in threads.
compile_lock = threading.RLock()

_OBJECT_MODE = "Numba will use object mode"
_PYTENSOR_NOTE = "Apply node that caused the error"


def compile_function(x: Any, outputs: list[Any], compile_kwargs: dict[str, Any]) -> Any:
    """Compile in Numba mode, unless the user chose another or an Op is written in Python."""

    def compile_in(mode: Any) -> Any:
        defaults = {"on_unused_input": "ignore", "trust_input": True}
        return compile_graph([x], outputs, **(defaults | compile_kwargs | {"mode": mode}))

    with warnings.catch_warnings():
        if compile_kwargs.get("mode") is None and not _is_numba(get_mode(None).linker):
            warnings.filterwarnings("error", _OBJECT_MODE)
            # That is about the C backend. Numba brings its own BLAS.
            warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
            try:
                return compile_in(_numba_mode())
            except UserWarning as warning:
                if not str(warning).startswith(_OBJECT_MODE):
                    raise
        warnings.filterwarnings("ignore", _OBJECT_MODE)
        return compile_in(compile_kwargs.get("mode"))


@node_rewriter([Dot])
def _multiply_from_the_left(graph: Any, node: Any) -> list[Any] | None:
    """Xᵀv as (vᵀX)ᵀ. PyTensor 2's Numba code would copy Xᵀ for every gradient of a regression."""
    matrix, column = node.inputs
    made_by = matrix.owner and matrix.owner.op
    if not (isinstance(made_by, DimShuffle) and made_by.is_transpose):
        return None
    if column.type.broadcastable != (False, True):
        return None
    return [node.op(column.T, matrix.owner.inputs[0]).T]


def _numba_mode() -> Any:
    # After the rewrites that would undo it, and before fusion.
    return get_mode("NUMBA").register((in2out(_multiply_from_the_left, ignore_newtrees=True), 48.9))


def _is_numba(linker: Any) -> bool:
    return isinstance(linker, NumbaLinker)


def make_caller(function: Any) -> "NativeFunction | PythonFunction":
    # The type of a sparse matrix is a subclass.
    plain_data = all(type(v.type) is pt.TensorType for v in function.maker.fgraph.inputs)
    has_updates = len(function.maker.fgraph.outputs) > 2
    if _is_numba(function.maker.linker) and plain_data and not has_updates:
        return NativeFunction(function)
    return PythonFunction(function)


class PythonFunction:
    """Calls a PyTensor function of any backend."""

    pointer = None

    def __init__(self, function: Any) -> None:
        self._function = function

    def bind(self, shared_values: list[np.ndarray]) -> None:
        """The function reads its shared values itself."""

    def __call__(self, x: np.ndarray, gradient: np.ndarray) -> float:
        try:
            logp, gradient[:] = self._function(x)
        except Exception as error:
            original = error
            # PyTensor raises a copy with a longer message and none of the attributes.
            while _PYTENSOR_NOTE in str(original) and type(original.__context__) is type(error):
                original = original.__context__  # type: ignore[assignment]
        else:
            return float(logp)
        raise original
