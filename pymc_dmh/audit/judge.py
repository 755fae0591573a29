"""The last word where NumPy overflows: a graph with all the rewrites that compiling gives it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace

from pymc_dmh.audit.interpreter import Interpreter
from pymc_dmh.base.lock import compile_lock
from pymc_dmh.base.tolerance import NEGLIGIBLE

# These only make compiled code fast, and would make NumPy slow.
_FOR_SPEED = ("fusion", "inplace", "cxx_only", "BlasOpt", "scan")
# PyMC adds one of these to every mode.
_KEEPING_CHECKS = "local_check_parameter_to_ninf_switch"
_DROPPING_CHECKS = "local_remove_check_parameter"
_LOST_RANGE = {"overflow", "underflow"}


class Verdict(NamedTuple):
    value: Any
    # Whether some number left the range of a float on the way.
    lost_range: bool


class Judge:
    """Runs `outputs` as PyTensor would compile them. Each is rewritten when first asked for."""

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], check_bounds: bool = True
    ) -> None:
        self._inputs, self._outputs, self._check_bounds = list(inputs), outputs, check_bounds
        self._interpreters: dict[int, Interpreter] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_interpreters": {}}

    def verdict(self, output: int, arguments: Sequence[np.ndarray]) -> Verdict:
        """The value of an output, or an error if it cannot be computed."""
        with compile_lock:
            try:
                if output not in self._interpreters:
                    rewritten = self._rewritten(self._outputs[output])
                    self._interpreters[output] = Interpreter(self._inputs, rewritten)
            except Exception as error:
                return Verdict(error, False)
            with floating_point_events() as events:
                (value,) = self._interpreters[output].outcomes(*arguments)
        return Verdict(value, not _LOST_RANGE.isdisjoint(events))

    def _rewritten(self, output: Variable) -> list[Variable]:
        checks = _KEEPING_CHECKS if self._check_bounds else _DROPPING_CHECKS
        graph = FunctionGraph(outputs=clone_replace([output]), clone=False)
        mode = Mode("py", "fast_run").including(checks).excluding(*_FOR_SPEED)
        with np.errstate(all="ignore"):
            mode.optimizer.rewrite(graph)
        return graph.outputs

    def logp(self, output: int, arguments: Sequence[np.ndarray]) -> float:
        """A term of logp: -inf if the point is ruled out, and NaN if there is no telling."""
        value, lost_range = self.verdict(output, arguments)
        if isinstance(value, Exception):
            return -math.inf if isinstance(value, AssertionError) else math.nan
        with np.errstate(all="ignore"):
            total = float(np.sum(value))
        return total if math.isfinite(total) else math.nan if lost_range else -math.inf


@contextmanager
def floating_point_events() -> Iterator[set[str]]:
    """Collects NumPy's names for what goes wrong in the block, such as "overflow"."""
    events: set[str] = set()
    with np.errstate(all="call", call=lambda kind, flags: events.add(kind)):
        yield events


def disagreements(
    given: Mapping[Variable, np.ndarray], outputs: Sequence[Variable], ours: Sequence[np.ndarray]
) -> list[int]:
    """The places among `outputs` at which PyTensor has a finite value that `ours` lacks."""
    arguments, found = list(map(np.asarray, given.values())), []
    with compile_lock:
        with floating_point_events() as events:
            written = Interpreter(list(given), outputs).outcomes(*arguments)
        judge, may_be_rewritten = Judge(list(given), outputs), bool(events - {"invalid value"})
        for k, (own, value) in enumerate(zip(written, ours, strict=True)):
            is_doubtful = may_be_rewritten and not np.isfinite(value).all()
            if is_doubtful or not _is_close(own, value):
                found += [k] * (not _is_close(judge.verdict(k, arguments).value, value))
    return found


def _is_close(own: np.ndarray | Exception, ours: np.ndarray) -> bool:
    if isinstance(own, Exception):
        return True
    if np.shape(own) != np.shape(ours):
        return False
    is_finite = np.isfinite(own)
    own, ours = (np.asarray(values, np.float64)[is_finite] for values in (own, ours))
    with np.errstate(all="ignore"):
        return bool(np.all(np.abs(own - ours) <= NEGLIGIBLE * (1 + np.abs(own).max(initial=0))))
