"""Sorts a model's variables into blocks of effects, what sets their scales, and the rest."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_dmh.model.effects.block import MAX_CORRELATED, Block
from pymc_dmh.model.effects.covariance import Covariance, covariances_among
from pymc_dmh.model.effects.noncentred import Tracer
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


def find_effects(graph: ModelGraph, variables: Sequence[Any], start: Mapping[str, Any]) -> Findings:
    model, moved = graph.model, set(variables)
    shapes = {name: np.shape(value) for name, value in start.items()}
    tracer = Tracer(graph, moved, _trial_points(model, start))
    blocks, missed = [], []
    for rv in model.free_RVs:
        value = model.rvs_to_values[rv]
        if value not in moved or 0 in shapes[value.name]:
            continue
        is_child = any(graph.sources(v) & moved for v in graph.parameters[rv])
        if block := _block(rv, shapes[value.name], graph, None if is_child else tracer):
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


def _block(
    rv: Any, shape: tuple[int, ...], graph: ModelGraph, tracer: Tracer | None
) -> Block | None:
    """A centred block, or with a `tracer` a non-centred one."""
    model, kind = graph.model, distribution_of(rv) or ""
    if _NORMAL_UNDER.get(kind) != type(model.rvs_to_transforms[rv]).__name__:
        return None
    first, second = graph.parameters[rv]
    mean, scale = (pt.constant(0.0), first) if kind == "ZeroSumNormal" else (first, second)
    block = Block(rv.name, model.rvs_to_values[rv], shape, mean, scale)
    if kind == "multivariate_normal":
        return None if tracer else _correlated(block)
    if tracer is None:
        return block if kind == "ZeroSumNormal" else block._replace(prior=pm.Normal.dist(0, scale))
    if kind == "lognormal":
        return None
    found = tracer.multiplier_of(rv, shape)
    if found is None:
        return None
    multiplier, groups = found
    if groups is None:
        return block._replace(multiplier=multiplier)
    return block._replace(scale=None, multiplier=multiplier, groups=groups)


def _correlated(block: Block) -> Block | None:
    covariance, width = unwrapped(block.scale), block.shape[-1]
    if covariance.ndim != 2 or width > MAX_CORRELATED or width < 2:
        return None
    # Given `chol`, PyMC forms the covariance. Factoring that again would lose half of the digits.
    left = covariance.owner.inputs[0] if operation(covariance) == "dot" else covariance
    is_factor = left is not covariance and getattr(left.tag, "lower_triangular", False)
    groups = np.arange(math.prod(block.shape)).reshape(-1, width)
    factor = left if is_factor else pt.linalg.cholesky(covariance)
    prior = pm.MvNormal.dist(np.zeros(width), cov=covariance)
    return block._replace(scale=factor, groups=groups, prior=prior)


def _noise(graph: ModelGraph) -> Any:
    observed = graph.model.observed_RVs
    if len(observed) != 1 or distribution_of(observed[0]) not in _WITH_NOISE:
        return None
    noise = graph.parameters[observed[0]][-1]
    return in_float64(noise.squeeze()) if is_scalar(noise) and graph.sources(noise) else None
