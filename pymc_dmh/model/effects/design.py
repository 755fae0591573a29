"""Takes logp apart into linear predictors η = Au, and functions of each row of those.

A predictor is as far as the graph stays linear in the effects. Fixed effects that enter through it
are linearised, whatever they pass through before.
"""

import functools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scan.op import Scan
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_dmh.base.lock import compile_lock
from pymc_dmh.base.log import log
from pymc_dmh.kernel.effects.budget import MAX_ENTRIES, Budget
from pymc_dmh.kernel.effects.records import Linearised, Predictor
from pymc_dmh.kernel.glm.sweep import Sweep
from pymc_dmh.model.effects.frontier import depended_on, frontier_of
from pymc_dmh.model.effects.jacobian import Jacobians
from pymc_dmh.model.glm.op import GlmLogp
from pymc_dmh.model.graphs.flat import FlatGraph
from pymc_dmh.model.graphs.layout import Layout
from pymc_dmh.model.graphs.ops import without_dims
from pymc_dmh.model.tape.function import Tape
from pymc_dmh.model.tape.reading import Evaluation, Reading
from pymc_dmh.model.tape.values import Given, Values

# The most predictors in a row that are weighted jointly, as the logits of a categorical are.
_MAX_WIDTH = 12
# A name takes a fifth of the memory of a sparse matrix's entry.
_MAX_NAMES = 5 * MAX_ENTRIES


class Roles(NamedTuple):
    """The variables that stand for the parts of a layout, and which of them may be latents."""

    variables: list[Variable]
    effects: list[Variable]
    fixed_effects: list[Variable]


class Design:
    """The predictors in those terms of logp that the prior precision P does not stand for.

    `firsts` are the priors of the values that series start from, and `terms` are the rest.
    """

    def __init__(
        self, terms: Sequence[Variable], firsts: Sequence[Variable], roles: Roles, layout: Layout
    ) -> None:
        both = without_dims([*terms, *firsts])
        self.terms, self.firsts = both[: len(terms)], both[len(terms) :]
        self.roles, self._layout = roles, layout
        self._plans: list[_Plan | None] = []
        # A refit asks for the same slopes again.
        self.slopes_in = functools.cache(_slopes_in)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_plans": [], "slopes_in": _slopes_in}

    def forget(self) -> None:
        """The data have changed, so the model must be read again."""
        self._plans = []

    def _point(self, position: np.ndarray, others: Given) -> Given:
        own = zip(self.roles.variables, self._layout.unravel(position).values(), strict=True)
        return {v: value.astype(v.type.dtype, copy=False) for v, value in own} | dict(others)

    def read(self, position: np.ndarray, others: Given) -> "_Plan | None":
        """Read the model under today's data, unless that is done. None if it cannot be read."""
        with compile_lock:
            if not self._plans:
                self._plans = [None]
                # The rows of a loop are seldom independent, and its gradient takes long to build.
                if not any(isinstance(node.op, Scan) for node in toposort(self.terms)):
                    try:
                        self._plans = [_Plan(self, self._point(position, others))]
                    except Exception:
                        # The tape may lack an Op, or the rows be too many. That costs only speed.
                        log.debug("The design could not be read.", exc_info=True)
            return self._plans[0]

    def linearised(
        self, position: np.ndarray, others: Given, sweeps: Mapping[Variable, Sweep], budget: Budget
    ) -> Linearised | None:
        """The predictors at a position with u. `sweeps` are keyed by their tables."""
        if (plan := self.read(position, others)) is None:
            return None
        places = (part.place for part in self._layout.parts)
        own = dict(zip(self.roles.variables, places, strict=True))
        latents = {variable: own[variable] for variable in plan.latents}
        values = Evaluation(plan.sketch, point := self._point(position, others))
        jacobians = Jacobians(plan.sketch, plan.wanted, latents, position.size, values, budget)
        predictors = []
        for table, names in plan.coefficients.items():
            if sweeps[table].entries and (jacobian := jacobians.of(names)) is not None:
                budget.spend(sweeps[table].entries)
                eta, design, slopes = sweeps[table].linearised(values(names))
                budget.spend(np.diff(jacobian.indptr)[design.indices].sum())
                predictors.append(Predictor(eta, design @ jacobian, slopes, is_known_by_row=True))
        for rows in plan.rows:
            predictors += rows.predictors(point, values, jacobians)
        return Linearised(predictors, jacobians.basis)


