"""The model's own logp, by which the shortcuts and a checkpoint are judged."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph

from pymc_dmh.model.compiled import compile_lock
from pymc_dmh.model.interpreter import Interpreter, has_dims, without_dims

Point = Mapping[str, np.ndarray]


class Reference:
    """Whatever cannot be computed comes back as NaN."""

    def __init__(self, model: Any) -> None:
        self._variables = list(model.value_vars)
        # By random variable or potential, before any sum.
        self.terms = dict(zip(terms_of(model), model.logp(sum=False), strict=True))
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
        """By the name of each continuous variable."""
        names = [variable.name for variable in self._continuous]
        slopes = self._run(self._slopes, point) or [np.nan] * len(names)
        return dict(zip(names, slopes, strict=True))

    @property
    def _continuous(self) -> list[Any]:
        return [variable for variable in self._variables if variable.dtype.startswith("float")]

    def _as_written(self) -> list[Any]:
        return without_dims(list(self.terms.values()))

    def _stabilised(self) -> list[Any]:
        return rewrite_pregrad(clone_replace(self._as_written()))

    def _slopes(self) -> Any:
        logp = pt.add(*(term.sum() for term in self._stabilised()))
        slopes: Any = pytensor.grad(logp, self._continuous, disconnected_inputs="ignore")
        # Asking PyTensor 2 for a rewrite that is not yet imported would break its import.
        lowering = ["lower_xtensor"] if has_dims(list(self.terms.values())) else []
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


def terms_of(model: Any) -> list[Any]:
    """What logp has a term for, in PyMC's order."""
    return [*model.free_RVs, *model.observed_RVs, *model.potentials]
