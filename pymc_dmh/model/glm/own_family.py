"""A likelihood of one of the families for which we have code that needs no compiling."""

import math
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_dmh.base import prices
from pymc_dmh.base.unsupported import Unsupported, require
from pymc_dmh.kernel.addresses import VECTOR, address_of
from pymc_dmh.kernel.glm.family import known_families
from pymc_dmh.kernel.glm.rows import merged
from pymc_dmh.kernel.glm.sweep import ROWS_ARGUMENTS, Formula, Stratum
from pymc_dmh.model.glm import links
from pymc_dmh.model.glm.predictor import Laid, flat, laid_out, terms_of
from pymc_dmh.model.graphs.ops import as_tensor, in_float64
from pymc_dmh.model.graphs.parameters import ModelGraph, distribution_of
from pymc_dmh.model.tape.reading import Reading
from pymc_dmh.model.variables.left_out import kept_rows

_LINKS = {"identity": lambda v, graph: v, "log": links.logarithm, "logit": links.logit}


class OwnFamily:
    """Raises `Unsupported` unless `rv` is the response of such a GLM."""

    def __init__(self, rv: TensorVariable, graph: ModelGraph) -> None:
        name, model = distribution_of(rv) or "", graph.model
        is_imputed = f"{rv.name}".removesuffix("_observed") + "_unobserved" in model.named_vars
        if name not in known_families() or is_imputed or model.rvs_to_transforms[rv] is not None:
            raise Unsupported
        self.name, self._data = name, [as_tensor(model.rvs_to_values[rv])]
        self._kept = kept_rows(model, rv)
        self._scalars: list[TensorVariable] = []
        for role, parameter in zip(known_families()[name].roles, graph.parameters[rv], strict=True):
            if role in _LINKS:
                bare = links.without_guard(parameter) if role == "logit" else None
                self._is_guarded = bare is not None
                self._predictor = _LINKS[role](parameter if bare is None else bare, graph)
            elif role == "data":
                self._data.append(parameter)
            else:
                product = links.factorised(parameter, graph)
                require(not product.exponents and (product.data is None or role == "scale"))
                self._scalars.append(in_float64(1.0 if product.scalar is None else product.scalar))
                if role == "scale":
                    self._data.append(pt.as_tensor(1.0) if product.data is None else product.data)
        sources = graph.sources(self._predictor)
        require(bool(sources) and not any(v.type.dtype == "float32" for v in sources))
        require(not any(map(graph.sources, self._data)))

    def lay_out(self, reading: Reading) -> Laid:
        """Raises `Unsupported` if the data do not suit the family."""
        family, values = known_families()[self.name], reading.values
        with np.errstate(all="ignore"):
            data = [np.asarray(values[variable], dtype=np.float64) for variable in self._data]
            names = reading.names(self._predictor)
            shapes = [names.shape, *(array.shape for array in data)]
            shape = _broadcast_shape([self._predictor, *self._data], shapes)
            entries = flat(np.arange(names.size).reshape(names.shape), shape)
            terms = terms_of(reading, self._predictor, entries) if math.prod(shape) else []
            data = [flat(array, shape) for array in data]
            if self._kept is not None:
                require(shape == np.shape(kept := values[self._kept]))
                data, terms = [a[kept.ravel()] for a in data], [t.at(kept.ravel()) for t in terms]
            require(all(np.isfinite(a).all() for a in (*data, *(term.weight for term in terms))))
            *numbers, constants = summary = family.summarise(*data)
            require(all(np.isfinite(part).all() for part in summary))
        coefficients, rows = laid_out([terms], numbers, len(self._scalars), reading)
        formula = Formula(
            [Stratum(address_of(family.rows, ROWS_ARGUMENTS))],
            len(self._scalars),
            prices.OWN_ROW,
            rest=address_of(family.rest, (VECTOR,) * 3),
            constants=constants,
            is_guarded=self._is_guarded,
        )
        return Laid(self._scalars, coefficients, formula, merged(rows, family.merging))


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
