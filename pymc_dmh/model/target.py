"""The boundary: a PyMC model as logp and gradient of a flat vector."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from pymc.pytensorf import rewrite_pregrad

from pymc_dmh.chain.chain import Posterior
from pymc_dmh.kernel.addresses import Pointer
from pymc_dmh.kernel.effects.density import Effects
from pymc_dmh.kernel.glm.family import Unsupported
from pymc_dmh.kernel.walker import Walker
from pymc_dmh.model.bounds import check_indices
from pymc_dmh.model.compiled import Compiled, compile_lock, uses_numba
from pymc_dmh.model.data import DataWatch, data_behind
from pymc_dmh.model.effects.finding import find_effects
from pymc_dmh.model.effects.rewriting import Deviations
from pymc_dmh.model.flat import FlatInputs
from pymc_dmh.model.glm.logp import find_likelihoods, logp_with
from pymc_dmh.model.gradients import Gradient, differentiate
from pymc_dmh.model.graphs import ModelGraph, Values
from pymc_dmh.model.layout import Layout
from pymc_dmh.model.prior import PriorDraws
from pymc_dmh.model.randomness import refuse_if_random


class _Graph(NamedTuple):
    # Of the model's value variables, before any rewriting.
    given: Any
    logp: Any
    gradient: Gradient
    extras: list[Any]


class Target:
    """The density of `variables`, given the model's other variables and its data.

    With effects to reparameterize, it is that of their deviations, which a chain maps further.
    """

    def __init__(
        self,
        model: Any,
        variables: Sequence[Any],
        shapes: Mapping[str, tuple[int, ...]],
        gradient: str,
        reparameterize: bool,
        compile_kwargs: dict[str, Any],
    ) -> None:
        self._model, self._variables, self._shapes = model, list(variables), dict(shapes)
        self._gradient, self._compile_kwargs = gradient, compile_kwargs
        self.layout = Layout(variables, shapes)
        self._inputs = FlatInputs(model, variables, self.layout, shapes)
        self.others = self._inputs.others
        self._prior_draws = PriorDraws(model, self.layout)
        # Counts the changes of the data and of the other variables.
        self.version = 0
        with compile_lock, model:
            graph = self._recognise(reparameterize)
            _, self.opaque, self.obstacle = graph.gradient
            check_indices([graph.given], self._values())
            # By whether our own likelihoods are in it, which depends on the data.
            self._forms = {bool(self.likelihoods): self._compile(graph)}
            self._prior = self._deviations and self._deviations.compile(
                self._inputs, compile_kwargs
            )
        self._logp, self._compiled = self._forms[bool(self.likelihoods)]
        observed = [model.rvs_to_values[rv] for rv in model.observed_RVs]
        self._data = data_behind([graph.given, *model.basic_RVs, *observed])
        self._watch_data()

    def _recognise(self, reparameterize: bool) -> _Graph:
        model_graph = ModelGraph(self._model)
        fuses = self._gradient == "auto" and uses_numba(self._compile_kwargs)
        self.likelihoods = find_likelihoods(model_graph, self._values()) if fuses else []
        self.findings = (
            find_effects(model_graph, self._variables, self._shapes) if reparameterize else None
        )
        self._deviations = None
        if self.findings and self.findings.blocks:
            self._deviations = Deviations(self.findings, self._variables, self.layout)
        graph = self._differentiate(fused=True)
        if graph.gradient.opaque.any() and (self.likelihoods or self._deviations):
            # Neither is of use with finite differences.
            self.likelihoods, self._deviations = [], None
            graph = self._differentiate(fused=False)
        return graph

    def _differentiate(self, fused: bool) -> _Graph:
        given = logp_with(self._model, self.likelihoods if fused else [])
        refuse_if_random(given)
        outputs = self._deviations.rewritten(given) if self._deviations else [given]
        logp, *extras = rewrite_pregrad(outputs)
        return _Graph(
            given, logp, differentiate(logp, self._moved, self.layout, self._gradient), extras
        )

    @property
    def _moved(self) -> list[Any]:
        return self._deviations.variables if self._deviations else self._variables

    def _compile(self, graph: _Graph) -> tuple[Any, Compiled]:
        outputs = self._inputs.of(graph.logp, [graph.gradient.slopes, *graph.extras], self._moved)
        return graph.given, Compiled(outputs, self._compile_kwargs)

    def _values(self) -> Values:
        """The data, at some point of the right shapes."""
        return Values(
            (
                v,
                self.others[v.name].get_value()
                if v.name in self.others
                else np.zeros(self._shapes[v.name], v.dtype),
            )
            for v in self._model.value_vars
        )

    def _watch_data(self) -> None:
        self._watch, self._stale = DataWatch(self._data), False
        self._watch.changed(thorough=True)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_watch"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._follow_data()
        self._bind()
        self._watch_data()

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
        if changed:
            self._bind()
            self._stale, self.version = False, self.version + 1

    def _follow_data(self) -> None:
        values, fused = self._values(), bool(self.likelihoods)
        try:
            for likelihood in self.likelihoods:
                likelihood.prepare(values)
        except Unsupported:
            fused = False
        if fused not in self._forms:
            with compile_lock, self._model:
                self._forms[fused] = self._compile(self._differentiate(fused))
        self._logp, self._compiled = self._forms[fused]
        check_indices([self._logp], values)

    @property
    def _functions(self) -> list[Compiled]:
        """Those that an evaluation calls."""
        prior = self._prior
        return [self._compiled, *((prior.terms, prior.pull_back) if prior else ())]

    def _bind(self) -> None:
        for function in self._functions:
            function.bind()

    @property
    def has_effects(self) -> bool:
        return self._prior is not None

    @property
    def _effects(self) -> Effects | None:
        return self._prior.around(self) if self._prior else None

    @property
    def posterior(self) -> Posterior:
        sweeps = sum(likelihood.sweep.work for likelihood in self.likelihoods if likelihood.sweep)
        return Posterior(
            self,
            self.opaque,
            self._compiled.work + sweeps,
            bool(self.others),
            self._effects,
            self.findings.missed if self.findings else (),
            # A chain with effects moves in other coordinates, and scatters well enough in those.
            None if self._prior else self._prior_draws,
            self.needs_python,
        )

    @property
    def pointer(self) -> Pointer | None:
        return self._compiled.pointer

    def __call__(self, x: np.ndarray, out: np.ndarray) -> float:
        return self._compiled(x, out)

    def logp_at(self, x: np.ndarray) -> float:
        """PyMC's logp, at a position as PyMC knows it."""
        effects, size = self._effects, self.layout.size
        walker = Walker(self, np.random.default_rng(0), size, size + 1 if effects else 0)
        point = walker.evaluate(effects.deviations(x) if effects else x)
        return float(point.extras[-1]) if effects and point.is_finite else point.logp

    @property
    def repeatability(self) -> float:
        """The relative error within which another machine or release gives the same logp."""
        is_single = any(variable.dtype == "float32" for variable in self._variables)
        # PyMC 5 takes the logarithm of a constant in single precision.
        return 1e-4 if is_single else 1e-6 if self.needs_python else 1e-7

    @property
    def needs_python(self) -> bool:
        """Whether an evaluation holds the GIL."""
        return any(function.needs_python for function in self._functions)

    @property
    def survives_fork(self) -> bool:
        return self._compiled.survives_fork
