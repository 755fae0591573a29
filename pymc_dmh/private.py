"""Every private name of PyMC, PyTensor and Bambi that we use. None has a public equivalent.

After an upgrade of one of them, look here first. `tests/test_imports.py` keeps such names out of
all other modules.
"""

import inspect
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, ClassVar

import numpy as np
from numba.core.dispatcher import Dispatcher
from pymc.backends.base import MultiTrace
from pymc.backends.ndarray import NDArray
from pymc.distributions.transforms import _default_transform
from pymc.step_methods.compound import StepMethodState
from pytensor.compile import Function
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS, compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from rich.progress import TextColumn
from rich.table import Column


class StepHooks:
    """The private attributes that PyMC reads from a step, given by two public ones."""

    state_class: ClassVar[type[StepMethodState]]
    # For each statistic in the progress bar, its header and its format.
    progress_columns: ClassVar[dict[str, tuple[str, str]]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls._state_class = cls.state_class  # type: ignore[attr-defined]

    @classmethod
    def _progressbar_config(cls, n_chains: int = 1) -> tuple[list[TextColumn], dict[str, list]]:
        columns = [
            TextColumn(f"{{task.fields[{name}]:{style}}}", table_column=Column(header, ratio=1))
            for name, (header, style) in cls.progress_columns.items()
        ]
        return columns, {name: [0] * n_chains for name in cls.progress_columns}

    @classmethod
    def _make_progressbar_update_functions(cls) -> tuple[Callable[[dict], dict]]:
        def update(stats: dict) -> dict:
            shown = {name: stats[name] for name in cls.progress_columns}
            return shown | {"failing": stats["diverging"]}

        return (update,)


def declares_state(step_class: type) -> bool:
    """Whether a step's class itself, and not only a base of it, says what its state is."""
    return bool({"_state_class", "sampling_state"} & set(vars(step_class)))


def callers() -> Iterator[tuple[str, FrameType]]:
    """Each frame on the stack with the name of its module, from the caller's outward."""
    frame = inspect.currentframe()
    while frame is not None and (frame := frame.f_back) is not None:
        yield frame.f_globals.get("__name__", ""), frame


def _running(function: str) -> FrameType | None:
    frames = (frame for module, frame in callers() if module == "pymc.sampling.mcmc")
    return next((frame for frame in frames if frame.f_code.co_name == function), None)


def is_assigning_steps() -> bool:
    """Whether a fit has just begun. PyMC tells a step so only in the process of each chain."""
    return _running("assign_step_methods") is not None


def is_in_pm_sample() -> bool:
    return _running("sample") is not None


def starts_of_pm_sample() -> tuple[Any, list[dict[str, np.ndarray]]] | None:
    """The `initvals` of the `pm.sample` under way and its chains' starts, once it has them."""
    known = frame.f_locals if (frame := _running("sample")) else {}
    return (known["initvals"], known["initial_points"]) if "initial_points" in known else None


def has_bounds(op: Op, rv: Variable) -> bool:
    """Whether a distribution's support is less than the whole line."""
    return _default_transform(op, rv) is not None


def set_statistics(trace: NDArray, by_step: list[dict[str, np.ndarray]]) -> None:
    """Give a trace the statistics of all its draws. The public way takes one draw at a time."""
    trace._stats = by_step


def set_counts(trace: MultiTrace, tune: int, draws: int, seconds: float) -> None:
    """Fill in the trace's report, from which the result takes its attributes."""
    report: Any = trace.report
    report._n_tune, report._n_draws, report._t_sampling = tune, draws, seconds


def numba_function_of(function: Function) -> tuple[Dispatcher, Dispatcher, str | None]:
    """The wrapper of a function in Numba mode, the graph's own code, and any cache key."""
    wrapper = function.vm.jit_fn  # type: ignore[attr-defined]
    inner = wrapper.py_func.__globals__.get("jitable_func", wrapper)
    return wrapper, inner, CACHED_SRC_FUNCTIONS.get(wrapper.py_func)


def function_from_source(source: str, name: str, scope: dict, key: str | None) -> Callable:
    """A Python function that Numba can keep in PyTensor's cache, under `key`."""
    return compile_numba_function_src(source, name, scope, cache_key=key)


def register_numba_code(op_class: type, function: Callable, key: str) -> None:
    """Have PyTensor's Numba backend run an Op as `function`, and cache it under `key`."""
    register_funcify_and_cache_key(op_class)(lambda op, **kwargs: (numba_njit(function), key))


def cleaned_by_bambi(bambi_model: Any, idata: Any, omit_offsets: bool) -> Any:
    """The result of `pm.sample` as Bambi's `fit` reworks it."""
    return bambi_model.backend._clean_results(
        idata, omit_offsets=omit_offsets, include_response_params=False
    )
