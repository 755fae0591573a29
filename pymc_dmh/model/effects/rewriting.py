"""The graphs that the change of variables needs, beside the model's own."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from pymc_dmh.kernel.effects.density import Batch, Effects
from pymc_dmh.kernel.effects.evaluation import Graphs
from pymc_dmh.model.compiled import Compiled, compile_lock
from pymc_dmh.model.effects.block import Block, Precision, joined, split_by_kind
from pymc_dmh.model.effects.covariance import Covariance
from pymc_dmh.model.effects.design import Roles
from pymc_dmh.model.effects.finding import Findings
from pymc_dmh.model.effects.underflow import with_safe_roots
from pymc_dmh.model.flat import FlatInputs, flattened
from pymc_dmh.model.gradients import differentiate
from pymc_dmh.model.layout import Layout


class Deviations:
    """The model's variables, with each block's deviation u in place of its value."""

    def __init__(self, findings: Findings, variables: Sequence[Any], layout: Layout) -> None:
        self._findings, self._layout, self._given = findings, layout, list(variables)
        self._parts: list[Block | Covariance] = [*findings.covariances, *findings.blocks]
        self._own = {p.value: pt.TensorType("float64", p.shape)(p.value.name) for p in self._parts}
        self.variables = [self._own.get(variable, variable) for variable in variables]
        self._values: dict[Any, Any] = {}
        for part in self._parts:
            value = part.value_from(self._own[part.value]).astype(part.value.dtype)
            (self._values[part.value],) = self._substituted(
                [part.value.type.filter_variable(value)]
            )

    def _substituted(self, outputs: list[Any]) -> list[Any]:
        return list(graph_replace(outputs, self._values, strict=False)) if self._values else outputs

    @property
    def roles(self) -> Roles:
        scales = self._findings.scale_variables
        fixed = [v for v in self._given if v not in self._own and v not in scales]
        return Roles(self.variables, [self._own[b.value] for b in self._findings.blocks], fixed)

    def split(self, terms: dict[Any, Any]) -> tuple[list[Any], list[Any], list[Any]]:
        """Terms by value variable, as those that P stands for, the blocks' others, and the rest."""
        priors, firsts, rest = [], [], dict(terms)
        for block in self._findings.blocks:
            own, written = self._own[block.value], rest.pop(block.value)
            priors.append(written if (prior := block.log_prior(own)) is None else prior)
            priors += [rest.pop(potential) for potential in block.more_priors]
            firsts += block.other_terms(own)
        return priors, firsts, list(rest.values())

    def rewritten(self, logp: Any, terms: list[Any]) -> list[Any]:
        """logp as a density of u, PyMC's position and logp as one vector, and then `terms`."""
        jacobians = [part.log_jacobian(self._own[part.value]) for part in self._parts]
        logp, jacobian, *terms = self._substituted([logp, pt.add(0.0, *jacobians), *terms])
        position = flattened([*(self._values.get(v, v) for v in self._given), logp])
        return with_safe_roots([logp + jacobian, position, *terms])

    def compile(self, inputs: FlatInputs, compile_kwargs: dict[str, Any]) -> "CompiledPrior":
        blocks, noise = self._findings.blocks, self._findings.noise
        starts = {v: part[1].start for v, part in zip(self._given, self._layout.parts, strict=True)}
        weight = pt.constant(1.0) if noise is None else noise**-2
        precision = joined(
            [
                Precision(weight[None], 1, np.empty((3, 0), np.int64)),
                *(b.precision() for b in blocks),
            ],
            [0, *(starts[block.value] for block in blocks)],
        )
        (vector,) = with_safe_roots(self._substituted([precision.values]))
        slopes = pt.tensor("slopes", dtype="float64", shape=(precision.size,))
        pulled = differentiate((vector * slopes).sum(), self.variables, self._layout, "auto").slopes
        deviations = {part.value: part.deviation() for part in self._parts}
        inverse = with_safe_roots([deviations.get(variable, variable) for variable in self._given])
        zero = pt.constant(0.0)
        return CompiledPrior(
            Compiled(inputs.of(zero, [vector], self.variables), compile_kwargs),
            Compiled(inputs.of(zero, [pulled], self.variables, slopes), compile_kwargs),
            # It is called at a start, and so is not worth compiling.
            Compiled(inputs.of(zero, inverse), {"mode": "FAST_COMPILE"}),
            self._batches(),
            precision._replace(values=None),
            max(float(np.finfo(variable.dtype).eps) for variable in self._given),
        )

    def _batches(self) -> list[Batch]:
        blocks, batches = {block.value: block for block in self._findings.blocks}, []
        for variable, (_, place, shape, _) in zip(self._given, self._layout.parts, strict=True):
            if variable not in self._findings.scale_variables and place.stop > place.start:
                fixed = [(places, "fixed") for places in split_by_kind(shape)]
                kinds = blocks[variable].batches() if variable in blocks else fixed
                batches += [Batch(place.start + places, form) for places, form in kinds]
        return batches


class CompiledPrior(NamedTuple):
    """`Effects`, but for the model."""

    precisions: Compiled
    pull_back: Compiled
    inverse: Compiled
    batches: list[Batch]
    precision: Precision
    rounding: float

    def around(self, model: Any, predictors: Any, as_in_0_2: bool) -> Effects:
        graphs, (_, count, entries, linear) = (
            Graphs(model, self.precisions, self.pull_back),
            self.precision,
        )
        rows, columns, sources = entries
        return Effects(
            graphs,
            self._deviations,
            predictors,
            self.batches,
            count,
            rows,
            columns,
            sources,
            linear,
            self.rounding,
            as_in_0_2,
        )

    def _deviations(self, x: np.ndarray) -> np.ndarray:
        position = np.empty(x.size)
        # Chains in other threads share the function, which keeps its intermediate results.
        with compile_lock, np.errstate(all="ignore"):
            self.inverse(x, position)
        return position
