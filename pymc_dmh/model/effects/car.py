"""A proper conditional autoregression, whose precision is τ(D − αW)."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_dmh.kernel.effects.records import Batch, PriorTerms
from pymc_dmh.model.effects.block import Block, Precision
from pymc_dmh.model.graphs.ops import as_tensor


@dataclass
class ProperField(Block):
    mean: TensorVariable
    # W, whose rows sum to D.
    neighbours: sparse.csr_array
    alpha: TensorVariable
    tau: TensorVariable

    @property
    def form(self) -> str:
        return "conditional autoregression"

    @property
    def spread(self) -> list[TensorVariable]:
        return [self.alpha, self.tau]

    def deviation(self) -> TensorVariable:
        return as_tensor(self.value) - self.mean

    def value_from(self, deviation: TensorVariable) -> TensorVariable:
        return self.mean + deviation

    def precision(self) -> Precision:
        links, places = sparse.tril(self.neighbours, -1, format="coo"), self.places.ravel()
        degrees, of_places = np.unique(self.neighbours.sum(axis=0), return_inverse=True)
        weights, of_links = np.unique(links.data, return_inverse=True)
        # Past these bounds the model has no finite logp, and P no factor.
        alpha, tau = pt.clip(self.alpha.sum(), -1, 1), pt.abs(self.tau.sum())
        values = tau * pt.concatenate([pt.as_tensor(degrees), -alpha * weights])
        rows, columns = (np.append(places, part) for part in links.coords)
        terms = PriorTerms(rows, columns, np.append(of_places, degrees.size + of_links))
        return Precision(values, degrees.size + weights.size, terms)

    def batches(self) -> list[Batch]:
        return [Batch(self.places.ravel(), "series")]
