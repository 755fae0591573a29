"""A model's target and one chain on it: all that `step.py` and `sampling/` drive."""

import contextlib
import copy
import gc
import logging
import mmap
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pymc import Model
from pymc.blocking import PointType
from pymc.exceptions import SamplingError
from pytensor.graph.basic import Variable

from pymc_dmh import state
from pymc_dmh.adaptation.options import Options
from pymc_dmh.adaptation.posterior import FailedAudit
from pymc_dmh.audit.messages import dropped_in_sampling, failed_audit
from pymc_dmh.audit.reference import owners_of_terms
from pymc_dmh.base.lock import compile_lock
from pymc_dmh.base.log import Notice, log
from pymc_dmh.base.process import blas_libraries, no_full_collection, single_blas_thread
from pymc_dmh.base.stored import Saved
from pymc_dmh.chain.chain import Chain, Draws, load_code
from pymc_dmh.forms import Forms
from pymc_dmh.kernel.failures import bare_interrupts
from pymc_dmh.model.checks.refusals import check_shapes
from pymc_dmh.model.graphs.layout import Layout
from pymc_dmh.model.running.runnable import Backend
from pymc_dmh.model.shortcuts import Blocks
from pymc_dmh.model.target import Target
from pymc_dmh.model.variables.choice import explain_bad_point, has_initvals, start_of, users_names

_OTHER_COORDINATES = (
    "This sampling_state was tuned on another form of the model than the step now uses. The chain "
    "goes on from its point, and tunes again."
)
# By only the first chain that has cause.
_SAID_ONCE = "slow", "stuck often", "heavy tail"
# From so many nanoseconds for an evaluation, the search for a start can take seconds.
_COSTLY = 5e5


