"""A model in which some rows of an observed variable have no weight."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.tensor import TensorVariable

from pymc_dmh.model.graphs.ops import as_tensor


class PartialModel(pm.Model):
    """It shares its variables and data with a user's model, and differs only in `logp`."""

    # By observed variable, which entries of its term count.
    kept: dict[TensorVariable, SharedVariable]

    @classmethod
    def of(cls, model: pm.Model, rv: TensorVariable, shape: tuple[int, ...]) -> "PartialModel":
        partial = object.__new__(cls)
        kept = pytensor.shared(np.ones(shape, dtype=bool), "kept rows", shape=shape)
        # PyMC 5's `sample_posterior_predictive` lists each observed variable once more.
        observed = list(dict.fromkeys(model.observed_RVs))
        partial.__dict__ = vars(model) | {"kept": {rv: kept}, "observed_RVs": observed}
        return partial

    def logp(self, vars: Any = None, jacobian: bool = True, sum: bool = True) -> Any:
        everything = [*self.free_RVs, *self.observed_RVs, *self.potentials]
        owners = everything if vars is None else vars if isinstance(vars, list | tuple) else [vars]
        terms: Any = super().logp(owners, jacobian, sum=False)
        for k, owner in enumerate(owners):
            if (kept := self.kept.get(self.values_to_rvs.get(owner, owner))) is not None:
                terms[k] = pt.switch(kept, as_tensor(terms[k]), 0.0)
        return pt.add(0.0, *(as_tensor(term).sum() for term in terms)) if sum else terms


def kept_rows(model: pm.Model, rv: TensorVariable) -> SharedVariable | None:
    """The mask of the rows that count, or None if all do."""
    return model.kept.get(rv) if isinstance(model, PartialModel) else None
