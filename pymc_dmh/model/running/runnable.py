"""Chooses what runs a graph: the tape, or code that PyTensor compiles for it."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from pytensor.compile.mode import get_default_mode

from pymc_dmh.base.lock import compile_lock
from pymc_dmh.base.log import log
from pymc_dmh.kernel.addresses import Pointer
from pymc_dmh.model.graphs.flat import FlatGraph
from pymc_dmh.model.running.compiled import Compiled
from pymc_dmh.model.tape.function import Tape
from pymc_dmh.model.tape.names import Uncovered

# The tape may take this many times as long as PyTensor's code would, and so many nanoseconds more.
# Over the 30,000 or so evaluations of a run, that is less than compiling takes.
_SLOWER_BY, _LONGER_BY = 1.25, 80_000


class TapeRefused(ValueError):
    """The user insisted on the tape, which cannot run the model."""


@dataclass
class Backend:
    """The user's say in how graphs are run."""

    tape: bool | Literal["auto"] = "auto"
    compile_kwargs: dict[str, Any] = field(default_factory=dict)
    # Whether the log has said why something is compiled.
    has_explained: bool = False

    def __post_init__(self) -> None:
        if not (self.tape == "auto" or isinstance(self.tape, bool | np.bool_)):
            raise ValueError(f'`tape` must be "auto", True or False; got {self.tape!r}.')
        if self.tape != "auto" and self.tape and not self.allows_tape:
            raise ValueError(
                f"`tape=True` compiles nothing, so `compile_kwargs` {self.compile_kwargs} would "
                "have no effect. Leave one of them out."
            )

    @property
    def allows_tape(self) -> bool:
        return bool(self.tape) and self.compile_kwargs in ({}, {"mode": None})


class Runnable:
    """A graph with the signature of a density. It chooses again whenever its data change.

    `fallback` has the keywords to compile with, if they are not to be the user's. With an
    `ambiguity`, it is compiled for the backend that PyMC would use. `check` comes before any use of
    compiled code on new data, and may raise.
    """

    def __init__(
        self,
        graph: FlatGraph,
        backend: Backend,
        fallback: dict[str, Any] | None = None,
        ambiguity: str | None = None,
        check: Callable[[], None] | None = None,
    ) -> None:
        self._ambiguity, self._check = ambiguity, check
        self._graph, self._backend, self._fallback = graph, backend, fallback
        self._compiled: Compiled | None = None
        self._choose()

    def _choose(self) -> None:
        self.tape: Tape | None = None
        # Why there is no tape, to follow "since".
        self.reason = "`tape` or `compile_kwargs` asks for that"
        with compile_lock:
            refusal: Exception | None = None
            if self._backend.allows_tape:
                try:
                    self.tape = self._worthwhile()
                    return
                except Exception as error:
                    refusal = error
            # Compiling takes long, and its code would name no array.
            if self._check is not None:
                self._check()
            if refusal is not None:
                self._explain(refusal)
            if self._compiled is None:
                options = self._fallback or self._backend.compile_kwargs
                if self._ambiguity and options.get("mode") is None:
                    options = options | {"mode": get_default_mode()}
                self._compiled = Compiled(self._graph, options)

    def _worthwhile(self) -> Tape:
        if self._ambiguity:
            raise Uncovered(self._ambiguity)
        tape = Tape(self._graph)
        is_slow = tape.work > _SLOWER_BY * tape.compiled_work + _LONGER_BY
        if is_slow and self._backend.tape == "auto" and self._fallback is None:
            raise Uncovered(
                f"the tape would take {tape.work / tape.compiled_work:.1f} times as long"
            )
        return tape

    def _explain(self, error: Exception) -> None:
        # Any other error is likely to be the model's, and PyTensor's own code will then raise it.
        reason = str(error) if isinstance(error, Uncovered) else f"lowering it raised {error!r}"
        self.reason = textwrap.shorten(reason, 200)
        if self._fallback is not None:
            return
        if self._backend.tape != "auto":
            raise TapeRefused(
                f'tape=True cannot be used, since {reason}. Use tape="auto".'
            ) from error
        if not self._backend.has_explained:
            self._backend.has_explained = True
            log.info(f"DirectionalMetropolis: compiling with PyTensor, since {self.reason}.")

    def __getstate__(self) -> dict[str, Any]:
        # A tape's addresses mean nothing in another process, where `bind` lowers it again.
        return vars(self) | {"tape": None, "_compiled": None if self.tape else self._compiled}

    def bind(self, data_changed: bool) -> None:
        """Take up the other variables' values and, if they may have changed, the data."""
        if self.tape is not None and self.tape.bind(data_changed):
            return
        if self.tape is not None or self._compiled is None or data_changed:
            self._choose()
        if self.tape is None and self._compiled is not None:
            self._compiled.bind()

    @property
    def _current(self) -> Tape | Compiled:
        found = self.tape or self._compiled
        if found is None:
            raise RuntimeError("A graph was called before it was bound to its data.")
        return found

    @property
    def pointer(self) -> Pointer | None:
        return self._current.pointer

    @property
    def work(self) -> float:
        """Nanoseconds for a call, roughly."""
        return self._current.work

    @property
    def needs_python(self) -> bool:
        """Whether a call may hold the GIL, or run code that is not safe in threads."""
        return self._current.needs_python

    @property
    def calls_blas(self) -> bool:
        """Whether a call may use BLAS or LAPACK."""
        return self.tape is None or self.tape.calls_blas

    @property
    def survives_fork(self) -> bool:
        return self._current.survives_fork

    def __call__(self, x: np.ndarray, out: np.ndarray) -> float:
        return self._current(x, out)
