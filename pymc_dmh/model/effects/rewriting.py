"""The graphs that the change of variables needs, beside the model's own."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from pymc_dmh.kernel.effects.density import Batch, Effects
from pymc_dmh.kernel.effects.evaluation import Graphs
from pymc_dmh.model.compiled import Compiled, compile_lock
from pymc_dmh.model.effects.block import MAX_CORRELATED, Block
from pymc_dmh.model.effects.covariance import Covariance
from pymc_dmh.model.effects.finding import Findings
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
            (self._values[part.value],) = self._substituted(
                [part.value_from(self._own[part.value])]
            )

    def _substituted(self, outputs: list[Any]) -> list[Any]:
        return list(graph_replace(outputs, self._values, strict=False)) if self._values else outputs

    @property
    def priors(self) -> dict[Any, Any]:
        """Terms of logp in u, by the value variable whose own term each stands for."""
        blocks = (block for block in self._findings.blocks if block.prior is not None)
        return {block.value: pm.logp(block.prior, self._own[block.value]) for block in blocks}

    def rewritten(self, logp: Any) -> list[Any]:
        """logp as a density of the deviations, and then PyMC's position and logp as one vector."""
        jacobians = [part.log_jacobian(self._own[part.value]) for part in self._parts]
        logp, *jacobians = self._substituted([logp, *jacobians])
        position = flattened([*(self._values.get(v, v) for v in self._given), logp])
        return [pt.add(logp, *jacobians), position]

    def compile(self, inputs: FlatInputs, compile_kwargs: dict[str, Any]) -> "CompiledPrior":
        blocks, noise = self._findings.blocks, self._findings.noise
        places = {v: part[1] for v, part in zip(self._given, self._layout.parts, strict=True)}
        precisions, count, entries = [pt.constant(1.0) if noise is None else noise**-2], 1, []
        for block in blocks:
            distinct, number, own = block.precision()
            entries.append(own + np.array([[places[block.value].start]] * 2 + [[count]]))
            precisions.append(distinct)
            count += number
        vector, slopes = (
            flattened(self._substituted(precisions)),
            pt.tensor("slopes", dtype="float64", shape=(count,)),
        )
        pulled = differentiate((vector * slopes).sum(), self.variables, self._layout, "auto").slopes
        deviations = {part.value: part.deviation() for part in self._parts}
        inverse = [deviations.get(variable, variable) for variable in self._given]
        zero = pt.constant(0.0)
        return CompiledPrior(
            Compiled(inputs.of(zero, [vector], self.variables), compile_kwargs),
            Compiled(inputs.of(zero, [pulled], self.variables, slopes), compile_kwargs),
            # It is called at a start, and so is not worth compiling.
            Compiled(inputs.of(zero, inverse), {"mode": "FAST_COMPILE"}),
            self._batches(places),
            count,
            np.hstack(entries),
            max(float(np.finfo(variable.dtype).eps) for variable in self._given),
        )

    def _batches(self, places: dict[Any, slice]) -> list[Batch]:
        blocks, batches = {block.value: block for block in self._findings.blocks}, []
        for variable, (_, place, shape, _) in zip(self._given, self._layout.parts, strict=True):
            if variable not in self._findings.scale_variables and place.stop > place.start:
                block = blocks.get(variable)
                form = "fixed" if block is None else block.form
                batches += [Batch(place.start + row, form) for row in _split(shape, block)]
        return batches


def _split(shape: tuple[int, ...], block: Block | None) -> np.ndarray:
    """A row of places for each kind of effect, such as the intercepts and the slopes."""
    if block is not None and block.groups is not None:
        return block.groups.T
    places = np.arange(math.prod(shape))
    if not shape or places.size > MAX_CORRELATED * max(shape):
        return places[None]
    return np.moveaxis(places.reshape(shape), int(np.argmax(shape)), -1).reshape(-1, max(shape))


class CompiledPrior(NamedTuple):
    """`Effects`, but for the model."""

    precisions: Compiled
    pull_back: Compiled
    inverse: Compiled
    batches: list[Batch]
    precision_count: int
    entries: np.ndarray
    rounding: float

    def around(self, model: Any) -> Effects:
        graphs, (rows, columns, sources) = (
            Graphs(model, self.precisions, self.pull_back),
            self.entries,
        )
        return Effects(
            graphs,
            self._deviations,
            self.batches,
            self.precision_count,
            rows,
            columns,
            sources,
            self.rounding,
        )

    def _deviations(self, x: np.ndarray) -> np.ndarray:
        position = np.empty(x.size)
        # Chains in other threads share the function, which keeps its intermediate results.
        with compile_lock, np.errstate(all="ignore"):
            self.inverse(x, position)
        return position
