"""Sorts a model's variables into blocks of effects, what sets their scales, and the rest."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV
from pymc.distributions.multivariate import ICARRV
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV

from pymc_dmh.model.effects.block import MAX_CORRELATED, Block, Correlated, Independent
from pymc_dmh.model.effects.covariance import Covariance, covariances_among
from pymc_dmh.model.effects.field import Field, mean_share_of, structure_of
from pymc_dmh.model.effects.series import MAX_AR_ORDER, AutoRegression, Integrated, RandomWalk
from pymc_dmh.model.effects.tracing import MAX_WALK_ORDER, Tracer
from pymc_dmh.model.graphs import (
    ModelGraph,
    Values,
    distribution_of,
    in_float64,
    is_scalar,
    operation,
    unwrapped,
)

# The distributions whose value variable is normal, under this transform.
_NORMAL_UNDER = {
    "normal": "NoneType",
    "lognormal": "LogTransform",
    "multivariate_normal": "NoneType",
    "ZeroSumNormal": "ZeroSumTransform",
}
# The likelihoods whose curvature goes as 1/σ², where σ is their last parameter.
_WITH_NOISE = ("normal", "lognormal", "t")


class Findings(NamedTuple):
    # In an order in which each block's mean depends only on earlier blocks.
    blocks: list[Block]
    # The variables behind the scales, which the change of variables must leave alone.
    scale_variables: frozenset[Any]
    # The standard deviation of the one likelihood, if it has one that varies.
    noise: Any
    # The names of variables that look like effects and are in no block.
    missed: list[str]
    covariances: list[Covariance]


def find_effects(
    graph: ModelGraph,
    terms: Mapping[Any, Any],
    variables: Sequence[Any],
    start: Mapping[str, Any],
    as_in_0_2: bool = False,
) -> Findings:
    """`terms` are those of logp. A stored chain of release 0.2.0 needs the blocks that it had."""
    model, moved = graph.model, set(variables)
    shapes = {name: np.shape(value) for name, value in start.items()}
    tracer = Tracer(graph, moved, _trial_points(model, start), as_in_0_2)
    blocks, missed = [], []
    for rv in model.free_RVs:
        value = model.rvs_to_values[rv]
        if value not in moved or 0 in shapes[value.name]:
            continue
        is_child, given = any(map(tracer.is_moved, graph.parameters[rv])), (rv, shapes[value.name])
        if block := _block(*given, graph, tracer) or (
            None
            if as_in_0_2
            else _series(*given, graph, tracer) or _field(*given, graph, tracer, terms)
        ):
            blocks.append(block)
        elif is_child and math.prod(shapes[value.name]) > 1:
            missed.append(rv.name)

    behind = frozenset().union(*(graph.sources(v) for block in blocks for v in block.spread))
    missed += [block.name for block in blocks if block.value in behind]
    blocks = [block for block in blocks if block.value not in behind]
    behind = frozenset().union(*(graph.sources(v) for block in blocks for v in block.spread))
    noise = _noise(graph)
    if noise is None or graph.sources(noise) & {block.value for block in blocks}:
        noise = None
    else:
        behind |= graph.sources(noise)
    scales = [variable for variable in variables if variable in behind]
    return Findings(blocks, behind, noise, missed, covariances_among(model, scales, shapes))


def _trial_points(model: Any, start: Mapping[str, Any]) -> list[Values]:
    """Two opposite pairs, so that a coefficient that can change sign does."""
    rng, trials = np.random.default_rng(0), []
    given = {v: start[v.name] for v in model.value_vars}
    for _ in range(2):
        drawn = {v: rng.uniform(-0.9, 0.9, x.shape) for v, x in given.items() if v.dtype[0] == "f"}
        for sign in (1, -1):
            point = given | {v: np.asarray(sign * x, v.dtype) for v, x in drawn.items()}
            trials.append(Values(point.items()))
    return trials


def _block(rv: Any, shape: tuple[int, ...], graph: ModelGraph, tracer: Tracer) -> Block | None:
    model, kind = graph.model, distribution_of(rv) or ""
    if _NORMAL_UNDER.get(kind) != type(model.rvs_to_transforms[rv]).__name__:
        return None
    common, (first, second) = (rv.name, model.rvs_to_values[rv], shape), graph.parameters[rv]
    mean, scale = (pt.constant(0.0), first) if kind == "ZeroSumNormal" else (first, second)
    is_centred = any(map(tracer.is_moved, graph.parameters[rv]))
    if kind == "multivariate_normal":
        return _correlated(common, mean, unwrapped(scale)) if is_centred else None
    if is_centred:
        block = Independent(*common, mean, scale, is_smooth=graph.is_smooth(scale))
    elif kind == "lognormal" or (found := tracer.scaling_of(rv, shape)) is None:
        return None
    elif found.groups is not None:
        return Correlated(*common, mean, found.multiplier, found.groups)
    else:
        block = Independent(*common, mean, scale, found.multiplier)
    sums = tracer.sums_of(rv, shape)
    return Integrated(*common, block, *sums) if sums else block


def _correlated(common: tuple[Any, ...], mean: Any, covariance: Any) -> Block | None:
    name, value, shape = common
    if covariance.ndim != 2 or not 2 <= shape[-1] <= MAX_CORRELATED:
        return None
    # Given `chol`, PyMC forms the covariance. Factoring that again would lose half of the digits.
    left = covariance.owner.inputs[0] if operation(covariance) == "dot" else covariance
    is_factor = left is not covariance and getattr(left.tag, "lower_triangular", False)
    factor = left if is_factor else pt.linalg.cholesky(covariance)
    groups = np.arange(math.prod(shape)).reshape(-1, shape[-1])
    return Correlated(name, value, shape, mean, factor, groups, covariance)


def _series(rv: Any, shape: tuple[int, ...], graph: ModelGraph, tracer: Tracer) -> Block | None:
    op, value = rv.owner.op, graph.model.rvs_to_values[rv]
    is_child = any(map(tracer.is_moved, graph.parameters[rv]))
    if not is_child or graph.model.rvs_to_transforms[rv] is not None:
        return None
    if type(op) is RandomWalkRV and shape[-1] > 1:
        first, step, _ = graph.parameters[rv]
        if (normal := _normal_parameters(step)) is None:
            return None
        mean, scale = (pt.moveaxis(pt.atleast_Nd(v, n=len(shape)), 0, -1) for v in normal)
        of_steps = rv.name, None, (*shape[:-1], shape[-1] - 1)
        steps = Independent(*of_steps, mean, scale, is_smooth=graph.is_smooth(scale))
        # It may be the slope of a trend, which the model sums once more.
        axis, _ = tracer.sums_of(rv, shape) or (None, 0)
        walk = Integrated(*of_steps, steps, -1, MAX_WALK_ORDER if axis == len(shape) - 1 else 1)
        return RandomWalk(rv.name, value, shape, first, walk)
    if type(op) is AutoRegressiveRV and op.ar_order <= min(MAX_AR_ORDER, shape[-1] - 1):
        rho, scale, first, _ = graph.parameters[rv]
        rhos = [in_float64(rho[..., k, None]) for k in range(op.ar_order + op.constant_term)]
        constant = rhos.pop(0) if op.constant_term else None
        scale = in_float64(scale[..., None])
        return AutoRegression(
            rv.name, value, shape, constant, rhos, scale, _normal_parameters(first)
        )
    return None


def _field(
    rv: Any, shape: tuple[int, ...], graph: ModelGraph, tracer: Tracer, terms: Mapping[Any, Any]
) -> Block | None:
    """A `pm.ICAR`, or a flat variable under quadratic potentials."""
    model, value = graph.model, graph.model.rvs_to_values[rv]
    if not isinstance(rv.owner.op, ICARRV | FlatRV) or model.rvs_to_transforms[rv] is not None:
        return None
    potentials = [one for one in model.potentials if graph.sources(terms[one]) == {value}]
    own = [terms[one] for one in (rv, *potentials)]
    if not graph.sources(own[0]) <= {value} or (found := tracer.scaling_of(rv, shape)) is None:
        return None
    if found.multiplier.ndim or (structure := structure_of(own, value, shape)) is None:
        return None
    scaled = Independent(rv.name, value, shape, pt.constant(0.0), None, found.multiplier)
    return Field(
        rv.name,
        value,
        shape,
        scaled,
        structure,
        potentials,
        mean_share_of(own, value, shape, structure),
    )


def _normal_parameters(distribution: Any) -> tuple[Any, Any] | None:
    if distribution_of(distribution) != "normal":
        return None
    mean, scale = map(in_float64, distribution.owner.op.dist_params(distribution.owner))
    return mean, scale


def _noise(graph: ModelGraph) -> Any:
    observed = graph.model.observed_RVs
    if len(observed) != 1 or distribution_of(observed[0]) not in _WITH_NOISE:
        return None
    noise = graph.parameters[observed[0]][-1]
    return in_float64(noise.squeeze()) if is_scalar(noise) and graph.sources(noise) else None