class Sampler:
    """Keeps one chain in step with its model, whose data and other variables may change."""

    def __init__(
        self,
        model: Model,
        variables: Sequence[Variable],
        options: Options,
        backend: Backend,
        initial_point: PointType | None,
    ) -> None:
        self.model, self.variables = model, list(variables)
        self.options, self.backend = options, backend
        self.rng = np.random.default_rng()
        # A whole run, unlike PyMC, collects the chain's messages and can stop it within a draw.
        self.report: Callable[[Notice], None] | None = None
        self.halt = np.zeros(1, dtype=bool)
        # Every number of parameters that it has had: `pm.set_data` can change it.
        self._sizes: list[int] = []
        self._chain: Chain | None = None
        self._said: set[str] = set()
        self._process = os.getpid()
        # Whether the user chose the start of all chains or of none, or else the chosen starts.
        self._given: bool | list[PointType] | None = None
        with no_full_collection:
            self._build(initial_point)
        self.begin_fit()

    def _build(self, point: PointType | None) -> None:
        start = start_of(self.model, self.variables, point)
        size = sum(start[str(variable.name)].size for variable in self.variables)
        if size == 0:
            names = users_names(self.model, self.variables)
            raise ValueError(f"`vars` {names} are empty, so there is nothing to sample.")
        options = self.options
        options.check_size(size)
        self._sizes.append(size)
        self.forms = Forms(self.model, self.variables, start, options, self.backend)
        self._use(None, self.forms.main)

    def _use(self, blocks: Blocks, target: Target) -> None:
        """Go on with this target, and drop the chain, which was tuned on another."""
        self._blocks, self.target, self._chain = blocks, target, None
        if target.pointer is not None:
            load_code(target.posterior)
        blas_libraries()
        if target.blocks:
            named = ", ".join(map(str, target.blocks))
            self._say(logging.INFO, f"reparameterizing the effects {named}")
        if self.options.adapt == "auto" and (
            target.needs_python or target.posterior.work > _COSTLY
        ):
            self._say(logging.INFO, "each chain searches for a start before its first draw")
        if target.gradient_fault:
            later = ", then a surrogate fitted during tuning if that is cheaper"
            later *= self.options.adapt == "auto"
            advice = f"Using finite differences{later}. The draws are still exact."
            self._say(logging.WARNING, f"{target.gradient_fault}. {advice}")

    def _say(self, level: int, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            log.log(level, f"DirectionalMetropolis: {text}")

    @property
    def layout(self) -> Layout:
        return self.target.layout

    @property
    def size(self) -> int:
        """The number of parameters under the model's data as they are now."""
        may_resize = any(None in variable.type.shape for variable in self.variables)
        if not (may_resize and self.target.has_new_data()):
            return self.layout.size
        start = start_of(self.model, self.variables, None)
        return sum(start[str(variable.name)].size for variable in self.variables)

    @property
    def size_to_learn(self) -> int:
        """The `size` less the points of Gaussian processes, which need no tuning once mapped."""
        effects = self.target.effects
        return self.size - sum(one.places.size for one in (effects.processes if effects else ()))

    @property
    def has_chain(self) -> bool:
        return self._chain is not None

    @property
    def runs_in_threads(self) -> bool:
        """Whether chains are safe in threads, and free of the GIL."""
        return not (self.target.needs_python or self.target.lacks_gradient.any())

    def begin_fit(self) -> None:
        """Forget all that earlier fits left."""
        self.reset()
        self._given = None
        # Forked chains share these bytes.
        self._was_said = mmap.mmap(-1, len(_SAID_ONCE))

    def refuse_misfit_data(self) -> None:
        """Check the shapes of new data before PyMC does, whose error would name no array."""
        if self.forms.main.has_new_data():
            start = start_of(self.model, self.variables, None)
            with compile_lock:
                given = {variable: start[variable.name] for variable in self.model.value_vars}
                check_shapes(self.forms.reference.terms, given)

    def reset(self) -> None:
        """Forget the chain: the next draw starts a new one."""
        self.tune = True
        self._chain = None
        self._restored = False
        # What the next chain must tune for before its first draw, since it takes another's place.
        self._owed_draws = 0
        # The target's version when the chain last evaluated it.
        self._version = -1
        self._blocks, self.target = None, self.forms.main

    def expect(self, initvals: Any, starts: Sequence[PointType]) -> None:
        """Learn which starts the user chose. One that equals the default would not show it."""
        chosen = [initvals] if isinstance(initvals, Mapping | None) else initvals
        are_given = [has_initvals(self.model, self.variables, own) for own in chosen]
        if len(set(are_given)) == 1:
            self._given = are_given[0]
        else:
            self._given = [start for start, given in zip(starts, are_given, strict=True) if given]

    def __getstate__(self) -> dict[str, Any]:
        # A chain holds addresses, which mean nothing in another process.
        return vars(self) | {"_chain": self.save(), "report": None, "_was_said": None}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(
            attributes, halt=np.zeros(1, dtype=bool), _was_said=mmap.mmap(-1, len(_SAID_ONCE))
        )
        self._process = os.getpid()
        self.restore(attributes["_chain"])

    def __deepcopy__(self, memo: dict[int, Any]) -> "Sampler":
        """A sampler with a chain of its own, which shares the code, and the model if it can."""
        twin = object.__new__(Sampler)
        vars(twin).update(vars(self), _sizes=list(self._sizes), rng=copy.deepcopy(self.rng))
        if (model := memo.get(id(self.model))) is not None:
            by_name = {variable.name: variable for variable in model.value_vars}
            twin.model, twin.variables = model, [by_name[v.name] for v in self.variables]
            twin._build(self.target.request.start)
        twin.restore(self.save())
        return twin

    def save(self) -> Saved:
        return {} if self._chain is None else self._chain.save()

    def restore(self, values: Saved) -> None:
        """Take up what `save` returned, here or in an earlier release."""
        self._chain, self._restored, self._owed_draws = None, True, 0
        self._blocks, self.target = None, self.forms.main
        # Before each chain PyMC restores the state that it found, which may predate a resizing.
        if state.size_of(values) != self.layout.size:
            return
        if values["is_distrusted"]:
            self.distrust()
        elif self.forms.is_distrusted:
            return self._tune_again(values)
        if self.target.blocks and (blocks := state.blocks_of(values)) != set(self.target.blocks):
            # Its metric and kernel are for the coordinates that it was tuned in.
            point = self.target.point_at(self.layout.ravel(self.target.request.start))
            if set((target := self.forms.target(blocks, point, is_new=True)).blocks) != blocks:
                return self._tune_again(values)
            self._blocks, self.target = blocks, target
        if not state.restore(chain := self.new_chain(), values, self.options):
            return self._tune_again(values)
        self._chain = chain

    def _tune_again(self, values: Saved) -> None:
        self._owed_draws = state.tuned_for(values)
        self._tell(Notice(_OTHER_COORDINATES))

    def check(self, saved: object) -> Saved:
        """The chain of a `sampling_state` in today's format, if it is for these variables."""
        return state.current_values(
            saved, self.layout, self._sizes, self.forms.main.possible_blocks
        )

    def new_chain(self, start_is_given: bool = False) -> Chain:
        return Chain(self.forms.posterior_of(self.target), self.options, self.rng, start_is_given)

    def follow(self, point: PointType) -> None:
        """Take up the model and its data as they are now, and `point`'s other variables."""
        is_new = self._chain is None or self._restored
        has_grown = is_new and owners_of_terms(self.model) != self.forms.reference.owners
        if has_grown or not self.layout.fits(point):
            self._build(point)
        old, lacks_gradient = self.target, self.target.lacks_gradient
        target = self.forms.target(self._blocks, point, is_new)
        if target is not old or (
            target.lacks_gradient is not lacks_gradient
            and (target.lacks_gradient != lacks_gradient).any()
        ):
            saved = self.save()
            self._use(self._blocks, target)
            with contextlib.suppress(ValueError):
                self.restore(saved)

    def draw(self, point: PointType, most: int) -> Draws:
        """Make up to `most` draws, with the target as `follow` left it."""
        # Setting the threads takes longer than a small model's draw, and kept draws seldom need it.
        is_kept = self._chain is not None and self._chain.frozen and self._chain.black_box is None
        needs_blas = self.target.calls_blas or not is_kept
        with bare_interrupts(), single_blas_thread if needs_blas else contextlib.nullcontext():
            try:
                draws = (chain := self._chain_at(point)).draw(self.tune, most)
            except FailedAudit as failure:
                # A whole run begins again, since its other chains are no more to be trusted.
                if self.report is not None:
                    raise
                log.warning(dropped_in_sampling(str(failure), restarts=False))
                draws = (chain := self._tuned_again(point)).draw(self.tune, most)
        if draws.fault and self.report is not None:
            raise FailedAudit(draws.fault)
        if draws.fault:
            self._tell(Notice(failed_audit(draws.fault, not chain.density.is_plain)))
        for message in draws.messages:
            self._tell(message)
        return draws

    @property
    def may_reopen(self) -> bool:
        return self._chain is not None and self._chain.may_reopen

    def reopen(self, values: Saved, point: PointType) -> None:
        """Tune on from a chain that was saved at `point`, under other data."""
        self.restore(values)
        self.follow(point)
        if self._chain is not None:
            self._chain_at(point).reopen()

    def distrust(self) -> None:
        """Take no shortcut from now on, and forget the chain that took them."""
        self.forms.distrust()
        self._use(None, self.forms.main)

    def _tuned_again(self, point: PointType) -> Chain:
        """A chain with no shortcuts, which has tuned for as long as the faulty one had."""
        tuned_for = self._chain.draws if self._chain else 0
        self.distrust()
        self.follow(point)
        self._owed_draws = tuned_for
        return self._chain_at(point)

    def _chain_at(self, point: PointType) -> Chain:
        """The chain, with its logp and gradient brought up to date with `point` and the target."""
        if self._chain is None and self._process != os.getpid():
            # In a forked chain, one full collection would copy every page of the parent's objects.
            self._process = os.getpid()
            gc.freeze()
        layout = self.layout
        # PyMC's own `step` ravels in the order of the point, which need not be that of `vars`.
        x = layout.ravel(point)
        chain = self._chain or self.new_chain(self._owed_draws > 0 or self._is_given(x))
        chain.walker.halt = self.halt
        if self._chain is None:
            placed = chain.start(x)
        else:
            if chain.walker.rng is not self.rng:
                chain.walker.use_generator(self.rng)
            # A float32 model hands back a rounded copy of the chain's own position.
            own = chain.x
            if x.tobytes() != own.tobytes() and (x != layout.ravel(layout.unravel(own))).any():
                placed = chain.place(x)
            else:
                is_current = self._version == self.target.version and not self._restored
                placed = is_current or chain.refresh()
        if not placed:
            self._chain = None
            failure = chain.walker.failure
            raise SamplingError(explain_bad_point(self.model, point, failure)) from failure
        self._chain, self._restored, self._version = chain, False, self.target.version
        owed, self._owed_draws = self._owed_draws, 0
        while chain.draws < owed:
            for message in chain.draw(True, owed - chain.draws).messages:
                self._tell(message)
        return chain

    def _is_given(self, x: np.ndarray) -> bool:
        """Whether the user chose `x` as a chain's start."""
        if isinstance(self._given, bool):
            return self._given
        if self._given is not None:
            return any(np.array_equal(x, self.layout.ravel(start)) for start in self._given)
        usual = self.layout.ravel(start_of(self.model, self.variables, None))
        return has_initvals(self.model, self.variables, None) or not np.array_equal(x, usual)

    def _tell(self, notice: Notice) -> None:
        if self.report is not None:
            self.report(notice)
            return
        if notice.topic in _SAID_ONCE:
            if self._was_said[place := _SAID_ONCE.index(notice.topic)]:
                return
            self._was_said[place] = 1
        if notice.topic == "slow":
            log.warning(notice.text)
        # Of a few flagged draws, PyMC's own count says enough.
        elif notice.topic != "stuck briefly":
            warnings.warn(notice.text, stacklevel=4)
