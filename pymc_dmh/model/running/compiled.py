"""Has PyTensor compile a graph of a flat vector, and calls it in the fastest way that it allows."""

import math
import os
import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.compile import Function
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.link.basic import JITLinker
from pytensor.link.numba.linker import NumbaLinker
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot

from pymc_dmh.base import prices
from pymc_dmh.base.lock import compile_lock
from pymc_dmh.kernel.addresses import Pointer
from pymc_dmh.model.graphs.flat import FlatGraph
from pymc_dmh.model.graphs.ops import has_foreign_op
from pymc_dmh.model.running.native import WRONG_SIZE, NativeFunction

_OBJECT_MODE = "Numba will use object mode"
_PYTENSOR_NOTE = "Apply node that caused the error"
_FORKED = (
    '{backend} cannot run in a forked process, where it would hang. Pass `mp_ctx="spawn"` or '
    "`cores=1` to pm.sample, or use pymc_dmh.sample."
)


class Compiled:
    """A graph with the signature of a density."""

    def __init__(self, graph: FlatGraph, compile_kwargs: dict[str, Any]) -> None:
        x, *outputs = graph.for_pytensor()
        with compile_lock, pm.Model(check_bounds=graph.check_bounds, model=None):
            self._function, in_object_mode = _compile(x, outputs, compile_kwargs)
        # Even compiled, a user's Op may keep a work area of its own, or enter Python by itself.
        self._calls_python = in_object_mode or has_foreign_op(outputs)
        self._link()

    def _link(self) -> None:
        function, graph = self._function, self._function.maker.fgraph
        # The type of a sparse matrix is a subclass.
        plain_data = all(type(v.type) is pt.TensorType for v in graph.inputs)
        native = _is_numba(function.maker.linker) and plain_data and len(graph.outputs) == 2
        with compile_lock:
            self._caller = NativeFunction(function) if native else _PythonFunction(function)
        self._cells = [cell.storage for cell in function.input_storage[1:]]
        self._fixed_work = _fixed_work(graph, self._calls_python or not native)
        self.bind()

    def __getstate__(self) -> dict[str, Any]:
        # Addresses mean nothing in another process.
        return {
            name: value for name, value in vars(self).items() if name not in ("_caller", "_cells")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._link()

    def bind(self) -> None:
        """Take up the current values of the shared variables."""
        self._caller.bind([cell[0] for cell in self._cells])

    @property
    def pointer(self) -> Pointer | None:
        return self._caller.pointer

    @property
    def survives_fork(self) -> bool:
        return _threaded_backend(self._function) is None

    @property
    def work(self) -> float:
        """Nanoseconds for a call, roughly: each node has a price, and each entry that it reads."""
        return self._fixed_work + _work_to_read([cell[0] for cell in self._cells])

    @property
    def needs_python(self) -> bool:
        """Whether a call may hold the GIL, or run code that is not safe in threads."""
        return self.pointer is None or self._calls_python

    def __call__(self, x: np.ndarray, out: np.ndarray) -> float:
        return self._caller(x, out)


def _fixed_work(graph: FunctionGraph, needs_python: bool) -> float:
    constants = [v.data for v in graph.variables if isinstance(v, pt.TensorConstant)]
    work = prices.PYTENSOR_NODE * len(graph.apply_nodes) + _work_to_read(constants)
    work += prices.PYTENSOR_ENTRY * graph.inputs[0].type.shape[0]
    has_loop = any(isinstance(node.op, Scan | Blockwise) for node in graph.apply_nodes)
    return work + (prices.PYTENSOR_HIDDEN if has_loop or needs_python else 0)


def _work_to_read(values: list[np.ndarray]) -> float:
    # A matrix goes through BLAS, and a vector through several scalar loops. The sum is exact, so
    # that it does not depend on the order.
    each = prices.PYTENSOR_ENTRY, prices.PYTENSOR_MATRIX_ENTRY
    return math.fsum(v.size * each[v.ndim > 1] for v in values if hasattr(v, "ndim"))


def _compile(
    x: Variable, outputs: list[Variable], compile_kwargs: dict[str, Any]
) -> tuple[Function, bool]:
    """The function, and whether it calls Python.

    It is in Numba mode, unless the user chose another or an Op is written in Python.
    """

    def compile_in(mode: Mode | str | None) -> Function:
        defaults = {"on_unused_input": "ignore", "trust_input": True}
        return compile_graph([x], outputs, **(defaults | compile_kwargs | {"mode": mode}))

    with warnings.catch_warnings():
        if uses_numba(compile_kwargs):
            warnings.filterwarnings("error", _OBJECT_MODE)
            # That is about the C backend. Numba brings its own BLAS.
            warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
            by_default = compile_kwargs.get("mode") is None and not _is_numba(get_mode(None).linker)
            try:
                return compile_in(
                    _numba_mode() if by_default else compile_kwargs.get("mode")
                ), False
            except UserWarning as warning:
                if not str(warning).startswith(_OBJECT_MODE):
                    raise
        warnings.filterwarnings("ignore", _OBJECT_MODE)
        return compile_in(compile_kwargs.get("mode")), True


def uses_numba(compile_kwargs: dict[str, Any]) -> bool:
    mode = compile_kwargs.get("mode")
    return mode is None or _is_numba(get_mode(mode).linker)


@node_rewriter([Dot])
def _multiply_from_the_left(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Xᵀv as (vᵀX)ᵀ. PyTensor 2's Numba code would copy Xᵀ for every gradient of a regression."""
    matrix, column = node.inputs
    made_by = matrix.owner and matrix.owner.op
    if not (isinstance(made_by, DimShuffle) and made_by.is_transpose):
        return None
    if column.type.broadcastable != (False, True):
        return None
    return [pt.transpose(node.op(pt.transpose(column), matrix.owner.inputs[0]))]


def _numba_mode() -> Mode:
    # After the rewrites that would undo it, and before fusion.
    return get_mode("NUMBA").register((in2out(_multiply_from_the_left, ignore_newtrees=True), 48.9))


def _is_numba(linker: object) -> bool:
    return isinstance(linker, NumbaLinker)


def _threaded_backend(function: Function) -> str | None:
    """The name of a backend that keeps threads of its own, as JAX does."""
    linker = function.maker.linker
    if isinstance(linker, JITLinker) and not _is_numba(linker):
        return type(linker).__name__.removesuffix("Linker")
    return None


class _PythonFunction:
    """Calls a PyTensor function of any backend."""

    pointer = None

    def __init__(self, function: Function) -> None:
        self._function = function
        self._backend, self._process = _threaded_backend(function), os.getpid()

    def bind(self, shared_values: list[np.ndarray]) -> None:
        """The function reads its shared values itself."""

    def __call__(self, x: np.ndarray, out: np.ndarray) -> float:
        if self._backend and os.getpid() != self._process:
            raise RuntimeError(_FORKED.format(backend=self._backend))
        try:
            value, vector = self._function(x)
        except Exception as error:
            original = error
            # PyTensor raises a copy with a longer message and none of the attributes.
            while _PYTENSOR_NOTE in str(original) and type(original.__context__) is type(error):
                original = original.__context__  # type: ignore[assignment]
        else:
            if vector.shape != out.shape:
                raise ValueError(WRONG_SIZE)
            out[:] = vector
            return float(value)
        # It also hangs its graph on the error, which then cannot be pickled.
        for name in ("__thunk_trace__", "__op_instance__", "__applynode_index__"):
            vars(original).pop(name, None)
        raise original
