"""The steps, starts and seeds of a run, made as `pm.sample` makes them."""

import copy
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from pymc import Model
from pymc.blocking import PointType
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods.arraystep import PopulationArrayStepShared
from pymc.step_methods.compound import BlockedStep, CompoundStep, flatten_steps
from pymc.util import get_random_generator

from pymc_dmh.model.variables.starts import starts_for
from pymc_dmh.sampler import Sampler
from pymc_dmh.sampling.densities import LogDensities, chosen_variables
from pymc_dmh.sampling.history import Position, row_type
from pymc_dmh.sampling.keywords import Keywords
from pymc_dmh.sampling.recorder import Recorder, traced_variables
from pymc_dmh.sampling.runner import Runner
from pymc_dmh.sampling.states import States
from pymc_dmh.step import Step, samplers_of

_USUAL_TUNE = 1000
# What was compiled for a step's runs, by purpose: the last result, and what it was made for.
_COMPILED: weakref.WeakKeyDictionary[Sampler, dict[str, tuple[Any, Any]]] = (
    weakref.WeakKeyDictionary()
)


def checked_steps(step: object) -> list[Step]:
    steps = list(step) if isinstance(step, list | tuple) else [step]
    valid = all(isinstance(one, BlockedStep | CompoundStep) for one in steps)
    methods = [method for one in steps for method in flatten_steps(one)] if valid else []
    if not any(map(samplers_of, methods)) or any(
        isinstance(m, PopulationArrayStepShared) for m in methods
    ):
        raise TypeError(
            "`step` must be a DirectionalMetropolis, or a list of one and other steps whose chains "
            f"are independent; got {step!r}. For any other, use pm.sample."
        )
    return steps


class Setup(NamedTuple):
    model: Model
    # A copy of the user's steps, with PyMC's for the other variables.
    step: Step
    states: States
    recorder: Recorder
    # By the name of each further group of the result.
    densities: dict[str, LogDensities]
    positions: list[Position]
    tune: int
    row_type: np.dtype

    @property
    def runner(self) -> Runner:
        return Runner(self.step, self.states, self.tune, self.row_type)


def set_up(steps: list[Step], keywords: Keywords, tuned: Sequence[Position] = ()) -> Setup:
    """Prepare a run. Chains of a sole step that were `tuned` on other data tune on from there."""
    chains, tune = keywords.chains, keywords.tune
    initvals, var_names = keywords.initvals, keywords.var_names
    first = (samplers := samplers_of(CompoundStep(steps)))[0]
    model, compiled = first.model, _COMPILED.setdefault(first, {})

    def reused(purpose: str, key: object, make: Callable[[], Any]) -> Any:
        key = key, tuple(model.named_vars)
        if purpose not in compiled or compiled[purpose][0] != key:
            compiled[purpose] = key, make()
        return compiled[purpose][1]

    rngs = get_random_generator(keywords.random_seed).spawn(chains)
    start_functions = reused(
        "starts",
        (chains, cloudpickle.dumps((initvals, list(model.rvs_to_initial_values.values())))),
        lambda: starts_for(model, initvals, chains),
    )
    starts = [start(rng.integers(2**30)) for start, rng in zip(start_functions, rngs, strict=True)]
    shapes, uses_tape = [value.shape for value in starts[0].values()], bool(first.backend.tape)
    recorder = reused(
        "recorder",
        (var_names, shapes),
        lambda: Recorder(model, traced_variables(model, var_names), starts[0], uses_tape),
    )
    densities = {
        group: reused(group, (rvs, shapes), partial(LogDensities, model, rvs, starts[0], uses_tape))
        for group, rvs in chosen_variables(model, keywords.densities).items()
    }
    for one in (recorder, *(group.recorder for group in densities.values())):
        one.follow(starts[0])

    given, selected = assign_step_methods(model, steps)
    for sampler in samplers:
        sampler.begin_fit()
        sampler.follow(starts[0])
    # PyMC's steps read some of the data once, as that for a Categorical does its number of levels.
    made_for = repr(selected), shapes, first.target, first.target.data_version
    others = reused("steps", made_for, lambda: _steps_for(selected, first, starts[0]))
    for other, untuned in others:
        other.sampling_state = untuned
    step = CompoundStep([*map(_own_copy, given), *(other for other, _ in others)])
    step = step.methods[0] if len(step.methods) == 1 else step
    if tune is None:
        tune = max(
            getattr(m, "default_tune_steps", None) or _USUAL_TUNE for m in flatten_steps(step)
        )

    for sampler in samplers_of(step):
        sampler.expect(initvals, starts)
    states, positions = States(step), []
    fresh = states.get()
    for chain, (start, rng) in enumerate(zip(starts, rngs, strict=True)):
        states.set(fresh)
        _begin_chain(step, rng, tune, keywords.draws)
        if tuned:
            _, start, saved = tuned[chain]
            samplers_of(step)[0].reopen(saved.chain, start)
        positions.append(Position(0, start, states.get()))
    rows = row_type(starts[0], step.stats_dtypes)
    return Setup(model, step, states, recorder, densities, positions, tune, rows)


def _steps_for(selected: dict[Any, Any], ours: Sampler, start: PointType) -> list[tuple[Any, Any]]:
    """PyMC's steps for the other variables, each with its first state."""
    with ours.model as model:
        steps = instantiate_steppers(
            model,
            [],
            selected,
            initial_point=start,
            compile_kwargs=ours.backend.compile_kwargs or None,
        )
    return [(step, step.sampling_state) for step in (steps if isinstance(steps, list) else [steps])]


def _own_copy(step: Step) -> Step:
    """A copy of ours reports to the run. Any other step is used itself, as in `pm.sample`."""
    if isinstance(step, CompoundStep):
        return CompoundStep(map(_own_copy, step.methods))
    return copy.deepcopy(step) if samplers_of(step) else step


def _begin_chain(step: Any, rng: np.random.Generator, tune: int, draws: int) -> None:
    if hasattr(CompoundStep, "setup_chain"):
        step.setup_chain(rng, tune, draws)
    else:
        step.set_rng(rng)
    step.tune = bool(tune)
    if hasattr(step, "reset_tuning"):
        step.reset_tuning()
