"""Tells a model that cannot be computed at a point from one with a bug, and from a Ctrl-C."""

import contextlib
import traceback
from collections.abc import Iterator
from pathlib import Path

import numpy as np

_NUMERICAL = (np.linalg.LinAlgError, FloatingPointError, OverflowError)
# How SciPy's linear algebra refuses a matrix that overflowed.
_NOT_FINITE = "must not contain infs or NaNs"
_PACKAGE = Path(__file__).parents[1]


def is_numerical(error: Exception) -> bool:
    if isinstance(error, ZeroDivisionError):
        # Compiled code raises this where NumPy gives infinity. In Python it is more often a slip.
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        return Path(frame.f_code.co_filename).is_relative_to(_PACKAGE)
    return isinstance(error, _NUMERICAL) or (
        isinstance(error, ValueError) and _NOT_FINITE in str(error)
    )


@contextlib.contextmanager
def bare_interrupts() -> Iterator[None]:
    """Numba wraps a Ctrl-C that comes as it calls a Python Op, and callers must see it bare."""
    try:
        yield
    except SystemError as error:
        if isinstance(error.__cause__, KeyboardInterrupt):
            raise error.__cause__ from None
        raise
