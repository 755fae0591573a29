"""Effects of any other family, for which a normal stands in where the map needs their prior.

On the unconstrained scale, that normal is centred on the family's support point, and is as high
there as the family's own density. The prior itself stays in logp.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_dmh.base.unsupported import require
from pymc_dmh.kernel.effects.records import Batch
from pymc_dmh.model.effects.block import (
    Independent,
    Precision,
    or_else,
    safe_multiplier,
    split_by_kind,
)
from pymc_dmh.model.graphs.ops import as_tensor, in_float64, is_real, operation
from pymc_dmh.model.graphs.parameters import ModelGraph, core_op_of
from pymc_dmh.model.tape.values import Values
from pymc_dmh.private import has_bounds

# Where the continuous families of PyTensor and PyMC are defined.
_MODULES = ("pytensor.tensor.random.basic", "pymc.distributions.continuous")
_TRANSFORMS = {
    "NoneType": None,
    "LogTransform": pm.distributions.transforms.log,
    "LogOddsTransform": pm.distributions.transforms.logodds,
}
# The least log height of a candidate for the centre between bounds. It keeps the width below 20.
_LEAST_HEIGHT = -4.0
# PyTensor 2 never finishes rewriting a constant 0 over a vector, as a residual at its centre is.
_ZERO = pytensor.shared(np.float64(0.0))


class PriorFamily(NamedTuple):
    """A scalar distribution, on the scale that its `transform` gives."""

    op: Op
    transform: Transform | None

    def _drawn(self, parameters: Sequence[TensorVariable]) -> TensorVariable:
        if isinstance(self.op, RandomVariable):
            rng = pytensor.shared(np.random.default_rng(0))
            # A support point in single precision would hide which parameter is the location.
            (op := copy.copy(self.op)).dtype = "float64"
            return op.make_node(rng, None, *parameters).outputs[1]
        with pytensor.config.change_flags(floatX="float64"):
            return self.op.rebuild_rv(*parameters)  # type: ignore[attr-defined]

    def logp(self, parameters: Sequence[TensorVariable], value: TensorVariable) -> TensorVariable:
        if not isinstance(self.op, RandomVariable):
            # A symbolic one takes its size from its parameters, and gives logp that size.
            parameters = pt.broadcast_arrays(value, *parameters)[1:]
        drawn = self._drawn(parameters)
        if self.transform is None:
            return pm.logp(drawn, value, warn_rvs=False)
        given = value, *drawn.owner.inputs
        own = pm.logp(drawn, self.transform.backward(*given), warn_rvs=False)
        return own + self.transform.log_jac_det(*given)

    def peak(self, parameters: Sequence[TensorVariable]) -> tuple[TensorVariable, TensorVariable]:
        """A point near the mode, and the log density there."""
        drawn = self._drawn(parameters)
        point, inputs = in_float64(support_point(drawn)), drawn.owner.inputs
        centre = self.transform.forward(point, *inputs) if self.transform else point
        if self.transform is None or not hasattr(self.transform, "args_fn"):
            return centre, self.logp(parameters, centre + _ZERO)
        # A truncated family's support point ignores its location. So its parameters are candidates
        # too, each by the density at it.
        centres, heights = (
            [centre],
            [pt.logaddexp(self.logp(parameters, centre + _ZERO), _LEAST_HEIGHT)],
        )
        bounds = self.transform.args_fn(*inputs)
        lower, upper = (
            far if b is None else b for b, far in zip(bounds, (-np.inf, np.inf), strict=True)
        )
        for parameter in (p for p in parameters if not isinstance(p, Constant)):
            is_inside = (parameter > lower) & (parameter < upper)
            centres.append(self.transform.forward(pt.where(is_inside, parameter, point), *inputs))
            heights.append(pt.where(is_inside, self.logp(parameters, centres[-1] + _ZERO), -np.inf))
        weights = [pt.exp(height) for height in heights]
        total = pt.add(*weights)
        return pt.add(*map(pt.mul, weights, centres)) / total, pt.log(total)


@dataclass
class StandIn(Independent):
    """`scale` is the width of the normal that stands in for the prior."""

    # What the scales add to that normal's centre, as they do in a skewed family. It stays in u, so
    # that the likelihood's quadratic need not move with them.
    pull: TensorVariable | None = None
    # For a family with a location: its parameters with that at 0.
    shifted: tuple[PriorFamily, list[TensorVariable]] | None = None

    @property
    def form(self) -> str:
        return f"{super().form} stand-in"

    @property
    def is_normal(self) -> bool:
        return False

    def log_prior(self, deviation: TensorVariable) -> TensorVariable | None:
        if self.shifted is None or self.multiplier is not None:
            return None
        family, parameters = self.shifted
        return family.logp(parameters, deviation * self._unit)

    def precision(self) -> Precision:
        own = super().precision()
        return own if self.pull is None else self._pulled_toward(self.pull, own)

    def batches(self) -> list[Batch]:
        return [Batch(places, super(StandIn, self).form) for places in split_by_kind(self.shape)]


def family_of(rv: TensorVariable, transform: Transform | None) -> PriorFamily | None:
    op = core_op_of(rv)
    if type(op).__module__ not in _MODULES or getattr(op, "ndim_supp", None) != 0:
        return None
    if not is_real(rv):
        return None
    # Its location would take the bounds of its support along.
    if transform is None and has_bounds(op, rv):
        return None
    if (kind := type(transform).__name__) in _TRANSFORMS:
        return PriorFamily(op, _TRANSFORMS[kind])
    is_interval = kind in ("Interval", "IntervalTransform") and not hasattr(rv.type, "dims")
    return PriorFamily(op, transform) if is_interval else None


def stand_in(
    graph: ModelGraph,
    family: PriorFamily,
    parameters: list[TensorVariable],
    block: tuple[TensorVariable, Variable, tuple[int, ...]],
    values: Values,
    multiplier: TensorVariable | None,
) -> StandIn:
    """`values` are those at a point where nothing is special. Raises `Unsupported`."""
    varying = [k for k, parameter in enumerate(parameters) if graph.sources(parameter)]
    locations = _locations(family, [values[parameter] for parameter in parameters], varying)
    # On the log scale, it is a rate or a scale that only shifts the density.
    neutral = pt.constant(float(family.transform is not None), dtype="float64")
    own = [neutral if k in locations else parameter for k, parameter in enumerate(parameters)]
    pull, height = family.peak(own)
    # A support point can overflow where the density is as good as ever.
    pull, width = or_else(pull, 0.0), or_else(pt.exp(-height) / math.sqrt(2 * math.pi), 1.0)
    if family.transform is None:
        require(len(locations) == 1)
        mean = parameters[locations[0]]
        # With a learned mean it is centred, and the model scales it as it would any coefficient.
        multiplier = None if graph.sources(mean) else multiplier
        found = StandIn(*block, mean, width, multiplier, shifted=(family, own))
        if np.any(values[pull]):
            found.pull = pull if multiplier is None else pull * safe_multiplier(multiplier)
        return found
    centre = family.peak(parameters)[0]
    others = [v for v in graph.sources(centre) - graph.sources(width) if is_real(v)]
    if not others:
        return StandIn(*block, pt.constant(0.0), width, pull=or_else(centre, 0.0))
    zeros = {v: np.zeros_like(values.given[v]) for v in others}
    if not np.isfinite(Values({**values.given, **zeros})[centre]).all():
        return StandIn(*block, or_else(centre, 0.0), width)
    constants: dict = {v: v.type.constant_type(v.type, x) for v, x in zeros.items()}
    pull = as_tensor(graph_replace([centre], constants)[0])
    return StandIn(*block, or_else(centre - pull, 0.0), width, pull=or_else(pull, 0.0))


def _locations(family: PriorFamily, values: list[np.ndarray], varying: list[int]) -> list[int]:
    """The parameters that shift the density, and leave its shape alone."""
    inputs = [pt.dscalar() for _ in values]
    centre, height = family.peak(inputs)
    # Where a support point jumps, as that of an inverse gamma does, the map would be a wall.
    if not hasattr(family.transform, "args_fn"):
        conditions = [v.owner.inputs[0] for v in ancestors([centre]) if operation(v) == "Switch"]
        require({inputs[k] for k in varying}.isdisjoint(ancestors(conditions)))
    nearby = [family.logp(inputs, centre + step) for step in (-0.5, 2.0)]
    first = [np.array(np.ravel(value)[0], np.float64) for value in values]

    def profile(changed: int | None) -> np.ndarray:
        moved = [1.1 * value + 0.01 if k == changed else value for k, value in enumerate(first)]
        found = Values(dict(zip(inputs, map(np.asarray, moved), strict=True)))
        return np.array([found[one] for one in (centre, height, *nearby)])

    require(np.isfinite((here := profile(None))[:2]))
    tried = varying if family.transform else range(len(first))
    is_same = {k: np.isclose(profile(k), here, rtol=1e-9, atol=1e-12) for k in tried}
    # PyMC's transform may have taken the parameters out already, as it does for a uniform.
    require(not (varying and all(is_same[k].all() for k in varying)))
    return [k for k, same in is_same.items() if same[1:].all() and not same[0]]
