"""The model's own logp, by which the shortcuts and a checkpoint are judged."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc import Model
from pymc.blocking import PointType
from pymc.logprob.utils import ParameterValueError
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor import TensorVariable

from pymc_dmh.audit.interpreter import Interpreter
from pymc_dmh.audit.judge import Judge, floating_point_events
from pymc_dmh.base.lock import compile_lock
from pymc_dmh.model.graphs.ops import has_dims, without_dims
from pymc_dmh.model.target import Target


class Reference:
    """PyMC's graph of logp, run in NumPy. Whatever cannot be computed comes back as NaN."""

    def __init__(self, model: Model) -> None:
        self._variables = list(model.value_vars)
        # A list, as PyMC has them: one tensor can be the potential of several terms.
        self.owners, self.terms = owners_of_terms(model), list(model.logp(sum=False))
        self._interpreters: dict[str, Interpreter | None] = {}
        self._check_bounds = model.check_bounds

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_interpreters": {}}

    def values(self, point: PointType, stabilised: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Each term, and the sum of the magnitudes of its entries.

        PyTensor's stabilising rewrites take longer than many evaluations, so they are optional.
        """
        graph = self._stabilised if stabilised else self._as_written
        terms = self._run(graph, point) or [np.nan] * len(self.terms)
        with np.errstate(all="ignore"):
            sums = [(np.sum(t, dtype=float), np.abs(t).sum(dtype=float)) for t in terms]
        logps, magnitudes = np.array(sums).T
        return logps, magnitudes

    def judged(self, point: PointType) -> float:
        """logp as PyTensor compiles it: -inf outside the support, or NaN if there is no telling."""
        with compile_lock:
            if (interpreter := self._interpreter(self._as_written)) is None:
                return math.nan
            with floating_point_events() as events:
                terms = interpreter.outcomes(*(arguments := self._arguments(point)))
            # No rewrite mends a term that failed with every number in range.
            is_settled = self._check_bounds and events <= {"invalid value"}
            logps = []
            for k, term in enumerate(terms):
                is_ruled_out = isinstance(term, AssertionError | ParameterValueError)
                if isinstance(term, Exception) and not is_ruled_out:
                    logps.append(math.nan)
                elif not is_ruled_out and np.isfinite(term).all():
                    logps.append(float(np.sum(term)))
                else:
                    logps.append(-math.inf if is_settled else self._judge.logp(k, arguments))
        return -math.inf if -math.inf in logps else sum(logps)

    def rewritten(self, point: PointType) -> float:
        """logp with all of PyTensor's rewrites, the last of which keep digits in far tails."""
        arguments = self._arguments(point)
        with compile_lock:
            return sum(self._judge.logp(k, arguments) for k in range(len(self.terms)))

    @functools.cached_property
    def _judge(self) -> Judge:
        return Judge(self._variables, self._as_written(), self._check_bounds)

    def gradient(self, point: PointType) -> dict[str, Any]:
        """The slopes of logp, by the name of each continuous variable."""
        names = [str(variable.name) for variable in self._continuous]
        slopes = self._run(self._slopes, point) or [np.nan] * len(names)
        return dict(zip(names, slopes, strict=True))

    @property
    def _continuous(self) -> list[Variable]:
        return [variable for variable in self._variables if variable.type.dtype.startswith("float")]

    def _as_written(self) -> list[TensorVariable]:
        return without_dims(self.terms)

    def _stabilised(self) -> list[Any]:
        return rewrite_pregrad(clone_replace(self._as_written()))

    def _slopes(self) -> Any:
        logp = pt.add(*(term.sum() for term in self._stabilised()))
        slopes: Any = pytensor.grad(logp, self._continuous, disconnected_inputs="ignore")
        # Asking PyTensor 2 for a rewrite that is not yet imported would break its import.
        lowering = ["lower_xtensor"] if has_dims(self.terms) else []
        # Without shapes, PyTensor 2 would rewrite some graphs with an `Alloc` for ever.
        rewrites = [*lowering, "ShapeOpt", "canonicalize", "stabilize"]
        return rewrite_graph(clone_replace(slopes), rewrites)

    def _arguments(self, point: PointType) -> list[np.ndarray]:
        return [np.asarray(point[v.name], dtype=v.dtype) for v in self._variables]

    def _interpreter(self, graph: Callable[[], list[Any]]) -> Interpreter | None:
        if graph.__name__ not in self._interpreters:
            self._interpreters[graph.__name__] = None
            with contextlib.suppress(Exception):
                self._interpreters[graph.__name__] = Interpreter(self._variables, graph())
        return self._interpreters[graph.__name__]

    def _run(self, graph: Callable[[], list[Any]], point: PointType) -> list[Any] | None:
        arguments = self._arguments(point)
        # A failed check of a parameter raises too, as does an Op that has no Python code.
        with compile_lock, np.errstate(all="ignore"), contextlib.suppress(Exception):
            if (interpreter := self._interpreter(graph)) is not None:
                return interpreter(*arguments)
        return None


class Oracle(NamedTuple):
    """The reference as a function of a target's flat vector, as PyMC knows that."""

    reference: Reference
    target: Target

    @property
    def rounding(self) -> float:
        return self.target.layout.rounding

    def own_logp(self, x: np.ndarray, stabilised: bool) -> tuple[float, float]:
        """logp, and the sum of the magnitudes of its terms."""
        if not self.target.takes_shortcuts:
            # It is PyTensor's own code, on the backend that decides what the model means.
            return (logp := self.target.evaluate(x).logp), abs(logp)
        logps, magnitudes = self.reference.values(self.target.point_at(x), stabilised)
        return float(logps.sum()), float(magnitudes.sum())

    def judged_logp(self, x: np.ndarray) -> float:
        if not self.target.takes_shortcuts:
            return self.target.evaluate(x).logp
        return self.reference.judged(self.target.point_at(x))

    def rewritten_logp(self, x: np.ndarray) -> float:
        if not self.target.takes_shortcuts:
            return self.target.evaluate(x).logp
        return self.reference.rewritten(self.target.point_at(x))

    def own_gradient(self, x: np.ndarray) -> np.ndarray:
        return self.target.layout.ravel(self.reference.gradient(self.target.point_at(x)))


def owners_of_terms(model: Model) -> list[Variable]:
    """What logp has a term for, in PyMC's order."""
    return [*model.free_RVs, *model.observed_RVs, *model.potentials]
