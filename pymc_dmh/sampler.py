"""A model's target and one chain on it: all that `step.py` and `sampling/` drive."""

import copy
import logging
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pymc.exceptions import SamplingError

from pymc_dmh import state
from pymc_dmh.adaptation.options import Options
from pymc_dmh.base.blas import blas_libraries, single_blas_thread
from pymc_dmh.chain.chain import Chain, Draws, load_code
from pymc_dmh.kernel.failures import bare_interrupts
from pymc_dmh.model.layout import Layout
from pymc_dmh.model.reference import terms_of
from pymc_dmh.model.target import Request, Target
from pymc_dmh.model.variables import explain_bad_point, has_initvals, start_of
from pymc_dmh.model.vetting import build_target, conditioned

# A child of PyMC's logger, so that it is shown and silenced with PyMC's own messages.
_log = logging.getLogger("pymc.dmh")

_OTHER_COORDINATES = (
    "This sampling_state was tuned on another form of the model than the step now uses. The chain "
    "goes on from its point, and tunes again."
)

Point = Mapping[str, np.ndarray]


class Sampler:
    def __init__(
        self,
        model: Any,
        variables: Sequence[Any],
        options: Options,
        compile_kwargs: dict[str, Any],
        initial_point: Point | None,
    ) -> None:
        self.model, self.variables = model, list(variables)
        self.options, self.compile_kwargs = options, compile_kwargs
        self.rng = np.random.default_rng()
        # A whole run, unlike PyMC, collects the chain's messages and can stop it within a draw.
        self.report: Callable[[str], None] = _warn
        self.halt = np.zeros(1, dtype=bool)
        # Every number of parameters that it has had: `pm.set_data` can change it.
        self._sizes: list[int] = []
        self._chain: Chain | None = None
        self._said: set[str] = set()
        self._start_is_given: bool | None = None
        self._build(initial_point)
        self.reset()

    def _build(self, point: Point | None) -> None:
        start = start_of(self.model, self.variables, point)
        size = sum(start[variable.name].size for variable in self.variables)
        if size == 0:
            names = tuple(variable.name for variable in self.variables)
            raise ValueError(f"`vars` {names} are empty, so there is nothing to sample.")
        options = self.options
        options.check_size(size)
        self._sizes.append(size)
        settings = options.gradient, self.compile_kwargs, options.changes_variables
        target = build_target(Request(self.model, self.variables, start, *settings))
        self._usual_start = target.layout.ravel(start)
        # Any more serve restored chains that were tuned in other coordinates.
        self._targets = [target]
        self._use(target)

    def _use(self, target: Target) -> None:
        """The chain, which was tuned on another, is dropped."""
        self.target, self._chain = target, None
        if target.pointer is not None:
            load_code(target.posterior)
        blas_libraries()
        if target.has_effects and (findings := target.findings):
            blocks = ", ".join(f"{block.name} ({block.form})" for block in findings.blocks)
            self._say(logging.INFO, f"reparameterizing the effects {blocks}")
        if target.gradient_fault:
            later = ", then a surrogate fitted during tuning if that is cheaper"
            later *= self.options.adapt == "auto"
            advice = f"Using finite differences{later}. The draws are still exact."
            self._say(logging.WARNING, f"{target.gradient_fault}. {advice}")

    def _say(self, level: int, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            _log.log(level, f"DirectionalMetropolis: {text}")

    @property
    def layout(self) -> Layout:
        return self.target.layout

    @property
    def has_chain(self) -> bool:
        return self._chain is not None

    @property
    def runs_in_threads(self) -> bool:
        """Whether chains are safe in threads, and free of the GIL."""
        return not (self.target.needs_python or self.target.lacks_gradient.any())

    def reset(self) -> None:
        """Forget the chain: the next draw starts a new one."""
        self.tune = True
        self._chain = None
        self._restored = False
        # The target's version when the chain last evaluated it.
        self._version = -1
        self.target = self._targets[0]

    def expect(self, initvals: Any) -> None:
        """Learn which starts the user chose. One that equals the default would not show it."""
        self._start_is_given = has_initvals(self.model, self.variables, initvals)

    def __getstate__(self) -> dict[str, Any]:
        # A chain holds addresses, which mean nothing in another process.
        return vars(self) | {"_chain": self.save(), "report": _warn}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes, halt=np.zeros(1, dtype=bool))
        self.restore(attributes["_chain"])

    def __deepcopy__(self, memo: dict[int, Any]) -> "Sampler":
        """With a chain of its own. It shares the compiled code, and the model if it can."""
        twin = object.__new__(Sampler)
        own = {name: copy.copy(getattr(self, name)) for name in ("_sizes", "_targets", "_said")}
        vars(twin).update(vars(self) | own, rng=copy.deepcopy(self.rng))
        if (model := memo.get(id(self.model))) is not None:
            by_name = {variable.name: variable for variable in model.value_vars}
            twin.model, twin.variables = model, [by_name[v.name] for v in self.variables]
            twin._build(self.target.request.start)
        twin.restore(self.save())
        return twin

    def save(self) -> state.Values:
        return {} if self._chain is None else state.save(self._chain)

    def restore(self, values: state.Values) -> None:
        """Take up what `save` returned, here or in an earlier release."""
        self._chain, self._restored, self.target = None, True, self._targets[0]
        # Before each chain PyMC restores the state that it found, which may predate a resizing.
        if state.size_of(values) != self.layout.size:
            return
        if self.target.has_effects:
            # Its metric and kernel are for the coordinates that it was tuned in.
            is_old = bool(values.get("effects.as_in_0_2"))
            self.target = self._target_for(
                reparameterize=state.has_effects(values), as_in_0_2=is_old
            )
        chain = self.new_chain()
        if state.differs_only_in_form(chain, values, self.options):
            self.report(_OTHER_COORDINATES)
        else:
            state.restore(chain, values)
            self._chain = chain

    def _target_for(self, reparameterize: bool, as_in_0_2: bool) -> Target:
        for target in self._targets:
            request = target.request
            if (request.reparameterize, request.as_in_0_2) == (reparameterize, as_in_0_2):
                return target
        request = self.target.request._replace(reparameterize=reparameterize, as_in_0_2=as_in_0_2)
        self._targets.append(target := build_target(request))
        return target

    def check(self, saved: Any) -> state.Values:
        """The chain of a `sampling_state` in today's format, if it is for these variables."""
        return state.current_values(saved, [v.name for v in self.variables], self._sizes)

    def new_chain(self, start_is_given: bool = False) -> Chain:
        return Chain(self.target.posterior, self.options, self.rng, start_is_given)

    def follow(self, point: Point) -> None:
        """Take up the model and its data as they are now, and `point`'s other variables."""
        is_new = self._chain is None or self._restored
        has_grown = is_new and terms_of(self.model) != list(self.target.reference.terms)
        if has_grown or not self.layout.fits(point):
            self._build(point)
        lacks_gradient = self.target.lacks_gradient
        target = conditioned(self.target, point, thorough=is_new)
        if target is not self.target or (
            target.lacks_gradient is not lacks_gradient
            and (target.lacks_gradient != lacks_gradient).any()
        ):
            self._targets[self._targets.index(self.target)] = target
            self._use(target)

    def draw(self, point: Point, most: int) -> Draws:
        """Up to `most` draws, with the target as `follow` left it."""
        with bare_interrupts(), single_blas_thread:
            draws = self._chain_at(point).draw(self.tune, most)
        for message in draws.messages:
            self.report(message)
        return draws

    def _chain_at(self, point: Point) -> Chain:
        """The chain, with its logp and gradient brought up to date with `point` and the target."""
        layout = self.layout
        # PyMC's own `step` ravels in the order of the point, which need not be that of `vars`.
        x = layout.ravel(point)
        chain = self._chain or self.new_chain(self._is_given(x))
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
        return chain

    def _is_given(self, x: np.ndarray) -> bool:
        if self._start_is_given is not None:
            return self._start_is_given
        given = has_initvals(self.model, self.variables, None)
        return given or not np.array_equal(x, self._usual_start)


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=4)
