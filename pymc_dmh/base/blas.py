"""Holds BLAS to one thread while a chain moves.

Threaded BLAS rounds differently with each thread count, so a seed would not reproduce across
`cores`. And PyMC does not limit the threads of forked chains, which then fight over the cores.
"""

import functools
import threading
from typing import Any

import scipy.linalg  # noqa: F401  Loads SciPy's own BLAS, which Numba calls, so that it is found.
from threadpoolctl import ThreadpoolController


@functools.cache
def blas_libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


class _SingleThread:
    """The setting belongs to the process, so the last chain to leave restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._previous: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                counts = [(library, library.get_num_threads()) for library in blas_libraries()]
                self._previous = [(library, count) for library, count in counts if count != 1]
                for library, _ in self._previous:
                    library.set_num_threads(1)
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                for library, count in self._previous:
                    library.set_num_threads(count)


single_blas_thread = _SingleThread()
