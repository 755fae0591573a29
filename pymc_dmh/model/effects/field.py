"""A Gaussian Markov random field, such as an ICAR, that the model multiplies by a scale."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from pymc_dmh.adaptation.effects.elimination import MAX_DENSE
from pymc_dmh.adaptation.effects.hessian import from_design
from pymc_dmh.model.effects.block import Block, Independent, Precision
from pymc_dmh.model.effects.design import Design, Roles
from pymc_dmh.model.interpreter import Interpreter
from pymc_dmh.model.layout import Layout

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
    potentials: list[Any]
    # The value's mean is this multiple of what u says, so a tight constraint on it is none on u.
    mean_share: float

    @property
    def form(self) -> str:
        return "Markov random field"

    @property
    def spread(self) -> list[Any]:
        return self.scaled.spread

    @property
    def more_priors(self) -> list[Any]:
        return self.potentials

    def deviation(self) -> Any:
        return self._with_mean_times(1 / self.mean_share, self.scaled.deviation())

    def value_from(self, deviation: Any) -> Any:
        return self.scaled.value_from(self._with_mean_times(self.mean_share, deviation))

    def _with_mean_times(self, factor: float, field: Any) -> Any:
        # With `mean`, a factor of 1 would send PyTensor 2's rewrites round in a circle.
        return field + (factor - 1) / self.places.size * field.sum()

    def log_jacobian(self, deviation: Any) -> Any:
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
        return Precision(values, distinct.size, np.array([*lower.coords, sources], dtype=np.int64))

    def batches(self) -> list[tuple[np.ndarray, str]]:
        return [(self.places.ravel(), "series")]


def structure_of(terms: list[Any], value: Any, shape: tuple[int, ...]) -> sparse.csr_array | None:
    """Minus the Hessian of terms of `value` alone, if it is constant, and has a few links a row."""
    layout, rng = Layout([value], {value.name: shape}), np.random.default_rng(0)
    design, found = Design(terms, 0, Roles([value], [value], []), layout), []
    for position in rng.normal(size=(2, layout.size)):
        predictors = design.predictors(position, {}, {}) or []
        with np.errstate(all="ignore"):
            expansion = from_design(predictors, [], position[None], 1e-16)
        if expansion is None:
            return None
        found.append(expansion.hessian)
    first, second = found
    is_sparse = layout.size < first.nnz <= max((1 + _MAX_LINKS) * layout.size, MAX_DENSE**2)
    return first if is_sparse and abs(first - second).max() < 1e-6 * first.max() else None


def mean_share_of(terms: list[Any], value: Any, shape: tuple[int, ...], structure: Any) -> float:
    """What makes the precision of the field's mean about 1, if a sum to zero makes it far more."""
    logp, ones = Interpreter([value], [term.sum() for term in terms]), np.ones(shape, value.dtype)
    up, middle, down = (sum(logp(length * ones)) for length in (1, 0, -1))
    return float(max((2 * middle - up - down - structure.sum()) / ones.size, 1.0) ** -0.5)
