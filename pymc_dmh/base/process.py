"""The settings of the whole process that we change while we work, and then put back."""

import functools
import gc
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager

import scipy.linalg  # noqa: F401  Loads SciPy's own BLAS, which Numba calls, so that it is found.
from threadpoolctl import LibController, ThreadpoolController

_NEVER = 2**30


class _Shared:
    """A context that the first of several threads enters, and that the last one leaves."""

    def __init__(self, context: Callable[[], AbstractContextManager[None]]) -> None:
        self._context, self._lock, self._users = context, threading.Lock(), 0
        self._entered = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._entered.enter_context(self._context())
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._entered.close()


@functools.cache
def blas_libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@_Shared
@contextmanager
def single_blas_thread() -> Iterator[None]:
    """Threaded BLAS rounds differently with each count, so a seed would not reproduce.

    And PyMC does not limit the threads of forked chains, which then fight over the cores.
    """
    counts = [(library, library.get_num_threads()) for library in blas_libraries()]
    changed = [(library, count) for library, count in counts if count != 1]
    for library, _ in changed:
        library.set_num_threads(1)
    yield
    for library, count in changed:
        library.set_num_threads(count)


@_Shared
@contextmanager
def no_full_collection() -> Iterator[None]:
    """One would go through all that was ever imported, and take a third of a small model's fit."""
    thresholds = gc.get_threshold()
    gc.set_threshold(*thresholds[:2], _NEVER)
    yield
    gc.set_threshold(*thresholds)
