"""Which places of the flat vector stand for values with a bound."""

from collections.abc import Iterator, Sequence

import numpy as np
from pymc import Model
from pymc.logprob.transforms import CircularTransform
from pytensor.graph.basic import Variable

from pymc_dmh.layers.knee import Bounded
from pymc_dmh.model.graphs.layout import Layout


def bounded_among(
    model: Model, variables: Sequence[Variable], layout: Layout, left_out: frozenset[Variable]
) -> Iterator[Bounded]:
    """A wrong guess costs only speed, since a knee is a map of PyMC's unconstrained values."""
    for variable, part in zip(variables, layout.parts, strict=True):
        rv = model.values_to_rvs[variable]
        transform = model.rvs_to_transforms[rv]
        places = np.arange(part.place.start, part.place.stop).reshape(part.shape or 1)
        last = getattr(transform, "transform_list", [transform])[-1]
        kind = type(last).__name__.removesuffix("Transform")
        if variable in left_out or not places.size:
            continue
        if kind == "Interval" and hasattr(last, "args_fn"):
            bounds = last.args_fn(*rv.owner.inputs)
            kind = "Log" if any(bound is None for bound in bounds) else "LogOdds"
        if kind == "Log" or (kind == "Ordered" and getattr(last, "positive", False)):
            yield Bounded(places.ravel(), 1)
        elif kind == "Ordered" and places.shape[-1] > 1:
            yield Bounded(places[..., 1:].ravel(), 1)
        elif kind == "LogOdds":
            yield Bounded(places.ravel(), 2, 2.0)
        elif kind == "Simplex":
            yield Bounded(places[..., 0].ravel(), places.shape[-1] + 1)


def angles_among(model: Model, variables: Sequence[Variable]) -> list[Variable]:
    """The value variables that PyMC takes round a circle."""
    transforms = (model.rvs_to_transforms[model.values_to_rvs[v]] for v in variables)
    return [
        v for v, t in zip(variables, transforms, strict=True) if isinstance(t, CircularTransform)
    ]
