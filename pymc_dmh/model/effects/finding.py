"""Sorts a model's variables into blocks of effects, what sets their scales, and the rest."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV
from pymc.distributions.multivariate import CARRV, ICARRV
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pytensor.graph.basic import Variable, equal_computations
from pytensor.graph.op import Op
from pytensor.tensor import TensorVariable
from pytensor.tensor.math import Dot
from scipy import sparse

from pymc_dmh.base.lock import compile_lock
from pymc_dmh.base.unsupported import Unsupported
from pymc_dmh.kernel.effects.records import BlockLabel
from pymc_dmh.model.effects.block import (
    MAX_CORRELATED,
    Absolute,
    Block,
    Correlated,
    Independent,
    or_else,
)
from pymc_dmh.model.effects.car import ProperField
from pymc_dmh.model.effects.covariance import Covariance, covariances_among
from pymc_dmh.model.effects.field import Field, mean_share_of, structure_of
from pymc_dmh.model.effects.process import MAX_POINTS, Process, non_centred
from pymc_dmh.model.effects.series import MAX_AR_ORDER, AutoRegression, Integrated, RandomWalk
from pymc_dmh.model.effects.stand_in import PriorFamily, StandIn, family_of, stand_in
from pymc_dmh.model.effects.tracing import MAX_WALK_ORDER, Tracer
from pymc_dmh.model.graphs.ops import constant_number, in_float64, is_scalar, unwrapped
from pymc_dmh.model.graphs.parameters import ModelGraph, distribution_of
from pymc_dmh.model.tape.reading import Reading
from pymc_dmh.model.tape.values import Values, trial_points
from pymc_dmh.model.variables.bounds import angles_among

# The terms of logp: by random variable, and then by the number of each potential.
Terms = dict[TensorVariable | int, TensorVariable]

# The distributions whose value variable is normal, under this transform.
_NORMAL_UNDER = {
    "normal": "NoneType",
    "lognormal": "LogTransform",
    "multivariate_normal": "NoneType",
    "ZeroSumNormal": "ZeroSumTransform",
}
# The likelihoods whose curvature goes as 1/σ², where σ is their last parameter.
_WITH_NOISE = ("normal", "lognormal", "t")
# Beside Gaussian processes, other effects may be as many as their points and this many more.
_MORE_EFFECTS = 100
_FEW_EFFECTS = 30


class Findings(NamedTuple):
    # In an order in which each block's mean depends only on earlier blocks.
    blocks: list[Block]
    # The variables behind the scales, which the change of variables must leave alone.
    scale_variables: frozenset[Variable]
    # The standard deviation of the one likelihood, if it has one that varies.
    noise: TensorVariable | None
    # The names of variables that look like effects and are in no block.
    missed: list[str]
    covariances: list[Covariance]
    # The blocks that would be found if they did not set the scale of another.
    displaced: list[Block]
    # Whether no block bears on the data.
    only_predict: bool = False

    def equals(self, other: "Findings") -> bool:
        """Whether both stand for the same change of variables."""
        return self.missed == other.missed and _alike(self.blocks, other.blocks)


NO_FINDINGS = Findings([], frozenset(), None, [], [], [])


def _alike(first: object, second: object) -> bool:
    """Compares blocks field by field, and expressions by what they compute."""
    if isinstance(first, Block) and type(first) is type(second):
        return _alike(list(vars(first).values()), list(vars(second).values()))
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(_alike, first, second))
    if isinstance(first, Variable) and isinstance(second, Variable):
        return first is second or equal_computations([first], [second])
    if isinstance(first, sparse.csr_array):
        return (first != second).nnz == 0
    if isinstance(first, Op):
        return type(first) is type(second)
    return type(first) is type(second) and bool(np.array_equal(first, second))  # type: ignore


def find_effects(
    graph: ModelGraph,
    terms: Terms,
    variables: Sequence[Variable],
    reading: Reading,
    only: Collection[BlockLabel] | None = None,
) -> Findings:
    """The blocks among `variables`, or `only` those that a chain has named.

    The `reading` is of the graph's expressions.
    """
    model, start = graph.model, reading.values.given
    finder = _Finder(graph, terms, set(variables), reading)
    blocks, missed = [], []
    for rv in model.free_RVs:
        if (value := model.rvs_to_values[rv]) not in finder.moved or not start[value].size:
            continue
        if (block := finder.block_of(rv)) is not None:
            # A sum of steps may also be left as its steps.
            forms = [block, *([block.steps] if isinstance(block, Integrated) else [])]
            if _has_bounded_mean(graph, block):
                forms.insert(0, Absolute(**vars(block)))
            blocks += [form for form in forms if only is None or form.label in only][:1]
        elif finder.is_child(rv) and start[value].size > 1:
            missed.append(rv.name)

    kept = _compatible(graph, blocks if only else _without_lone_coefficients(graph, blocks))
    left_out = [block for block in blocks if not any(block is other for other in kept)]
    missed += [
        b.label.name
        for b in left_out
        if b.places.size > 1 and (b.is_normal or finder.is_child(b.rv))
    ]
    blocks, behind = kept, _behind(graph, kept)
    noise = _noise(graph)
    # Blocks that only predict, as imputed responses do, need no other variable among the latents.
    behind_data = frozenset().union(*map(graph.sources, graph.behind_the_data))
    predicts = bool(blocks) and behind_data.isdisjoint(block.value for block in blocks)
    if noise is None or graph.sources(noise) & {block.value for block in blocks}:
        noise = None
    else:
        behind |= graph.sources(noise)
    # A latent would be shifted and scaled, and lose its period.
    behind |= frozenset(angles_among(model, variables) if only is None else ())
    scales = [variable for variable in variables if variable in behind]
    covariances = covariances_among(model, scales, start)
    return Findings(blocks, behind, noise, missed, covariances, left_out, predicts)


def _has_bounded_mean(graph: ModelGraph, block: Block) -> bool:
    """Whether the mean is bounded, and so wide that its transform is far from a line."""
    if type(block) is not Independent or block.multiplier is not None:
        return False
    behind = [graph.model.values_to_rvs[value] for value in graph.sources(block.mean)]
    are_free = not any(graph.sources(one) for rv in behind for one in graph.parameters[rv])
    are_bounded = all(graph.model.rvs_to_transforms[rv] for rv in behind)
    return block.places.size <= _FEW_EFFECTS and bool(behind) and are_free and are_bounded


def _behind(graph: ModelGraph, blocks: list[Block]) -> frozenset[Variable]:
    return frozenset().union(*(graph.sources(v) for block in blocks for v in block.spread))


def _without_lone_coefficients(graph: ModelGraph, blocks: list[Block]) -> list[Block]:
    """A single value that the model multiplies is an effect only if others share its scale."""

    def is_lone(block: Block) -> bool:
        others = _behind(graph, [other for other in blocks if other is not block])
        is_single = block.places.size == 1 and block.form == "non-centred"
        return is_single and others.isdisjoint(_behind(graph, [block]))

    return [block for block in blocks if not is_lone(block)]


def _compatible(graph: ModelGraph, blocks: list[Block]) -> list[Block]:
    """Drop the blocks that set the scale of another, or would make a dense map too large."""
    normal = {block.value for block in blocks if block.is_normal}
    blocks = [b for b in blocks if b.value in normal or normal.isdisjoint(_behind(graph, [b]))]
    behind = _behind(graph, blocks)
    kept = [block for block in blocks if block.value not in behind]
    points = sum(block.places.size for block in kept if isinstance(block, Process))
    others = sum(block.places.size for block in kept) - points
    if points and (points > MAX_POINTS or others > points + _MORE_EFFECTS):
        return _compatible(graph, [block for block in blocks if not isinstance(block, Process)])
    return kept


class _Finder:
    """Has a method for each kind of block, which returns None for a variable of another kind."""

    def __init__(
        self, graph: ModelGraph, terms: Terms, moved: set[Variable], reading: Reading
    ) -> None:
        self._graph, self._terms, self.moved = graph, terms, moved
        self._start, self._tracer = reading.values.given, Tracer(graph, moved, reading)

    def is_child(self, rv: TensorVariable) -> bool:
        """Whether its parameters depend on a variable that the step moves."""
        return any(self._graph.sources(v) & self.moved for v in self._graph.parameters[rv])

    def block_of(self, rv: TensorVariable) -> Block | None:
        model = self._graph.model
        value, transform = model.rvs_to_values[rv], model.rvs_to_transforms[rv]
        given = rv, value, self._start[value].shape
        if _NORMAL_UNDER.get(distribution_of(rv) or "") == type(transform).__name__:
            return self._normal(*given)
        if transform is None and isinstance(rv.owner.op, ICARRV | FlatRV):
            return self._field(*given)
        if transform is None and isinstance(rv.owner.op, CARRV) and self.is_child(rv):
            return self._proper_field(*given)
        if transform is None and self.is_child(rv) and (series := self._series(*given)):
            return series
        return self._stand_in(*given) if self._start[value].size > 1 else None

    def _stand_in(
        self, rv: TensorVariable, value: Variable, shape: tuple[int, ...]
    ) -> Block | None:
        if (family := family_of(rv, self._graph.model.rvs_to_transforms[rv])) is None:
            return None
        found = None if family.transform else self._tracer.scaling_of(value, shape)
        multiplier = found.multiplier if found and found.groups is None else None
        if multiplier is None and not self.is_child(rv):
            return None
        parameters = list(map(in_float64, self._graph.parameters[rv]))
        block = self._standing_in(family, parameters, (rv, value, shape), multiplier)
        return self._summed(block) if block and not family.transform else block

    def _summed(self, block: Independent) -> Block:
        sums = self._tracer.sums_of(block.value, block.shape)
        return Integrated(block.rv, block.value, block.shape, block, *sums) if sums else block

    def _process(
        self, rv: TensorVariable, value: Variable, shape: tuple[int, ...]
    ) -> Process | None:
        """The Gaussian process of a vector that is too long for `Correlated`."""
        if len(shape) != 1 or shape[0] <= MAX_CORRELATED or value.type.dtype != "float64":
            return None
        mean, scale = self._graph.parameters[rv]
        if distribution_of(rv) == "multivariate_normal":
            factor = _factor_of(unwrapped(scale))
            found = None if factor is None else Process(rv, value, shape, factor, mean)
        else:
            is_standard = (constant_number(mean), constant_number(scale)) == (0, 1)
            found = non_centred(self._graph, rv, value, shape) if is_standard else None
        return found if found and self._graph.sources(found.factor) & self.moved else None

    def _normal(self, rv: TensorVariable, value: Variable, shape: tuple[int, ...]) -> Block | None:
        kind, (first, second) = distribution_of(rv), self._graph.parameters[rv]
        mean, scale = (pt.constant(0.0), first) if kind == "ZeroSumNormal" else (first, second)
        if kind in ("normal", "multivariate_normal") and (
            process := self._process(rv, value, shape)
        ):
            return process
        if kind == "multivariate_normal":
            return (
                _correlated(rv, value, shape, mean, unwrapped(scale)) if self.is_child(rv) else None
            )
        if self.is_child(rv):
            block = Independent(
                rv, value, shape, mean, scale, is_smooth=self._graph.is_smooth(scale)
            )
        elif kind == "lognormal" or (found := self._tracer.scaling_of(value, shape)) is None:
            return None
        elif found.groups is not None:
            factor = or_else(found.multiplier, np.eye(found.groups.shape[1]))
            return Correlated(rv, value, shape, mean, factor, found.groups)
        else:
            block = Independent(rv, value, shape, mean, scale, multiplier=found.multiplier)
        return self._summed(block)

    def _series(self, rv: TensorVariable, value: Variable, shape: tuple[int, ...]) -> Block | None:
        op, parameters = rv.owner.op, self._graph.parameters[rv]
        if type(op) is RandomWalkRV and shape[-1] > 1:
            first, step, _ = parameters
            if (steps := self._steps(step, (rv, value, (*shape[:-1], shape[-1] - 1)))) is None:
                return None
            # It may be the slope of a trend, which the model sums once more.
            sums = self._tracer.sums_of(value, shape)
            order = MAX_WALK_ORDER if sums and sums.axis == len(shape) - 1 else 1
            return RandomWalk(
                rv, value, shape, first, Integrated(rv, value, steps.shape, steps, -1, order)
            )
        if type(op) is AutoRegressiveRV and op.ar_order <= min(MAX_AR_ORDER, shape[-1] - 1):
            rho, scale, first, _ = parameters
            is_forecast = self._tracer.unused_ends_of(value)
            is_forecast[..., : op.ar_order] = False
            rhos = [in_float64(rho[..., k, None]) for k in range(op.ar_order + op.constant_term)]
            return AutoRegression(
                *(rv, value, shape),
                constant=rhos[0] if op.constant_term else None,
                coefficients=rhos[op.constant_term :],
                scale=in_float64(scale[..., None]),
                first=first,
                is_forecast=is_forecast,
            )
        return None

    def _steps(
        self, step: TensorVariable, block: tuple[TensorVariable, Variable, tuple[int, ...]]
    ) -> Independent | None:
        """The innovations of a random walk, which PyMC draws with time as their first axis."""
        if (family := family_of(step, None)) is None:
            return None
        given = map(in_float64, step.owner.op.dist_params(step.owner))
        parameters = [pt.moveaxis(pt.atleast_Nd(v, n=len(block[2])), 0, -1) for v in given]
        if distribution_of(step) == "normal":
            mean, scale = parameters
            return Independent(*block, mean, scale, is_smooth=self._graph.is_smooth(scale))
        return self._standing_in(family, parameters, block, None)

    def _standing_in(
        self,
        family: PriorFamily,
        parameters: list[TensorVariable],
        block: tuple[TensorVariable, Variable, tuple[int, ...]],
        multiplier: TensorVariable | None,
    ) -> StandIn | None:
        values = Values(next(trial_points(self._start)))
        try:
            return stand_in(self._graph, family, parameters, block, values, multiplier)
        except (Unsupported, NotImplementedError):
            return None

    def _proper_field(
        self, rv: TensorVariable, value: Variable, shape: tuple[int, ...]
    ) -> Block | None:
        mean, links, alpha, tau, _ = self._graph.parameters[rv]
        if len(shape) != 1 or self._graph.sources(links):
            return None
        with compile_lock:
            neighbours = sparse.csr_array(links.eval(mode="FAST_COMPILE"), dtype=np.float64)
        is_graph = neighbours.min() >= 0 and neighbours.sum(axis=0).all()
        return ProperField(rv, value, shape, mean, neighbours, alpha, tau) if is_graph else None

    def _field(self, rv: TensorVariable, value: Variable, shape: tuple[int, ...]) -> Block | None:
        """A `pm.ICAR`, or a flat variable under quadratic potentials."""
        sources, terms = self._graph.sources, self._terms
        potentials = [k for k in terms if isinstance(k, int) and sources(terms[k]) == {value}]
        own = [terms[rv], *(terms[k] for k in potentials)]
        if not sources(own[0]) <= {value} or not (found := self._tracer.scaling_of(value, shape)):
            return None
        if found.multiplier.ndim or (structure := structure_of(own, value, shape)) is None:
            return None
        scaled = Independent(rv, value, shape, pt.constant(0.0), pt.constant(1.0), found.multiplier)
        mean_share = mean_share_of(own, value, shape, structure)
        return Field(rv, value, shape, scaled, structure, mean_share, potentials=potentials)


def _correlated(
    rv: TensorVariable,
    value: Variable,
    shape: tuple[int, ...],
    mean: TensorVariable,
    covariance: TensorVariable,
) -> Block | None:
    if not 2 <= shape[-1] <= MAX_CORRELATED or (factor := _factor_of(covariance)) is None:
        return None
    groups = np.arange(math.prod(shape)).reshape(-1, shape[-1])
    return Correlated(rv, value, shape, mean, factor, groups, covariance)


def _factor_of(covariance: TensorVariable) -> TensorVariable | None:
    if covariance.ndim != 2:
        return None
    # Given `chol`, PyMC forms the covariance. Factoring that again would lose half of the digits.
    op = covariance.owner and covariance.owner.op
    left = covariance.owner.inputs[0] if isinstance(getattr(op, "core_op", op), Dot) else None
    if left is None or not getattr(left.tag, "lower_triangular", False):
        return pt.linalg.cholesky(covariance)
    return left


def _noise(graph: ModelGraph) -> TensorVariable | None:
    observed = graph.model.observed_RVs
    if len(observed) != 1 or distribution_of(observed[0]) not in _WITH_NOISE:
        return None
    noise = graph.parameters[observed[0]][-1]
    return in_float64(noise.squeeze()) if is_scalar(noise) and graph.sources(noise) else None
