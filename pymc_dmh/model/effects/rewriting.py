"""The graphs that the change of variables needs, beside the model's own."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_dmh.base.lock import compile_lock
from pymc_dmh.kernel.effects.evaluation import Graphs
from pymc_dmh.kernel.effects.pattern import distinct, least_fill
from pymc_dmh.kernel.effects.records import (
    Batch,
    Effects,
    Linearising,
    PriorTerms,
    ProcessFactor,
)
from pymc_dmh.kernel.walker import Density
from pymc_dmh.model.checks.branches import without_dead_branches
from pymc_dmh.model.effects.block import MAX_CORRELATED, Block, Precision, joined, split_by_kind
from pymc_dmh.model.effects.covariance import Covariance
from pymc_dmh.model.effects.design import Design, Roles
from pymc_dmh.model.effects.finding import Findings, Terms
from pymc_dmh.model.effects.process import Process
from pymc_dmh.model.effects.underflow import with_safe_roots
from pymc_dmh.model.graphs.flat import FlatInputs, flattened
from pymc_dmh.model.graphs.gradients import differentiate
from pymc_dmh.model.graphs.layout import Layout
from pymc_dmh.model.running.runnable import Backend, Runnable


class Deviations:
    """The model's variables, with each block's deviation u in place of its value."""

    def __init__(self, findings: Findings, variables: Sequence[Variable], layout: Layout) -> None:
        self._findings, self._layout, self._given = findings, layout, list(variables)
        self._places = dict(zip(variables, (part.place for part in layout.parts), strict=True))
        self._parts: list[Block | Covariance] = [*findings.covariances, *findings.blocks]
        self._own = {p.value: pt.TensorType("float64", p.shape)(p.value.name) for p in self._parts}
        self.variables: list[Variable] = [self._own.get(v, v) for v in variables]
        self._processes = [block for block in findings.blocks if isinstance(block, Process)]
        self._values: dict[Variable, Variable] = {}
        for part in self._parts:
            value = part.value_from(self._own[part.value]).astype(part.value.type.dtype)
            typed = part.value.type.filter_variable(value)
            (self._values[part.value],) = self._substituted([typed])

    def _substituted(self, outputs: list) -> list:
        for process in self._processes:
            if products := process.products_in(outputs, self._own[process.value]):
                outputs = list(graph_replace(outputs, products))
        return list(graph_replace(outputs, self._values, strict=False)) if self._values else outputs

    def rewritten(self, terms: Terms) -> tuple[list[TensorVariable], Design]:
        """logp as a density of u, and PyMC's position and logp as one vector. And their design."""
        priors, firsts, others = [], [], dict(terms)
        for block in self._findings.blocks:
            own, written = self._own[block.value], others.pop(block.rv)
            priors.append(written if (prior := block.log_prior(own)) is None else prior)
            priors += [others.pop(potential) for potential in block.potentials]
            firsts += block.other_terms(own)
        logp = pt.add(*(term.sum() for term in (*priors, *firsts, *others.values())))
        jacobian = pt.add(0.0, *(part.log_jacobian(self._own[part.value]) for part in self._parts))
        logp, jacobian, *rest = self._substituted([logp, jacobian, *firsts, *others.values()])
        # The chain knows the standard normals of a process, and fills them in.
        values = self._values | {
            p.value: self._own[p.value] for p in self._processes if p.mean is None
        }
        position = flattened([*(values.get(v, v) for v in self._given), logp])
        logp, position, *rest = with_safe_roots([logp + jacobian, position, *rest])
        fixed = [v for v in self._given if v not in {*self._own, *self._findings.scale_variables}]
        roles = Roles(self.variables, [self._own[b.value] for b in self._findings.blocks], fixed)
        return [logp, position], Design(
            rest[len(firsts) :], rest[: len(firsts)], roles, self._layout
        )

    def effects(
        self, model: Density, linearised: Linearising, inputs: FlatInputs, backend: Backend
    ) -> tuple[Effects, list[Runnable]]:
        """The effects of the density `model`, and their functions, which must follow the data."""
        blocks, noise, none = self._findings.blocks, self._findings.noise, np.empty(0, np.int64)
        weight = pt.constant(1.0) if noise is None else noise**-2
        parts = [Precision(weight[None], 1, PriorTerms(none, none, none))]
        parts += [block.precision() for block in blocks]
        precision = joined(parts, [0, *(self._places[block.value].start for block in blocks)])
        with_slopes = [
            block.pulled_back() if isinstance(block, Process) else part.values
            for block, part in zip([None, *blocks], parts, strict=True)
        ]
        both = [precision.values, flattened(with_slopes) if self._processes else precision.values]
        vector, sloped = with_safe_roots(without_dead_branches(self._substituted(both)))
        slopes = pt.tensor("slopes", dtype="float64", shape=(precision.size,))
        pulled = differentiate((sloped * slopes).sum(), self.variables, self._layout, "auto").slopes
        deviations = {part.value: part.deviation() for part in self._parts}
        inverse = with_safe_roots([deviations.get(variable, variable) for variable in self._given])
        processes = [
            ProcessFactor(
                self._places[block.value].start + block.places, first, block.mean is not None
            )
            for block, first in zip(
                blocks, itertools.accumulate(p.size for p in parts), strict=False
            )
            if isinstance(block, Process)
        ]
        precisions = Runnable(inputs.graph(parts=[vector], variables=self.variables), backend)
        pull_back = Runnable(inputs.graph(None, pulled, (), self.variables, slopes), backend)
        # It is called at a start, and so is not worth compiling.
        way_back = Runnable(inputs.graph(parts=inverse), backend, {"mode": "FAST_COMPILE"})
        effects = Effects(
            graphs=Graphs(model, precisions, pull_back),
            deviations=functools.partial(_deviations, way_back),
            linearised=linearised,
            blocks={block.label: self._places[block.value] for block in blocks},
            batches=self._batches(),
            precision_count=precision.size,
            prior=precision.terms,
            order=np.concatenate([_order_of(precision.terms), *(p.places for p in processes)]),
            processes=processes,
            rounding=self._layout.rounding,
            only_predict=self._findings.only_predict,
        )
        return effects, [precisions, pull_back, way_back]

    def _batches(self) -> list[Batch]:
        blocks, batches = {block.value: block for block in self._findings.blocks}, []
        for variable, part in zip(self._given, self._layout.parts, strict=True):
            if variable not in self._findings.scale_variables and 0 not in part.shape:
                fixed = [Batch(places, "fixed") for places in split_by_kind(part.shape)]
                own = blocks[variable].batches() if variable in blocks else fixed
                batches += [Batch(part.place.start + batch.places, batch.form) for batch in own]
        return batches


def _order_of(terms: PriorTerms) -> np.ndarray:
    """The places that P acts on, in an order in which to eliminate them."""
    if not terms.rows.size:
        return terms.rows
    places, size = distinct(terms.rows), terms.rows.max() + 1
    if (width := np.abs(terms.rows - terms.columns).max()) <= MAX_CORRELATED:
        # From a series' end backward, each pivot is the precision of a step, and loses no digits.
        return places[::-1] if width else places
    links = sparse.csr_array((np.ones(terms.rows.size), (terms.rows, terms.columns)), (size, size))
    return places[least_fill((links + links.T)[places][:, places])]


def _deviations(way_back: Runnable, x: np.ndarray) -> np.ndarray:
    position = np.empty(x.size)
    # Chains in other threads share the function, which keeps its intermediate results.
    with compile_lock, np.errstate(all="ignore"):
        way_back(x, position)
    return position
