"""The boundary: a PyMC model as logp and gradient of a flat vector."""

import functools
import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.blocking import PointType

from pymc_dmh.adaptation.posterior import Posterior
from pymc_dmh.base.lock import compile_lock
from pymc_dmh.kernel.addresses import Pointer
from pymc_dmh.kernel.effects.budget import Budget
from pymc_dmh.kernel.effects.records import BlockLabel, Effects, Linearised
from pymc_dmh.kernel.walker import Point, Walker
from pymc_dmh.model.checks.branches import without_dead_branches
from pymc_dmh.model.checks.refusals import check_indices, check_shapes, refuse_if_random
from pymc_dmh.model.effects.design import Design
from pymc_dmh.model.effects.rewriting import Deviations
from pymc_dmh.model.glm.likelihood import Likelihood
from pymc_dmh.model.graphs.data import DataWatch, data_behind, held_by
from pymc_dmh.model.graphs.flat import FlatGraph, FlatInputs
from pymc_dmh.model.graphs.gradients import differentiate
from pymc_dmh.model.graphs.layout import Layout
from pymc_dmh.model.graphs.stability import stabilised
from pymc_dmh.model.running.runnable import Runnable
from pymc_dmh.model.shortcuts import Request, Shortcuts
from pymc_dmh.model.tape.values import Values
from pymc_dmh.model.variables.bounds import angles_among, bounded_among
from pymc_dmh.model.variables.choice import users_names
from pymc_dmh.model.variables.prior import PriorDraws


