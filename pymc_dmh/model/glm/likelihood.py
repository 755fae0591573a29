"""One observed variable's term of logp, and the data behind it."""

import math
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from pymc_dmh.kernel.glm.family import Summary, Unsupported, known_families, require
from pymc_dmh.kernel.glm.rows import Rows, merged
from pymc_dmh.kernel.glm.sweep import OFFSET, Sweep
from pymc_dmh.model.glm import links
from pymc_dmh.model.glm.op import GlmLogp
from pymc_dmh.model.glm.predictor import Expansion, Key, Linear, broadcast_shape
from pymc_dmh.model.graphs import ModelGraph, Values, as_tensor, distribution_of, in_float64

# Past this many indexed terms a row, PyTensor's own products are likely to be faster.
_MAX_GATHERS = 32
_LINKS = {"identity": lambda v, graph: v, "log": links.logarithm, "logit": links.logit}


class Likelihood:
    """Raises `Unsupported` unless `rv` is a GLM's response, and `values` has data that suit it."""

    def __init__(self, rv: Any, graph: ModelGraph, values: Values) -> None:
        name, model = distribution_of(rv) or "", graph.model
        is_imputed = rv.name.removesuffix("_observed") + "_unobserved" in model.named_vars
        if name not in known_families() or is_imputed or model.rvs_to_transforms[rv] is not None:
            raise Unsupported
        self.rv, self._name, self._graph = rv, name, graph
        self._data, scalars = [as_tensor(model.rvs_to_values[rv])], []
        for role, parameter in zip(known_families()[name].roles, graph.parameters[rv], strict=True):
            if role in _LINKS:
                bare = links.without_guard(parameter) if role == "logit" else None
                self._guarded = bare is not None
                self._predictor = _LINKS[role](bare if self._guarded else parameter, graph)
            elif role == "data":
                self._data.append(parameter)
            else:
                scalar, data, exponents = links.factorised(parameter, graph)
                require(not exponents and (data is None or role == "scale"))
                scalars.append(in_float64(1.0 if scalar is None else scalar))
                if role == "scale":
                    self._data.append(pt.as_tensor(1.0) if data is None else data)
        sources = graph.sources(self._predictor)
        require(bool(sources) and not any(v.dtype == "float32" for v in sources))
        require(not any(map(graph.sources, self._data)))

        self._scalar_count = len(scalars)
        self._keys: list[Key] = []
        self.table = pytensor.shared(np.zeros(0, dtype=np.int64), "glm_table")
        self.table.tag.derived = True
        self.table.tag.scalars = scalars
        self.sweep: Sweep | None = None
        self.prepare(values)
        factors = ([in_float64(factor) for factor in key] for key in self._keys)
        parts = [*scalars, *(math.prod(rest, start=first) for first, *rest in factors)]
        inputs = pt.concatenate([part.ravel() for part in parts])
        self.logp = GlmLogp().make_node(inputs, self.table).outputs[0]

    def __getstate__(self) -> dict[str, Any]:
        # Its addresses mean nothing in another process, where `prepare` must be called.
        return vars(self) | {"sweep": None}

    def prepare(self, values: Values) -> None:
        """Lay out the current data. Raises `Unsupported` if it does not suit the family."""
        # Until that is done, the table must not point at anything.
        self.table.set_value(np.zeros(0, dtype=np.int64))
        self.sweep = None
        family, expansion = known_families()[self._name], Expansion(self._graph, values)
        with np.errstate(all="ignore"):
            # Copies, which the sweep may keep.
            data = [np.array(values[variable], dtype=np.float64) for variable in self._data]
            shapes = [expansion.of(self._predictor).shape, *(array.shape for array in data)]
            shape = broadcast_shape([self._predictor, *self._data], shapes)
            linear = expansion.broadcast(self._predictor, shape)
            require(all(np.isfinite(a).all() for a in (*data, *(t.weight for t in linear.terms))))
            summary = family.summarise(*(_flat(array, shape) for array in data))
            require(all(np.isfinite(part).all() for part in summary))

        keys = list(dict.fromkeys(term.key for term in linear.terms if term.key))
        self._keys = self._keys or keys
        require(keys and keys == self._keys)
        ends = np.cumsum([self._scalar_count, *(expansion.sizes[key[0]] for key in keys)])
        starts = dict(zip(keys, ends.tolist(), strict=False))
        rows = _laid_out(linear, starts, shape, summary)
        self.sweep = Sweep(
            family, merged(rows, family.merging), summary.constants, int(ends[-1]), self._guarded
        )
        self.table.set_value(self.sweep.table)


def _laid_out(
    linear: Linear, starts: dict[Key, int], shape: tuple[int, ...], summary: Summary
) -> Rows:
    """A term with one coefficient for all rows is a column, and any other is gathered."""
    columns, positions, indices, weights = [], [], [], []
    for key, index, weight in linear.terms:
        if not key and not weight.any():
            continue
        # Sums and differences of rows would wrap or round in the data's own type.
        weight = np.asarray(weight, dtype=np.float64)
        if index.size and index.min() == index.max():
            columns.append(_flat(weight, shape))
            positions.append(starts[key] + int(index.flat[0]) if key else OFFSET)
        else:
            indices.append(_flat(index + starts[key], shape))
            weights.append(_flat(weight, shape))
    require(len(indices) <= _MAX_GATHERS)
    return Rows(columns, positions, indices, weights, summary.first, summary.second)


def _flat(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A view where there can be one."""
    return np.broadcast_to(array, shape).reshape(-1)
