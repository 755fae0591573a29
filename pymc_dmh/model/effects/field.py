"""A Gaussian Markov random field, such as an ICAR, that the model multiplies by a scale."""

import contextlib
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_dmh.adaptation.effects.elimination import MAX_DENSE
from pymc_dmh.adaptation.effects.hessian import from_design
from pymc_dmh.kernel.effects.budget import Budget, OverBudget
from pymc_dmh.kernel.effects.records import Batch, PriorTerms
from pymc_dmh.model.effects.block import Block, Independent, Precision
from pymc_dmh.model.effects.design import Design, Roles
from pymc_dmh.model.graphs.layout import Layout
from pymc_dmh.model.tape.values import Values

# For each value, on average. A map's regions have about six neighbours.
_MAX_LINKS = 12
# An intrinsic field's precision is singular. This is far below its other eigenvalues.
_RIDGE = 1 + 1e-6


@dataclass
class Field(Block):
    # For u, which is the value times its scale.
    scaled: Independent
    # The prior precision of the value.
    structure: sparse.csr_array
    # The value's mean is this multiple of what u says, so a tight constraint on it is none on u.
    mean_share: float

    @property
    def form(self) -> str:
        return "Markov random field"

    @property
    def spread(self) -> list[TensorVariable]:
        return self.scaled.spread

    def deviation(self) -> TensorVariable:
        return self._with_mean_times(1 / self.mean_share, self.scaled.deviation())

    def value_from(self, deviation: TensorVariable) -> TensorVariable:
        return self.scaled.value_from(self._with_mean_times(self.mean_share, deviation))

    def _with_mean_times(self, factor: float, field: TensorVariable) -> TensorVariable:
        # With `mean`, a factor of 1 would send PyTensor 2's rewrites round in a circle.
        return field + (factor - 1) / self.places.size * field.sum()

    def log_jacobian(self, deviation: TensorVariable) -> TensorVariable:
        return self.scaled.log_jacobian(deviation) + np.log(self.mean_share)

    def precision(self) -> Precision:
        lower = sparse.tril(self.structure, format="coo")
        # Differences gave these, so that equal entries are equal only in their first digits.
        rounded = lower.data.astype(np.float32).astype(np.float64)
        links = sparse.csr_array((-rounded, lower.coords), lower.shape)
        sums = links.sum(axis=0) + links.sum(axis=1) - 2 * links.diagonal()
        # Rounding must not leave a row's sum below zero.
        entries = np.where(
            lower.row == lower.col, _RIDGE * np.maximum(rounded, sums[lower.row]), rounded
        )
        distinct, sources = np.unique(entries, return_inverse=True)
        values = pt.as_tensor(distinct) / self.scaled.deviation_scale.squeeze() ** 2
        rows, columns = (part.astype(np.int64) for part in lower.coords)
        return Precision(values, distinct.size, PriorTerms(rows, columns, sources))

    def batches(self) -> list[Batch]:
        return [Batch(self.places.ravel(), "series")]


def structure_of(
    terms: list[TensorVariable], value: Variable, shape: tuple[int, ...]
) -> sparse.csr_array | None:
    """Minus the Hessian of terms of `value` alone, if it is constant, and has a few links a row."""
    layout, rng = Layout([value], {str(value.name): shape}), np.random.default_rng(0)
    design, found = Design(terms, [], Roles([value], [value], []), layout), []
    for position in rng.normal(size=(2, layout.size)):
        expansion = None
        with np.errstate(all="ignore"), contextlib.suppress(OverBudget):
            if linearised := design.linearised(position, {}, {}, budget := Budget(layout.size)):
                expansion = from_design(linearised, [], position[None], 1e-16, budget)
        if expansion is None:
            return None
        found.append(expansion.hessian)
    first, second = found
    is_sparse = layout.size < first.nnz <= max((1 + _MAX_LINKS) * layout.size, MAX_DENSE**2)
    return first if is_sparse and abs(first - second).max() < 1e-6 * first.max() else None


def mean_share_of(
    terms: list[TensorVariable],
    value: Variable,
    shape: tuple[int, ...],
    structure: sparse.csr_array,
) -> float:
    """The factor that brings the precision of the mean to 1, if a sum to zero makes it far more."""
    ones = np.ones(shape, value.type.dtype)
    points = (Values({value: length * ones}) for length in (1, 0, -1))
    up, middle, down = (sum(np.sum(values[term]) for term in terms) for values in points)
    return float(max((2 * middle - up - down - structure.sum()) / ones.size, 1.0) ** -0.5)
