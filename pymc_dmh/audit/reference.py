"""The model's own logp, by which the shortcuts and a checkpoint are judged."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc import Model
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor import TensorVariable

from pymc_dmh.audit.interpreter import Interpreter
from pymc_dmh.base.lock import compile_lock
from pymc_dmh.base.tolerance import NEGLIGIBLE
from pymc_dmh.model.graphs.ops import has_dims, without_dims
from pymc_dmh.model.target import Target
from pymc_dmh.model.variables.layout import Point


class Reference:
    """PyMC's graph of logp, run in NumPy. Whatever cannot be computed comes back as NaN."""

    def __init__(self, model: Model) -> None:
        self._variables = list(model.value_vars)
        # A list, as PyMC has them: one tensor can be the potential of several terms.
        self.owners, self.terms = owners_of_terms(model), list(model.logp(sum=False))
        self._interpreters: dict[str, Interpreter | None] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_interpreters": {}}

    def values(self, point: Point, stabilised: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Each term, and the sum of the magnitudes of its entries.

        PyTensor's stabilising rewrites take longer than many evaluations, so they are optional.
        """
        graph = self._stabilised if stabilised else self._as_written
        terms = self._run(graph, point) or [np.nan] * len(self.terms)
        with np.errstate(all="ignore"):
            sums = [(np.sum(t, dtype=float), np.abs(t).sum(dtype=float)) for t in terms]
        logps, magnitudes = np.array(sums).T
        return logps, magnitudes

    def gradient(self, point: Point) -> dict[str, Any]:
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
        return rewrite_graph(clone_replace(slopes), [*lowering, "canonicalize", "stabilize"])

    def _run(self, graph: Callable[[], list[Any]], point: Point) -> list[Any] | None:
        arguments = [np.asarray(point[v.name], dtype=v.dtype) for v in self._variables]
        with compile_lock, np.errstate(all="ignore"):
            # A failed check of a parameter raises too, as does an Op that has no Python code.
            try:
                if graph.__name__ not in self._interpreters:
                    self._interpreters[graph.__name__] = None
                    self._interpreters[graph.__name__] = Interpreter(self._variables, graph())
                interpreter = self._interpreters[graph.__name__]
                return None if interpreter is None else interpreter(*arguments)
            except Exception:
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
        logps, magnitudes = self.reference.values(self.target.point_at(x), stabilised)
        return float(logps.sum()), float(magnitudes.sum())

    def own_gradient(self, x: np.ndarray) -> np.ndarray:
        return self.target.layout.ravel(self.reference.gradient(self.target.point_at(x)))


def disagreements(
    given: Mapping[Variable, np.ndarray], outputs: Sequence[Variable], ours: Sequence[np.ndarray]
) -> list[int]:
    """The places among `outputs` at which the graph, where it is finite, does not give `ours`."""
    with compile_lock, np.errstate(all="ignore"):
        try:
            own = Interpreter(list(given), outputs)(*map(np.asarray, given.values()))
        except Exception:
            return []
        return [k for k, pair in enumerate(zip(own, ours, strict=True)) if not _is_close(*pair)]


def _is_close(own: np.ndarray, ours: np.ndarray) -> bool:
    if np.shape(own) != np.shape(ours):
        return False
    is_finite = np.isfinite(own)
    own, ours = (np.asarray(values, np.float64)[is_finite] for values in (own, ours))
    return bool(np.all(np.abs(own - ours) <= NEGLIGIBLE * (1 + np.abs(own).max(initial=0))))


def owners_of_terms(model: Model) -> list[Variable]:
    """What logp has a term for, in PyMC's order."""
    return [*model.free_RVs, *model.observed_RVs, *model.potentials]
