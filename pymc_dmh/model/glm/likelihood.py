"""One observed variable's term of logp as a GLM's likelihood, and the data behind it."""

import contextlib
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_dmh.kernel.glm.family import Summary, Unsupported, known_families, require
from pymc_dmh.kernel.glm.rows import Rows, merged
from pymc_dmh.kernel.glm.sweep import OFFSET, Sweep
from pymc_dmh.model.glm import links
from pymc_dmh.model.glm.op import GlmLogp
from pymc_dmh.model.glm.predictor import Coefficients, Term, terms_of
from pymc_dmh.model.graphs.ops import as_tensor, in_float64
from pymc_dmh.model.graphs.parameters import ModelGraph, distribution_of
from pymc_dmh.model.tape.reading import Reading
from pymc_dmh.model.tape.values import Values

_LINKS = {"identity": lambda v, graph: v, "log": links.logarithm, "logit": links.logit}


class Likelihood:
    """Raises `Unsupported` unless `rv` is a GLM's response, and `values` has data that suit it."""

    def __init__(self, rv: TensorVariable, graph: ModelGraph, values: Values) -> None:
        name, model = distribution_of(rv) or "", graph.model
        is_imputed = f"{rv.name}".removesuffix("_observed") + "_unobserved" in model.named_vars
        if name not in known_families() or is_imputed or model.rvs_to_transforms[rv] is not None:
            raise Unsupported
        self.rv, self.family = rv, name
        self._data, scalars = [as_tensor(model.rvs_to_values[rv])], []
        for role, parameter in zip(known_families()[name].roles, graph.parameters[rv], strict=True):
            if role in _LINKS:
                bare = links.without_guard(parameter) if role == "logit" else None
                self._guarded = bare is not None
                self._predictor = _LINKS[role](parameter if bare is None else bare, graph)
            elif role == "data":
                self._data.append(parameter)
            else:
                product = links.factorised(parameter, graph)
                require(not product.exponents and (product.data is None or role == "scale"))
                scalars.append(in_float64(1.0 if product.scalar is None else product.scalar))
                if role == "scale":
                    self._data.append(pt.as_tensor(1.0) if product.data is None else product.data)
        sources = graph.sources(self._predictor)
        require(bool(sources) and not any(v.type.dtype == "float32" for v in sources))
        require(not any(map(graph.sources, self._data)))

        self._scalar_count = len(scalars)
        self._coefficients: list[Coefficients] = []
        self.table = pytensor.shared(np.zeros(0, dtype=np.int64), "glm_table")
        self.table.tag.derived = True
        self.table.tag.scalars = scalars
        self.sweep: Sweep | None = None
        self.prepare(values)
        inputs = [part.ravel() for part in (*scalars, *map(_expression, self._coefficients))]
        self.logp = as_tensor(GlmLogp().make_node(pt.concatenate(inputs), self.table).outputs[0])

    def __getstate__(self) -> dict[str, Any]:
        # Its addresses mean nothing in another process, where `prepare` must be called.
        return vars(self) | {"sweep": None}

    def prepare(self, values: Values) -> None:
        """Lay out the current data. Raises `Unsupported` if it does not suit the family."""
        # Until that is done, the table must not point at anything.
        self.table.set_value(np.zeros(0, dtype=np.int64))
        self.sweep = None
        family, reading = known_families()[self.family], Reading(values.given)
        with np.errstate(all="ignore"):
            # Copies, which the sweep may keep.
            data = [np.array(values[variable], dtype=np.float64) for variable in self._data]
            shapes = [reading.names(self._predictor).shape, *(array.shape for array in data)]
            shape = _broadcast_shape([self._predictor, *self._data], shapes)
            terms = terms_of(reading, self._predictor, shape) if math.prod(shape) else []
            require(all(np.isfinite(a).all() for a in (*data, *(term.weight for term in terms))))
            summary = family.summarise(*(_flat(array, shape) for array in data))
            require(all(np.isfinite(part).all() for part in summary))

        found = list(dict.fromkeys(term.coefficients for term in terms if term.coefficients))
        # Data with no rows say nothing of the coefficients.
        found = found if terms else self._coefficients
        self._coefficients = self._coefficients or found
        require(bool(found) and found == self._coefficients)
        ends = np.cumsum([self._scalar_count, *(reading.names(c.variable).size for c in found)])
        # Its names take as much memory as the rows do.
        del reading
        rows = _laid_out(terms, dict(zip(found, ends.tolist(), strict=False)), summary)
        self.sweep = Sweep(
            family, merged(rows, family.merging), summary.constants, int(ends[-1]), self._guarded
        )
        self.table.set_value(self.sweep.table)


def find_likelihoods(
    observed: Iterable[TensorVariable], graph: ModelGraph, values: Values
) -> list[Likelihood]:
    """The likelihoods of those `observed` variables that are responses of a GLM."""
    found = []
    for rv in observed:
        with contextlib.suppress(Unsupported, RecursionError):
            found.append(Likelihood(rv, graph, values))
    return found


def _expression(coefficients: Coefficients) -> TensorVariable:
    scalars = (in_float64(as_tensor(v)).ravel()[place] for v, place in coefficients.scalars)
    return math.prod(scalars, start=in_float64(as_tensor(coefficients.variable)))


def _broadcast_shape(
    variables: Sequence[Variable], shapes: Sequence[tuple[int, ...]]
) -> tuple[int, ...]:
    """The common shape by PyTensor's rule: only an axis declared to have length 1 broadcasts."""
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise Unsupported from None
    for variable, own in zip(variables, shapes, strict=True):
        axes = zip(variable.type.broadcastable[::-1], own[::-1], shape[::-1], strict=False)
        require(all(length == wanted or declared for declared, length, wanted in axes))
    return shape


def _laid_out(terms: list[Term], starts: dict[Coefficients, int], summary: Summary) -> Rows:
    """A term with one coefficient for all rows is a column, and any other is gathered."""
    rows, shape = Rows([], [], [], [], summary.first, summary.second), summary.first.shape
    for coefficients, places, weight in terms:
        if coefficients is None or places.size == 1:
            rows.columns.append(_flat(weight, shape))
            rows.positions.append(starts[coefficients] + places.item() if coefficients else OFFSET)
        else:
            rows.indices.append(places + starts[coefficients])
            rows.weights.append(_flat(weight, shape))
    return rows


def _flat(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The array broadcast and flattened, as a view where there can be one."""
    return np.broadcast_to(array, shape).reshape(-1)
