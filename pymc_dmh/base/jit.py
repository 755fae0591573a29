"""Numba compilation with a disk cache that cannot go stale.

Our compiled code counts no references to arrays, which halves the time to compile it and spares
short loops two atomic operations for each array. So it cannot create or return an array.
"""

import contextlib
import functools
import hashlib
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite.binding import Linkage
from numba.core import event, types
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.extending import lower_builtin, overload, register_jitable, type_callable

from pymc_dmh.base.linking import ForLinking
from pymc_dmh.base.log import log


def digest_of(*patterns: str) -> str:
    """A hash of the package's files that match the patterns."""
    paths = [
        path for pattern in patterns for path in sorted(Path(__file__).parents[1].glob(pattern))
    ]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:12]


_OPTIONS: Any = {"error_model": "numpy", "no_cfunc_wrapper": True}
_LINKED: Any = _OPTIONS | {"pipeline_class": ForLinking}
_DIGEST = digest_of("base/jit.py", "base/linking.py", "kernel/**/*.py", "layers/layer.py")


class _Announcer(event.Listener):
    """Says once why the first call after installing is slow."""

    has_spoken = False

    def on_start(self, started: event.Event) -> None:
        is_ours = started.data["dispatcher"].py_func.__qualname__.endswith(_DIGEST)
        if is_ours and not self.has_spoken:
            self.has_spoken = True
            log.info(
                "DirectionalMetropolis: compiling its own code, which can take some seconds. "
                "That is done once after installing, and serves every model."
            )

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Announcer())


class _Cache(FunctionCache):
    """Numba's own first imports all that its compiler knows, which loading does not need."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)


def jitable(function: Callable[..., Any]) -> Any:
    """Leave `function` as NumPy code, which compiled code may call too."""
    return register_jitable(**_LINKED)(function)


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """Compile `function` on first use, with NumPy's rules for division by zero.

    It must return plain numbers. Numba runs Python code to hand back a named tuple, and a Ctrl-C
    that is waiting then crashes the interpreter.
    """
    # Numba watches only a function's own file, but our functions inline code from the others.
    function.__qualname__ += f"_{_DIGEST}"
    compiled = numba.njit(**_OPTIONS | options | {"_nrt": False})(function)
    # No folder may be writable.
    with contextlib.suppress(RuntimeError):
        compiled._cache = _Cache(function)
    return compiled


def callee(function: Callable[..., Any], **options: Any) -> Any:
    """`jit`, for what compiled code calls. The costly wrapper for Python waits for a call of it."""
    compiled = jit(function, **options)

    @functools.wraps(function)
    def from_python(*arguments: Any) -> Any:
        return compiled(*arguments)

    overload(from_python, _LINKED | options, strict=False)(lambda *arguments: function)
    return from_python


def releasing_gil(function: Callable[..., Any]) -> Any:
    """`jit`, for what runs long. Around a short call, handing the GIL over costs more than it."""
    return jit(function, nogil=True)


def vectorised(function: Callable[..., Any]) -> Any:
    """`jit`, free to reorder sums, which LLVM needs to vectorise them. NaN stays NaN."""
    return jit(function, fastmath={"reassoc", "contract"})


def reordering(function: Callable[..., Any]) -> Any:
    """`callee`, with the freedom of `vectorised`. Its callers need `keep_own_copies`."""
    return callee(function, fastmath={"reassoc", "contract"})


def inlined(function: Callable[..., Any]) -> Any:
    """Mark scalar code for a vectorised loop. It keeps the order of its own operations."""
    return register_jitable(**_LINKED, fastmath={"contract"}, forceinline=True)(function)


def keep_own_copies() -> None:
    """Make the function that calls this round alike when just compiled and when loaded from disk.

    Numba optimises each callee again inside its caller, which can reorder sums, and then links to
    whichever copy the process saw first. Private copies leave the linker no choice.
    """


@type_callable(keep_own_copies)
def _returns_nothing(typing_context: Any) -> Any:
    return lambda: types.none


@lower_builtin(keep_own_copies)
def _make_copies_private(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    library = context.active_code_library
    optimise, suffix = library._optimize_final_module, f".{uuid.uuid4().hex}"

    def privatise_and_optimise() -> None:
        for function in library._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and not function.is_declaration:
                function.linkage = Linkage.internal
                # LLVM's linker offers even private names to other modules.
                function.name += suffix
        optimise()

    library._optimize_final_module = privatise_and_optimise
    return context.get_dummy_value()
