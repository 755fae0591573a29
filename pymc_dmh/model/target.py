"""The boundary: a PyMC model as logp and gradient of a flat vector."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.replace import clone_replace

from pymc_dmh.kernel.addresses import Pointer
from pymc_dmh.kernel.effects.density import Effects, Predictor
from pymc_dmh.kernel.glm.family import Unsupported
from pymc_dmh.kernel.posterior import Posterior
from pymc_dmh.kernel.walker import Point, Walker
from pymc_dmh.model.bounds import check_indices
from pymc_dmh.model.compiled import Compiled, compile_lock, uses_numba
from pymc_dmh.model.data import DataWatch, data_behind
from pymc_dmh.model.effects.design import Design
from pymc_dmh.model.effects.finding import find_effects
from pymc_dmh.model.effects.rewriting import Deviations
from pymc_dmh.model.flat import FlatInputs
from pymc_dmh.model.glm.logp import find_likelihoods, with_priors_as_data
from pymc_dmh.model.gradients import Gradient, differentiate
from pymc_dmh.model.graphs import ModelGraph, Values, as_tensor
from pymc_dmh.model.layout import Layout
from pymc_dmh.model.prior import PriorDraws
from pymc_dmh.model.randomness import refuse_if_random
from pymc_dmh.model.reference import Reference


class Request(NamedTuple):
    """What to build a target of, and which shortcuts it may take."""

    model: Any
    variables: Sequence[Any]
    # A value for each of the model's variables.
    start: Mapping[str, np.ndarray]
    gradient: str
    compile_kwargs: dict[str, Any]
    reparameterize: bool
    replace_likelihoods: bool = True
    # Find only the effects that release did, for a chain that it stored.
    as_in_0_2: bool = False


class _Graph(NamedTuple):
    logp: Any
    gradient: Gradient
    extras: list[Any]
    design: Design | None


class Target:
    """The density of `variables`, given the model's other variables and its data.

    With effects to reparameterize, it is that of their deviations, which a chain maps further.
    """

    def __init__(self, request: Request) -> None:
        self.request, (model, variables, start, *_) = request, request
        shapes = {name: value.shape for name, value in start.items()}
        self.layout = Layout(variables, shapes)
        self.rounding = max(float(np.finfo(variable.dtype).eps) for variable in variables)
        self._inputs = FlatInputs(model, variables, self.layout, start)
        self.others = self._inputs.others
        self._prior_draws = PriorDraws(model, self.layout)
        # These count the changes of the data, and those of the data or the other variables.
        self.data_version = self.version = 0
        # The data that `vetting` last checked it on.
        self.vetted_version = -1
        with compile_lock, model:
            self.reference = Reference(model)
            self._terms = {rv: as_tensor(term) for rv, term in self.reference.terms.items()}
            refuse_if_random(pt.add(*(term.sum() for term in self._terms.values())))
            check_indices(list(self._terms.values()), self._values())
            graph = self._recognise()
            self._gradient = graph.gradient._replace(slopes=None)
            self.take_differences(np.zeros(self.layout.size, dtype=bool))
            # By whether our own likelihoods are in it, which depends on the data.
            self._forms = {bool(self.likelihoods): self._compile(graph)}
            self._prior = self._deviations and self._deviations.compile(
                self._inputs, request.compile_kwargs
            )
        self._compiled, self._design = self._forms[bool(self.likelihoods)]
        observed = [model.rvs_to_values[rv] for rv in model.observed_RVs]
        self._data = data_behind([*self._terms.values(), *model.basic_RVs, *observed])
        self._watch_data()

    def _recognise(self) -> _Graph:
        model, variables, start, gradient, compile_kwargs, reparameterize, replaces, old = (
            self.request
        )
        replaces = replaces and gradient == "auto" and uses_numba(compile_kwargs)
        found: Any = ModelGraph(model) if replaces or reparameterize else None
        self._graph = found
        self.likelihoods = find_likelihoods(self._graph, self._values()) if replaces else []
        self.findings = (
            find_effects(self._graph, self._terms, variables, start, old)
            if reparameterize
            else None
        )
        self._deviations = None
        if self.findings and self.findings.blocks:
            self._deviations = Deviations(self.findings, variables, self.layout)
        graph = self._differentiate(fused=True)
        if graph.gradient.lacks_gradient.any() and (self.likelihoods or self._deviations):
            # Neither is of use with finite differences.
            self.likelihoods, self._deviations = [], None
            graph = self._differentiate(fused=False)
        return graph

    def _differentiate(self, fused: bool) -> _Graph:
        model, likelihoods = self.request.model, self.likelihoods if fused else []
        by_rv = self._terms | {likelihood.rv: likelihood.logp for likelihood in likelihoods}
        terms = {
            model.rvs_to_values[rv] if rv in model.free_RVs else rv: t for rv, t in by_rv.items()
        }
        deviations = self._deviations
        priors, firsts, rest = (
            deviations.split(terms) if deviations else ([], [], [*terms.values()])
        )
        # A copy, since the rewrites work in place and the reference must stay as it is.
        logp = clone_replace(pt.add(*(term.sum() for term in (*priors, *firsts, *rest))))
        if likelihoods:
            logp = with_priors_as_data(self._graph, logp)
        outputs, design = [logp], None
        if deviations:
            logp, position, *parts = deviations.rewritten(logp, [*firsts, *rest])
            outputs = clone_replace([logp, position])
            design = Design(parts, len(firsts), deviations.roles, self.layout)
        logp, *extras = rewrite_pregrad(outputs)
        gradient = differentiate(logp, self._moved, self.layout, self.request.gradient)
        return _Graph(logp, gradient, extras, design)

    @property
    def _moved(self) -> Sequence[Any]:
        return self._deviations.variables if self._deviations else self.request.variables

    def _compile(self, graph: _Graph) -> tuple[Compiled, Design | None]:
        outputs = self._inputs.of(graph.logp, [graph.gradient.slopes, *graph.extras], self._moved)
        if graph.design is not None:
            graph.design.prepare()
        return Compiled(outputs, self.request.compile_kwargs), graph.design

    def take_differences(self, broken: np.ndarray) -> None:
        """In these coordinates, as well as in those that PyTensor has no gradient for."""
        _, lacks_gradient, gradient_fault = self._gradient
        if names := [name for name, place, _, _ in self.layout.parts if broken[place].any()]:
            gradient_fault = (
                gradient_fault or f"PyTensor's gradient is not finite for {', '.join(names)}"
            )
        self.lacks_gradient, self.gradient_fault = lacks_gradient | broken, gradient_fault

    def _values(self) -> Values:
        """The data and the other variables, with our own at the start."""
        point = self._point_at(self.layout.ravel(self.request.start))
        return Values((v, point[v.name]) for v in self.request.model.value_vars if v.name in point)

    def _point_at(self, x: np.ndarray) -> dict[str, np.ndarray]:
        others = {name: shared.container.storage[0] for name, shared in self.others.items()}
        return others | self.layout.unravel(x)

    def _watch_data(self) -> None:
        self._watch, self._stale = DataWatch(self._data), False
        self._watch.changed(thorough=True)

    def __getstate__(self) -> dict[str, Any]:
        self._stale = self._watch.changed(thorough=True) or self._stale
        return {name: value for name, value in vars(self).items() if name != "_watch"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._watch_data()
        # New data may be refused, which must not happen in the middle of unpickling.
        self._stale = state["_stale"]
        if not self._stale:
            self._follow_data()
            self._bind()

    def condition_on(self, point: Mapping[str, np.ndarray], thorough: bool) -> None:
        """Take up the other variables' values and the current data."""
        # It stays stale if the data is refused.
        changed = self._stale = self._watch.changed(thorough) or self._stale
        for name, shared in self.others.items():
            if not np.array_equal(point[name], shared.container.storage[0]):
                # A copy, because PyMC's worker processes overwrite the point in place.
                shared.set_value(np.array(point[name], dtype=shared.dtype), borrow=True)
                changed = True
        if self._stale:
            self._follow_data()
            self.data_version += 1
        if changed:
            self._bind()
            self._stale, self.version = False, self.version + 1

    def _follow_data(self) -> None:
        values, fused = self._values(), bool(self.likelihoods)
        check_indices(list(self._terms.values()), values)
        try:
            for likelihood in self.likelihoods:
                likelihood.prepare(values)
        except Unsupported:
            fused = False
        if fused not in self._forms:
            with compile_lock, self.request.model:
                self._forms[fused] = self._compile(self._differentiate(fused))
        self._compiled, self._design = self._forms[fused]

    @property
    def _functions(self) -> list[Compiled]:
        """Those that an evaluation calls."""
        prior = self._prior
        return [self._compiled, *((prior.precisions, prior.pull_back) if prior else ())]

    def _bind(self) -> None:
        for function in self._functions:
            function.bind()

    @property
    def has_effects(self) -> bool:
        return self._prior is not None

    @property
    def takes_shortcuts(self) -> bool:
        return self.has_effects or bool(self.likelihoods)

    @property
    def _effects(self) -> Effects | None:
        prior = self._prior
        return prior.around(self, self._predictors, self.request.as_in_0_2) if prior else None

    def _predictors(self, position: np.ndarray) -> list[Predictor] | None:
        sweeps: Any = {likelihood.table: likelihood.sweep for likelihood in self.likelihoods}
        others = {name: shared.container.storage[0] for name, shared in self.others.items()}
        return self._design.predictors(position, others, sweeps) if self._design else None

    @property
    def posterior(self) -> Posterior:
        sweeps = sum(likelihood.sweep.work for likelihood in self.likelihoods if likelihood.sweep)
        return Posterior(
            self,
            self.lacks_gradient,
            self._compiled.work + sweeps,
            bool(self.others),
            self._effects,
            self.findings.missed if self.findings else (),
            # A chain with effects moves in other coordinates, and a jitter serves in those.
            None if self._prior else self._prior_draws,
            self.needs_python,
            self if self.takes_shortcuts else None,
        )

    @property
    def pointer(self) -> Pointer | None:
        return self._compiled.pointer

    def __call__(self, x: np.ndarray, out: np.ndarray) -> float:
        return self._compiled(x, out)

    def evaluate(self, x: np.ndarray) -> Point:
        """At a position as PyMC knows it, with PyMC's logp. With effects, the gradient is in u."""
        effects, size = self._effects, self.layout.size
        walker = Walker(self, np.random.default_rng(0), size, size + 1 if effects else 0)
        point = walker.evaluate(effects.deviations(x) if effects else x)
        logp = float(point.extras[-1]) if effects and math.isfinite(point.logp) else point.logp
        return point._replace(logp=logp)

    def own_logp(self, x: np.ndarray, stabilised: bool) -> tuple[float, float]:
        logps, magnitudes = self.reference.values(self._point_at(x), stabilised)
        return float(logps.sum()), float(magnitudes.sum())

    def own_gradient(self, x: np.ndarray) -> np.ndarray:
        return self.layout.ravel(self.reference.gradient(self._point_at(x)))

    @property
    def needs_python(self) -> bool:
        """Whether an evaluation may hold the GIL, or run code that is not safe in threads."""
        return any(function.needs_python for function in self._functions)

    @property
    def survives_fork(self) -> bool:
        return self._compiled.survives_fork