class _Plan:
    """What one reading says of the predictors, wherever the position is."""

    def __init__(self, design: Design, point: Given) -> None:
        terms, firsts, roles = design.terms, design.firsts, design.roles
        reading, effects = Reading(Values(point), most_entries=_MAX_NAMES), roles.effects
        glms = [node for node in toposort(terms) if isinstance(node.op, GlmLogp)]
        ours = {node.outputs[0] for node in glms}
        terms = [term for term in terms if ours.isdisjoint(ancestors([term]))]
        self.sketch = reading.sketch
        self.coefficients = {node.inputs[1]: reading.names(node.inputs[0]) for node in glms}
        sources = {t: self.sketch.sources_of(reading.owners(t)) for t in (*terms, *firsts)}
        linked = [term for term in terms if not sources[term].isdisjoint(effects)]

        # A variable that also acts beside the predictors, as a dispersion does, is no latent.
        beside = depended_on(linked, frontier_of(reading, linked, effects, []))
        beside |= depended_on([v for table in self.coefficients for v in table.tag.scalars], [])
        fixed = [variable for variable in roles.fixed_effects if variable not in beside]
        self.latents = [*effects, *fixed]
        priors = [t for t in terms if t not in linked and not sources[t].isdisjoint(fixed)]
        groups = ((linked, effects, False), ([*priors, *firsts], self.latents, True))
        self.rows = [
            _Rows(design.slopes_in(tuple(own), tuple(frontier)), reading, point, are_priors)
            for own, anchors, are_priors in groups
            if (frontier := frontier_of(reading, own, anchors, self.latents))
        ]
        self.wanted = [*self.coefficients.values(), *(n for r in self.rows for n in r.names)]


class _Cut(NamedTuple):
    """Some terms of logp, cut off from the rest of the graph at their `frontier`."""

    frontier: Sequence[Variable]
    # An input that stands for each variable of the frontier, and the terms' slopes in that.
    inputs: list[Variable]
    slopes: list[Variable]


def _slopes_in(terms: tuple[TensorVariable, ...], frontier: tuple[Variable, ...]) -> _Cut:
    free = [variable.type() for variable in frontier]
    # PyTensor 2's `graph_replace` fails where one predictor is part of another.
    cut: Any = clone_replace(terms, dict(zip(frontier, free, strict=True)))
    total = pt.add(0.0, *(term.sum() for term in cut))
    slopes: Any = pytensor.grad(total, free, disconnected_inputs="ignore")
    return _Cut(frontier, free, slopes)


class _Rows:
    """Some terms of logp, as a function of the predictors at which they are cut."""

    def __init__(self, cut: _Cut, reading: Reading, point: Given, are_priors: bool) -> None:
        self.names, self._are_priors = list(map(reading.names, cut.frontier)), are_priors
        # The tape's input is the frontier, and then the point.
        inputs, size = {}, 0
        for variable, like in (*zip(cut.inputs, self.names, strict=True), *point.items()):
            inputs[variable] = slice(size, size := size + like.size), like.shape
        self._size = sum(names.size for names in self.names)
        self._places = [
            np.arange(self._size)[inputs[v][0]].reshape(inputs[v][1]) for v in cut.inputs
        ]
        self._tape = Tape(FlatGraph(inputs, size, check_bounds=False, slopes=cut.slopes))

    def predictors(self, point: Given, values: Evaluation, jacobians: Jacobians) -> list[Predictor]:
        parts = (*map(values, self.names), *point.values())
        x = np.concatenate([np.ravel(part) for part in parts], dtype=np.float64)
        names = np.concatenate([own.ravel() for own in self.names])
        found = ((order, jacobians.of(names[order])) for order in self._orders())
        return [self._predictor(x, order, design) for order, design in found if design is not None]

    def _orders(self) -> list[np.ndarray]:
        """The places of each predictor's entries in the tape's input, by row."""
        if self._are_priors:
            # Their entries are taken to be independent.
            return [np.arange(self._size)[:, None]]
        # Predictors of one length are taken to be of the same rows.
        by_length = defaultdict(list)
        for places in map(np.atleast_1d, self._places):
            places = np.moveaxis(places, np.argmax(places.shape), 0).reshape(max(places.shape), -1)
            places = places.reshape(-1, 1) if places.shape[1] > _MAX_WIDTH else places
            by_length[len(places)].append(places)
        orders: list[np.ndarray] = []
        for group in by_length.values():
            joined = np.hstack(group)
            orders += [joined] if joined.shape[1] <= _MAX_WIDTH else group
        return orders

    def _predictor(self, x: np.ndarray, order: np.ndarray, design: sparse.csr_array) -> Predictor:
        def slopes(eta: np.ndarray) -> np.ndarray:
            moved, found = x.copy(), np.empty(self._size)
            moved[order] = eta
            self._tape(moved, found)
            return found[order]

        return Predictor(x[order], design, slopes, self._are_priors, self._are_priors)
