"""Numba compilation with a disk cache that cannot go stale."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.extending import register_jitable

_SOURCES = [Path(__file__), *sorted(Path(__file__).parents[1].glob("kernel/**/*.py"))]
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:12]


def jitable(function: Callable[..., Any]) -> Any:
    """Leave `function` as NumPy code, which compiled code may call too."""
    return register_jitable(error_model="numpy")(function)


def jit(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use, with NumPy's rules for division by zero.

    It must return a plain number. Numba runs Python code to hand back an array or a named tuple,
    and a Ctrl-C that is waiting then crashes the interpreter.
    """
    # Numba watches only a function's own file, but the loop inlines code from the others.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    except RuntimeError:  # No folder is writable.
        return numba.njit(nogil=True, error_model="numpy")(function)
