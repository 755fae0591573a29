"""Where rounds run: in the caller's thread, in others, in processes, or on a Dask cluster."""

import contextlib
import contextvars
import copy
import math
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import traceback
import warnings
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor, wait
from typing import Any

import cloudpickle
import numpy as np

from pymc_dmh.base.lock import compile_lock
from pymc_dmh.sampling.history import Outcome
from pymc_dmh.sampling.runner import Round, Runner
from pymc_dmh.step import samplers_of

# How long a process gets to hand in its draws, once told to stop.
_GRACE_SECONDS = 0.7
# A user's code may keep a work area of its own, so a worker's threads take turns at it.
_ONE_AT_A_TIME = threading.Lock()


class Executor:
    # The length of a round: the costlier it is to move a state, the longer.
    seconds: float
    description: str
    # The rounds that it should hold at once. One more than it runs spares its workers any wait.
    slots = sys.maxsize

    def submit(self, task: Round) -> Future[Outcome]:
        """A future of the round's `Outcome`."""
        raise NotImplementedError

    def work(self) -> None:
        """Do any work that falls to the caller's thread."""

    def close(self, pending: list[Future[Outcome]]) -> None:
        """Cut off the `pending` rounds, and free all that was held."""


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def choose_executor(
    runner: Runner, chains: int, cores: int, client: Any, deadline: float
) -> Executor:
    if client is not None:
        return Cluster(runner, client)
    cores = min(cores, chains)
    if runner.runs_in_threads:
        return Threads([copy.deepcopy(runner) for _ in range(chains)], cores)
    # A daemon, as a worker of Dask or of multiprocessing is, may have no children.
    if cores == 1 or multiprocessing.current_process().daemon:
        return Caller(runner, deadline)
    return Processes(runner, cores)


class Caller(Executor):
    """Some code runs only in the main thread, as a timeout by `signal.alarm` does."""

    seconds = 0.25
    description = "1 thread"
    slots = 1

    def __init__(self, runner: Runner, deadline: float) -> None:
        self._runner, self._halt = runner, np.zeros(1, dtype=bool)
        # The caller's thread cannot look at the clock while it searches for a start.
        self._timer = threading.Timer(deadline - time.monotonic(), self._halt.fill, [True])
        if math.isfinite(deadline):
            self._timer.start()

    def submit(self, task: Round) -> Future[Outcome]:
        self._task, self._future = task, Future[Outcome]()
        return self._future

    def work(self) -> None:
        self._future.set_result(self._runner.run(self._task, self._halt))

    def close(self, pending: list[Future[Outcome]]) -> None:
        self._timer.cancel()


class Threads(Executor):
    seconds = 0.25

    def __init__(self, runners: list[Runner], cores: int) -> None:
        self.description = f"{cores} thread{'s' * (cores > 1)}"
        self.slots = cores + 1
        self._runners, self._halt = runners, np.zeros(1, dtype=bool)
        self._pool = ThreadPoolExecutor(cores, "pymc-dmh")

    def submit(self, task: Round) -> Future[Outcome]:
        # The context says whether the call is quiet.
        in_context = contextvars.copy_context().run
        return self._pool.submit(in_context, self._runners[task.chain].run, task, self._halt)

    def close(self, pending: list[Future[Outcome]]) -> None:
        self._halt[0] = True
        # No thread may outlive the call, since the next one may free the data that it reads.
        self._pool.shutdown(cancel_futures=True)


class Processes(Executor):
    seconds = 0.5

    def __init__(self, runner: Runner, cores: int) -> None:
        self.description, self.slots = f"{cores} processes", cores + 1
        can_fork = all(
            sampler.target.function.survives_fork for sampler in samplers_of(runner.step)
        )
        context = multiprocessing.get_context(
            None if can_fork and sys.platform != "darwin" else "spawn"
        )
        self._halt = context.RawArray("b", 1)
        given: Any = runner
        if context.get_start_method() != "fork":
            # Not through the pipe of a new process, which blocks for ever if that process dies.
            pickled = cloudpickle.dumps(runner)
            given = context.RawArray("c", len(pickled))
            given.raw = pickled
        self._pool = ProcessPoolExecutor(cores, context, _start_process, (given, self._halt))

    def submit(self, task: Round) -> Future[Outcome]:
        return self._pool.submit(_run_in_process, task)

    def close(self, pending: list[Future[Outcome]]) -> None:
        self._halt[0] = 1
        if wait([future for future in pending if not future.cancel()], _GRACE_SECONDS).not_done:
            # One call of the model is taking long.
            for process in list(self._pool._processes.values()):
                process.kill()
        self._pool.shutdown()


_in_process: tuple[Runner, np.ndarray]


def _start_process(runner: Any, halt: Any) -> None:
    global _in_process
    # A terminal sends Ctrl-C to the workers too, but the caller decides what happens.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    own = runner if isinstance(runner, Runner) else cloudpickle.loads(runner.raw)
    _in_process = own, np.frombuffer(halt, dtype=bool)


def _exit_with_parent() -> None:
    """An orphan would go on holding the checkpoint's lock."""
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(1)


def _run_in_process(task: Round) -> Outcome:
    runner, halt = _in_process
    try:
        return runner.run(task, halt)
    except Exception as error:
        if _survives_pickling(error):
            raise
        text = traceback.format_exc()
    # Otherwise the pool would break, and say nothing of the cause.
    raise RuntimeError(f"A chain raised an error that cannot leave its process:\n{text}")


def _survives_pickling(error: Exception) -> bool:
    with contextlib.suppress(Exception):
        return type(pickle.loads(pickle.dumps(error))) is type(error)
    return False


class Cluster(Executor):
    """Dask does the scheduling, and runs a round again if its worker dies."""

    seconds = 1.0
    description = "tasks on a Dask cluster"

    def __init__(self, runner: Runner, client: Any) -> None:
        self._client = client
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # As a task's result, the model goes once to each worker. Unlike scattered data, the
            # scheduler can make it again if every worker that held it dies.
            self._runners = client.submit(_Runners, cloudpickle.dumps(runner), pure=False)

    def submit(self, task: Round) -> Future[Outcome]:
        # As bytes, or Dask would search the state for futures and rebuild what it passes.
        return self._client.submit(
            _run_on_worker, self._runners, cloudpickle.dumps(task), pure=False
        )

    def close(self, pending: list[Future[Outcome]]) -> None:
        self._client.cancel([*(future for future in pending if not future.done()), self._runners])


class _Runners:
    """A runner for each thread of a worker, unpickled when first needed."""

    def __init__(self, pickled: bytes) -> None:
        self._pickled, self._local = pickled, threading.local()

    def __reduce__(self) -> tuple[type, tuple[bytes]]:
        return _Runners, (self._pickled,)

    @property
    def own(self) -> Runner:
        if not hasattr(self._local, "runner"):
            with compile_lock:
                self._local.runner = cloudpickle.loads(self._pickled)
        return self._local.runner


def _run_on_worker(runners: _Runners, task: bytes) -> Outcome:
    runner = runners.own
    with contextlib.nullcontext() if runner.runs_in_threads else _ONE_AT_A_TIME:
        return runner.run(cloudpickle.loads(task), np.zeros(1, dtype=bool))