class Target:
    """The density of `variables`, given the model's other variables and its data.

    With effects to reparameterize, it is that of their deviations, which a chain maps further.
    """

    def __init__(self, request: Request) -> None:
        self.request, model, variables = request, request.model, request.variables
        shapes = {name: value.shape for name, value in request.start.items()}
        self.layout = Layout(variables, shapes, users_names(model, variables))
        self._inputs = FlatInputs(model, variables, self.layout, request.start)
        self.others = self._inputs.others
        self._prior_draws = PriorDraws(model, self.layout)
        # These count the changes of the data, and those of the data or the other variables.
        self.data_version = self.version = 0
        # The data that the audit last checked it on.
        self.vetted_version = -1
        # Whether a new target would take the very same shortcuts on the data that it has.
        self.is_as_new = True
        with compile_lock, model:
            self._build()
        observed = [model.rvs_to_values[rv] for rv in model.observed_RVs]
        self._data = data_behind([*request.terms, *model.basic_RVs, *observed])
        self._watch_data()

    def _build(self) -> None:
        request, values = self.request, self._values()
        refuse_if_random(request.terms)
        check_indices(request.terms, values)
        self._shortcuts = shortcuts = Shortcuts(request, values)
        self.likelihoods, self.findings = shortcuts.likelihoods, shortcuts.findings
        deviations = None
        if self.findings.blocks:
            deviations = Deviations(self.findings, request.variables, self.layout)
        graph = self._differentiate(deviations)
        if self._gradient.lacks_gradient.any() and (self.likelihoods or deviations):
            # Neither is of use with finite differences.
            self.likelihoods, deviations = [], None
            graph = self._differentiate(None)
        self.take_differences(np.zeros(self.layout.size, dtype=bool))
        # The notice of a missing gradient names the Op, so one more line would add nothing.
        request.backend.has_explained |= self.gradient_fault is not None
        check = functools.partial(check_shapes, request.terms, values.given)
        self.function = Runnable(graph, request.backend, ambiguity=shortcuts.ambiguity, check=check)
        self.effects: Effects | None = None
        self._functions = [self.function]
        if deviations and self._design:
            linearised = functools.partial(
                _linearised, self._design, self._inputs, self.likelihoods
            )
            given = self.function, linearised, self._inputs, request.backend
            self.effects, more = deviations.effects(*given)
            self._functions += more
        found = self.findings
        mapped = frozenset(block.value for block in found.blocks) | found.scale_variables
        left_out = mapped if deviations else frozenset()
        self._bounded = list(bounded_among(request.model, request.variables, self.layout, left_out))
        angles = [variable.name for variable in angles_among(request.model, request.variables)]
        places = (np.r_[part.place] for part in self.layout.parts if part.name in angles)
        self._angles = np.concatenate([np.empty(0, dtype=np.int64), *places])

    def _differentiate(self, deviations: Deviations | None) -> FlatGraph:
        terms = dict(self._shortcuts.terms)
        terms.update((one.key, one.logp) for one in self.likelihoods)
        self._design: Design | None = None
        if deviations is None:
            outputs, variables = (
                [pt.add(*(t.sum() for t in terms.values()))],
                self.request.variables,
            )
        else:
            (outputs, self._design), variables = deviations.rewritten(terms), deviations.variables
        logp, *extras = stabilised(without_dead_branches(outputs))
        gradient = differentiate(logp, variables, self.layout, self.request.gradient)
        self._gradient = gradient._replace(slopes=[])
        return self._inputs.graph(logp, gradient.slopes, extras, variables)

    def take_differences(self, broken: np.ndarray) -> None:
        """Use finite differences in these coordinates, as in those that have no gradient."""
        self.lacks_gradient = self._gradient.lacks_gradient | broken
        self.gradient_fault = self._gradient.gradient_fault
        if broken.any() and not self.gradient_fault:
            names = ", ".join(self.layout.names_at(np.flatnonzero(broken)))
            self.gradient_fault = f"PyTensor's gradient is not finite for {names}"

    def point_at(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """All of the model's variables, with our own at `x`."""
        return {name: held_by(one) for name, one in self.others.items()} | self.layout.unravel(x)

    def _values(self) -> Values:
        point = self.point_at(self.layout.ravel(self.request.start))
        return Values({v: point[v.name] for v in self.request.model.value_vars if v.name in point})

    def _watch_data(self) -> None:
        self._watch, self._stale = DataWatch(self._data), False
        self._watch.changed(thorough=True)

    def has_new_data(self) -> bool:
        """Whether the data have changed since it last took them up."""
        self._stale = self._watch.changed(thorough=True) or self._stale
        return self._stale

    def __getstate__(self) -> dict[str, Any]:
        self.has_new_data()
        return {name: value for name, value in vars(self).items() if name != "_watch"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._watch_data()
        # New data may be refused, which must not happen in the middle of unpickling.
        self._stale = state["_stale"]
        if not self._stale:
            self._follow_data(as_new=False)
            self._bind(data_changed=True)

    def condition_on(self, point: PointType, thorough: bool) -> None:
        """Take up the other variables' values and the current data.

        Raises `Unsupported` if the data no longer suit one of our shortcuts or, if `thorough`,
        would suit others.
        """
        # It stays stale if the data is refused.
        changed = self._stale = self._watch.changed(thorough) or self._stale
        for name, shared in self.others.items():
            if not np.array_equal(point[name], held_by(shared)):
                # A copy, because PyMC's worker processes overwrite the point in place.
                shared.set_value(np.array(point[name], dtype=shared.type.dtype), borrow=True)
                changed = True
        if self._stale:
            self._follow_data(as_new=thorough)
            self.data_version, self.is_as_new = self.data_version + 1, thorough
        if changed:
            self._bind(data_changed=self._stale)
            self._stale, self.version = False, self.version + 1

    def _follow_data(self, as_new: bool) -> None:
        # Evaluating a graph can rewrite parts of it, and a Dask worker's threads all come here.
        with compile_lock, self.request.model:
            check_indices(self.request.terms, values := self._values())
            self._shortcuts.follow(values, as_new)
        if self._design is not None:
            self._design.forget()

    @property
    def _evaluated(self) -> tuple[Runnable, ...]:
        """The functions that an evaluation calls."""
        return self.effects.graphs if self.effects else (self.function,)

    def _bind(self, data_changed: bool) -> None:
        for function in self._functions:
            function.bind(data_changed)

    @property
    def blocks(self) -> dict[BlockLabel, slice]:
        """The effects that it reparameterizes, each with its place in the flat vector."""
        return self.effects.blocks if self.effects else {}

    @property
    def possible_blocks(self) -> dict[BlockLabel, slice]:
        """The `blocks`, and those that a target with fewer could have in their place."""
        places = {part.name: part.place for part in self.layout.parts}
        return self.blocks | {b.label: places[str(b.value.name)] for b in self.findings.displaced}

    @property
    def takes_shortcuts(self) -> bool:
        return bool(self.blocks or self.likelihoods) or self.function.tape is not None

    @property
    def description(self) -> list[str]:
        """Phrases that say what is sampled, how it runs, and what was recognised."""
        function, names = self.function, ", ".join(self.layout.users_names)
        said = [f"{names} ({self.layout.size} parameter{'s' * (self.layout.size > 1)})"]
        if function.tape is not None:
            said.append(f"runs on a tape of {len(function.tape.program.lines)} instructions")
        else:
            said.append(f"compiled by PyTensor, since {function.reason}")
        if self.likelihoods:
            said.append(f"GLM likelihoods {', '.join(map(str, self.likelihoods))}")
        if self.blocks:
            said.append(f"reparameterized effects {', '.join(map(str, self.blocks))}")
        if self.lacks_gradient.any():
            said.append(f"finite differences for {self.lacks_gradient.sum()} of the parameters")
        return said

    def read_design(self) -> None:
        """Do now what would otherwise fall to the first fit in each forked process."""
        if self._design is not None:
            self._design.read(self.layout.ravel(self.request.start), self._inputs.held())

    @property
    def posterior(self) -> Posterior:
        # The covariance of a process is the model's own work, in any coordinates.
        functions = self._evaluated if self._has_process else [self.function]
        sweeps = [one.sweep for one in self.likelihoods if one.sweep]
        return Posterior(
            density=self,
            lacks_gradient=self.lacks_gradient,
            work=sum(one.work for one in functions) + sum(one.work for one in sweeps),
            conditional=bool(self.others),
            effects=self.effects,
            missed=self.findings.missed,
            bounded=self._bounded,
            angles=self._angles,
            # A chain with effects moves in other coordinates, and a jitter serves in those.
            prior_draw=None if self.effects else self._prior_draws,
            calls_python=self.needs_python,
            names_at=self.layout.names_at,
        )

    @property
    def pointer(self) -> Pointer | None:
        return self.function.pointer

    def __call__(self, x: np.ndarray, out: np.ndarray) -> float:
        return self.function(x, out)

    def evaluate(self, x: np.ndarray) -> Point:
        """PyMC's logp at a position as PyMC knows it. With effects, the gradient is in u."""
        effects, size = self.effects, self.layout.size
        walker = Walker(self, np.random.default_rng(0), size, size + 1 if effects else 0)
        point = walker.evaluate(effects.deviations(x) if effects else x)
        logp = float(point.extras[-1]) if effects and math.isfinite(point.logp) else point.logp
        return point._replace(logp=logp)

    @property
    def needs_python(self) -> bool:
        """Whether an evaluation may hold the GIL, or run code that is not safe in threads."""
        return self._has_process or any(function.needs_python for function in self._evaluated)

    @property
    def calls_blas(self) -> bool:
        """Whether an evaluation may call BLAS or LAPACK."""
        return self._has_process or any(function.calls_blas for function in self._evaluated)

    @property
    def _has_process(self) -> bool:
        return bool(self.effects and self.effects.processes)


def _linearised(
    design: Design,
    inputs: FlatInputs,
    likelihoods: list[Likelihood],
    position: np.ndarray,
    budget: Budget,
) -> Linearised | None:
    sweeps = {one.table: one.sweep for one in likelihoods if one.sweep}
    return design.linearised(position, inputs.held(), sweeps, budget)
