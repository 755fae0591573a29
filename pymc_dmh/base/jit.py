"""Numba compilation with a disk cache that cannot go stale."""

import hashlib
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite.binding import Linkage
from numba.core import types
from numba.extending import intrinsic, register_jitable


def digest_of(*patterns: str) -> str:
    """Of the package's files that match."""
    paths = [
        path for pattern in patterns for path in sorted(Path(__file__).parents[1].glob(pattern))
    ]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:12]


_DIGEST = digest_of("base/jit.py", "kernel/**/*.py")


def jitable(function: Callable[..., Any]) -> Any:
    """Leave `function` as NumPy code, which compiled code may call too."""
    return register_jitable(error_model="numpy")(function)


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """Compile `function` on first use, with NumPy's rules for division by zero.

    If Python calls it, it must return a plain number. Numba runs Python code to hand back an array
    or a named tuple, and a Ctrl-C that is waiting then crashes the interpreter.
    """
    # Numba watches only a function's own file, but our functions inline code from the others.
    function.__qualname__ += f"_{_DIGEST}"
    options |= {"error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder is writable.
        return numba.njit(**options)(function)


def releasing_gil(function: Callable[..., Any]) -> Any:
    """`jit`, for what runs long. Around a short call, handing the GIL over costs more than it."""
    return jit(function, nogil=True)


def vectorised(function: Callable[..., Any]) -> Any:
    """`jit`, free to reorder sums, which LLVM needs to vectorise them. NaN stays NaN."""
    return jit(function, fastmath={"reassoc", "contract"})


def inlined(function: Callable[..., Any]) -> Any:
    """For scalar code inside a vectorised loop. It keeps the order of its own operations."""
    return register_jitable(error_model="numpy", fastmath={"contract"}, forceinline=True)(function)


@intrinsic
def _keep_own_copies(typing_context: Any) -> Any:
    """Make the function that calls this round alike when just compiled and when loaded from disk.

    Numba optimises each callee again inside its caller, which can reorder sums, and then links to
    whichever copy the process saw first. Private copies leave the linker no choice.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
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

    return types.none(), generate


keep_own_copies: Any = _keep_own_copies
