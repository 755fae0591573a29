"""What to build a target of, and the likelihoods and effects that are recognised in its model."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from pymc import Model
from pymc.blocking import PointType
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_dmh.base.unsupported import require
from pymc_dmh.kernel.effects.records import BlockLabel
from pymc_dmh.model.checks.ambiguity import ambiguity_in
from pymc_dmh.model.checks.branches import settled_conditions
from pymc_dmh.model.effects.finding import NO_FINDINGS, Findings, Terms, find_effects
from pymc_dmh.model.glm.likelihood import find_likelihoods
from pymc_dmh.model.graphs.ops import as_tensor
from pymc_dmh.model.graphs.parameters import ModelGraph
from pymc_dmh.model.running.compiled import uses_numba
from pymc_dmh.model.running.runnable import Backend
from pymc_dmh.model.tape.reading import Reading
from pymc_dmh.model.tape.values import Values

# The blocks of effects to reparameterize, or None for all that are found.
Blocks = frozenset[BlockLabel] | None


class Request(NamedTuple):
    """What to build a target of, and which shortcuts it may take."""

    model: Model
    # Those of `model.logp(sum=False)`.
    terms: Sequence[TensorVariable]
    variables: Sequence[Variable]
    # A value for each of the model's variables.
    start: PointType
    gradient: str
    backend: Backend
    blocks: Blocks = None
    replaces_likelihoods: bool = True

    @property
    def plain(self) -> "Request":
        """The same, with no shortcut allowed."""
        backend = dataclasses.replace(self.backend, tape=False)
        return self._replace(blocks=frozenset(), replaces_likelihoods=False, backend=backend)

    def allows_the_same(self, other: "Request") -> bool:
        own, others = ((r.blocks, r.replaces_likelihoods, r.backend.tape) for r in (self, other))
        return own == others


class Shortcuts:
    """The likelihoods and effects that `request` allows, and that suit today's data."""

    def __init__(self, request: Request, values: Values) -> None:
        model, self._request = request.model, request
        keys = [*model.basic_RVs, *range(len(model.potentials))]
        self.terms: Terms = dict(zip(keys, map(as_tensor, request.terms), strict=True))
        self.ambiguity, self._truths = self._settled_by_data(values)
        if self.ambiguity:
            self._request = request = request._replace(
                blocks=frozenset(), replaces_likelihoods=False
            )
        is_allowed = request.replaces_likelihoods and request.gradient == "auto"
        is_allowed &= uses_numba(request.backend.compile_kwargs)
        self._graph = ModelGraph(model) if is_allowed or request.blocks != frozenset() else None
        self.findings = self._find_effects(reading := self._read(values))
        # A potential may be a likelihood too, unless it is the prior of some effects.
        priors = {*model.free_RVs, *(k for block in self.findings.blocks for k in block.potentials)}
        terms = {key: term for key, term in self.terms.items() if is_allowed and key not in priors}
        self.likelihoods = find_likelihoods(terms, self._graph, reading) if self._graph else []
        replaced = {likelihood.key for likelihood in self.likelihoods}
        self._unreplaced = {key: term for key, term in terms.items() if key not in replaced}

    def _read(self, values: Values) -> Reading:
        """The one reading of the model, in which both its effects and its likelihoods are found."""
        return Reading(values, self._graph.expressions if self._graph else ())

    def _settled_by_data(self, values: Values) -> tuple[str | None, list[bool]]:
        terms = list(self.terms.values())
        return ambiguity_in(terms, values.given), list(settled_conditions(terms).values())

    def follow(self, values: Values, as_new: bool) -> None:
        """Lay out today's data, or raise `Unsupported` if they do not suit these shortcuts.

        With `as_new`, it also does so if they would lead to another likelihood or other effects.
        """
        require(self._settled_by_data(values) == (self.ambiguity, self._truths))
        if self._graph is None or not (as_new or self.likelihoods):
            return
        reading = self._read(values)
        if as_new:
            require(self.findings.equals(self._find_effects(reading)))
            require(not find_likelihoods(self._unreplaced, self._graph, reading))
        for likelihood in self.likelihoods:
            likelihood.prepare(reading)

    def _find_effects(self, reading: Reading) -> Findings:
        request = self._request
        if self._graph is None or request.blocks == frozenset():
            return NO_FINDINGS
        return find_effects(self._graph, self.terms, request.variables, reading, request.blocks)
