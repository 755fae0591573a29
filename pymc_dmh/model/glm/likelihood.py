"""One term of logp as a likelihood that a sweep computes, and the data behind it."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import equal_computations
from pytensor.tensor import TensorVariable

from pymc_dmh.base.unsupported import Unsupported, require
from pymc_dmh.kernel.glm.sweep import Sweep
from pymc_dmh.model.glm.any_family import AnyFamily
from pymc_dmh.model.glm.op import GlmLogp
from pymc_dmh.model.glm.own_family import OwnFamily
from pymc_dmh.model.glm.predictor import Coefficients, Laid
from pymc_dmh.model.graphs.ops import as_tensor, in_float64
from pymc_dmh.model.graphs.parameters import ModelGraph
from pymc_dmh.model.tape.reading import Reading

# An observed variable, or the number of a potential.
Key = TensorVariable | int
# Our own families leave a predictor that is not linear to the tape, row by row. Past so many
# entries that is slower than a compiled loop, which takes the predictor in.
_MOST_LEFT = 100_000


class Likelihood:
    """The term that `key` names, as `family` has `laid` it out."""

    def __init__(self, key: Key, family: OwnFamily | AnyFamily, laid: Laid) -> None:
        self.key, self.family = key, family
        self._scalars, self._coefficients = laid.scalars, laid.coefficients
        self.table = pytensor.shared(np.zeros(0, dtype=np.int64), "glm_table")
        self.table.tag.derived = True
        self.table.tag.scalars = laid.scalars
        self._take(laid)
        parts = (*map(in_float64, laid.scalars), *map(_expression, laid.coefficients))
        inputs = pt.concatenate([part.ravel() for part in parts])
        self.logp = as_tensor(GlmLogp().make_node(inputs, self.table).outputs[0])

    def __getstate__(self) -> dict[str, Any]:
        # Its addresses mean nothing in another process, where `prepare` must be called.
        return vars(self) | {"sweep": None}

    def __str__(self) -> str:
        return f"{getattr(self.key, 'name', 'a potential')} ({self.family.name})"

    def prepare(self, reading: Reading) -> None:
        """Lay out the current data. Raises `Unsupported` if they need another sweep."""
        # Until that is done, the table must not point at anything.
        self.table.set_value(np.zeros(0, dtype=np.int64))
        self.sweep: Sweep | None = None
        laid = self.family.lay_out(reading)
        # Data with no rows say nothing of the coefficients.
        if not laid.rows.size:
            sizes = {own: np.size(reading.values[own.variable]) for own in self._coefficients}
            laid = laid._replace(coefficients=sizes)
        require(list(laid.coefficients) == list(self._coefficients))
        require(len(laid.scalars) == len(self._scalars))
        require(equal_computations(laid.scalars, self._scalars))  # type: ignore[arg-type]
        self._take(laid)

    def _take(self, laid: Laid) -> None:
        inputs = laid.formula.scalars + sum(laid.coefficients.values())
        self.sweep = Sweep(laid.formula, laid.rows, inputs)
        self.table.set_value(self.sweep.table)


def find_likelihoods(
    terms: Mapping[Key, TensorVariable], graph: ModelGraph, reading: Reading
) -> list[Likelihood]:
    """The likelihoods of those `terms` that a sweep computes faster than the tape would."""
    found = (_likelihood_of(key, term, graph, reading) for key, term in terms.items())
    return [likelihood for likelihood in found if likelihood is not None]


def _likelihood_of(
    key: Key, term: TensorVariable, graph: ModelGraph, reading: Reading
) -> Likelihood | None:
    best: tuple[OwnFamily | AnyFamily, Laid] | None = None
    with contextlib.suppress(Unsupported, RecursionError):
        if not isinstance(key, int):
            laid = (own := OwnFamily(key, graph)).lay_out(reading)
            best = (own, laid) if laid.coefficients else None
    left = _left_to_tape(best[1]) if best else math.inf
    with contextlib.suppress(Unsupported, RecursionError):
        if left > _MOST_LEFT:
            laid = (other := AnyFamily(term, graph.model.check_bounds)).lay_out(reading)
            best = (other, laid) if _left_to_tape(laid) < left / 2 else best
    return best and Likelihood(key, *best)


def _left_to_tape(laid: Laid) -> int:
    return sum(laid.coefficients.values())


def _expression(coefficients: Coefficients) -> TensorVariable:
    scalars = (in_float64(as_tensor(v)).ravel()[place] for v, place in coefficients.scalars)
    return math.prod(scalars, start=in_float64(as_tensor(coefficients.variable)))
