"""PyMC's step protocol."""

import copy
import inspect
import warnings
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from pymc.blocking import PointType, RaveledVars, StatsType
from pymc.step_methods.arraystep import ArrayStepShared
from pymc.step_methods.compound import BlockedStep, Competence, CompoundStep, flatten_steps
from pymc.util import (
    RandomGenerator,
    get_random_generator,
    get_state_from_generator,
    random_generator_from_state,
)
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_dmh import private, state
from pymc_dmh.adaptation.options import Options
from pymc_dmh.chain.statistics import STATISTICS
from pymc_dmh.model.running.runnable import Backend
from pymc_dmh.model.variables.bambi import BambiLink
from pymc_dmh.model.variables.choice import continuous_variables, is_bambi, pymc_model
from pymc_dmh.sampler import Sampler

_STATISTIC_NAMES = STATISTICS.names or ()
# A model of up to this many parameters is tuned well enough in the fewer draws.
_SMALL_MODEL, _SHORT_TUNE, _LONG_TUNE = 50, 350, 1000

# Any of PyMC's steps, or several of them as one.
Step: TypeAlias = BlockedStep | CompoundStep

_NO_CHAIN = (
    "This step has made no draw in this process, so its sampling_state holds no tuning. With "
    "`cores` above 1, pm.sample runs copies of the step. Sample with `cores=1`, or use "
    "pymc_dmh.sample with `checkpoint`."
)


class DirectionalMetropolis(private.StepHooks, ArrayStepShared):
    """Directional Metropolis-Hastings: a Langevin proposal stretched along the gradient.

    Parameters
    ----------
    vars : variable or list of variables, optional
        The variables to sample. By default the continuous ones; PyMC assigns the rest.
    scale, drift, stretch : float, optional
        The proposal's σ > 0, h ≥ 0 and s > 0. A number is kept fixed, except that `scale` is only
        the start under ``adapt="admh"``.
    adapt : {"auto", "admh", "none"}
        Learn everything left unset, follow the paper's batch rule, or change nothing.
    metric : {"auto", "identity", "diag", "dense", "low_rank"} or array
        The metric to learn, or variances or a covariance matrix to use. An array is on PyMC's
        unconstrained scale, in the order of `vars`.
    steps_per_draw : int or "auto"
        Moves for each stored draw.
    target_accept : float, optional
        The acceptance rate that tuning aims for.
    batch_size, max_log_scale
        B and M of the paper's batch rule.
    gradient : {"auto", "autodiff", "numeric"}
        Use the fastest gradient there is, insist on PyTensor's, or use finite differences.
    reparameterize : bool
        Learn coordinates for group effects, smooths, time series and values against a bound.
    tape : bool or "auto"
        Run the model on the tape, which compiles nothing, or have PyTensor compile it. By default
        the tape runs all that it covers and would not run much more slowly.
    model : pymc.Model or bambi.Model, optional
        By default the model in the context.
    rng : optional
        Seeds direct calls of `step`. `pm.sample` replaces it from `random_seed`.
    initial_point : dict, optional
        Gives the variables' shapes. To choose a start, pass `initvals` to `pm.sample`.
    compile_kwargs : dict, optional
        Passed to PyTensor, which then compiles the model. A `mode` other than Numba's selects the
        slower, interpreted loop.
    blocked : bool
        If false, each variable gets its own step.
    """

    name = "directional_metropolis"
    default_blocked = True
    stats_dtypes_shapes: dict[str, Any] = {  # noqa: RUF012  PyMC declares it so.
        name: (bool if kind is np.bool_ else kind, [])
        for name, kind in ((name, STATISTICS[name].type) for name in _STATISTIC_NAMES)
    }
    state_class = state.DirectionalMetropolisState
    progress_columns: ClassVar = {
        "acceptance_rate": ("Acceptance", "0.2f"),
        "scale": ("Scale", "0.3g"),
        "n_moves": ("Moves", "d"),
    }
    _tune_steps: int | None = None
    _bambi: BambiLink | None

    def __new__(cls, vars: Any = None, **kwargs: Any) -> Any:
        # PyMC's __new__ reads `model` and `vars` before __init__ runs.
        given = kwargs.get("model")
        model = kwargs["model"] = pymc_model(given)
        variables = continuous_variables(model, vars, kwargs.get("blocked"))
        step = super().__new__(cls, variables, **kwargs)
        for method in flatten_steps(step):
            method._bambi = BambiLink(given) if is_bambi(given) else None
        return step

    def __init__(
        self,
        vars: Any = None,
        *,
        scale: float | None = None,
        drift: float | None = None,
        stretch: float | None = None,
        adapt: Literal["auto", "admh", "none"] = "auto",
        metric: str | ArrayLike = "auto",
        steps_per_draw: int | Literal["auto"] = "auto",
        target_accept: float | None = None,
        batch_size: int = 100,
        max_log_scale: float = 20.0,
        gradient: Literal["auto", "autodiff", "numeric"] = "auto",
        reparameterize: bool = True,
        tape: bool | Literal["auto"] = "auto",
        model: Any = None,
        rng: RandomGenerator = None,
        initial_point: PointType | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        options = Options(
            scale=scale,
            drift=drift,
            stretch=stretch,
            adapt=adapt,
            metric=metric,
            steps_per_draw=steps_per_draw,
            target_accept=target_accept,
            batch_size=batch_size,
            max_log_scale=max_log_scale,
            gradient=gradient,
            reparameterize=reparameterize,
        )
        backend = Backend(tape, checked_compile_kwargs(compile_kwargs))
        model = pymc_model(model)
        variables = continuous_variables(model, vars, blocked)
        self._sampler = Sampler(model, variables, options, backend, initial_point)
        super().__init__(variables, {}, blocked=blocked, rng=rng)
        self.shared = self._sampler.target.others

    def __repr__(self) -> str:
        """How the model runs, and what was recognised in it."""
        return f"<{type(self).__name__}: {'; '.join(self._sampler.target.description)}>"

    @property
    def vars(self) -> list[Variable]:
        # PyMC reads this as a fit begins, which nothing else tells the step in the user's process.
        if private.is_assigning_steps():
            self._sampler.begin_fit()
            if private.is_in_pm_sample():
                self._sampler.refuse_misfit_data()
        return self._sampler.variables

    @vars.setter
    def vars(self, variables: list[Variable]) -> None:
        """PyMC sets those that the sampler was built with."""

    @property
    def default_tune_steps(self) -> int:
        """The draws to tune for if `tune` is not given, which follow the size of the model."""
        sampler = self._sampler
        is_small = sampler.options.adapt == "auto" and sampler.size_to_learn <= _SMALL_MODEL
        usual = _SHORT_TUNE if is_small else _LONG_TUNE
        return usual if self._tune_steps is None else self._tune_steps

    @default_tune_steps.setter
    def default_tune_steps(self, draws: int | None) -> None:
        self._tune_steps = draws

    @property
    def rng(self) -> np.random.Generator:
        return self._sampler.rng

    @rng.setter
    def rng(self, rng: np.random.Generator) -> None:
        self._sampler.rng = rng

    @property
    def tune(self) -> bool:
        return self._sampler.tune

    @tune.setter
    def tune(self, tune: bool) -> None:
        self._sampler.tune = tune

    def reset_tuning(self) -> None:
        """Forget the chain: the next `step` starts a new one."""
        self._sampler.reset()

    def set_rng(self, rng: RandomGenerator) -> None:
        """Start a new chain. PyMC 5 calls this before each, also where it skips `reset_tuning`."""
        self.rng = get_random_generator(rng, copy=False)
        self._note_initvals()
        self.reset_tuning()

    def setup_chain(self, rng: RandomGenerator, tune: int, draws: int) -> None:
        """PyMC 6's form of `set_rng`."""
        self.set_rng(rng)

    def _note_initvals(self) -> None:
        """PyMC does not tell a step whether the user chose the start, so this asks its call."""
        if (found := private.starts_of_pm_sample()) is not None:
            self._sampler.expect(*found)

    def __getstate__(self) -> dict[str, Any]:
        # A spawned process cannot see the call that it came from.
        self._note_initvals()
        return self.__dict__

    def __deepcopy__(self, memo: dict[int, Any]) -> "DirectionalMetropolis":
        """A step with a chain of its own. It shares the compiled code, and the model if it can."""
        twin, sampler = object.__new__(type(self)), copy.deepcopy(self._sampler, memo)
        twin.__dict__.update(self.__dict__, _sampler=sampler)
        twin.shared = sampler.target.others
        return twin

    def step(self, point: PointType) -> tuple[PointType, StatsType]:
        self._sampler.follow(point)
        x, stats, *_ = self._sampler.draw(point, 1)
        self.shared = self._sampler.target.others
        moved = self._sampler.layout.unravel(x[0])
        return {**point, **moved}, [dict(zip(_STATISTIC_NAMES, stats.item(0), strict=True))]

    def astep(self, q0: RaveledVars) -> tuple[RaveledVars, StatsType]:
        """`step` for a flat vector in `vars` order, with the other variables in `shared`."""
        layout = self._sampler.layout
        others = {name: shared.get_value() for name, shared in self.shared.items()}
        point, stats = self.step(others | layout.unravel(q0.data))
        return RaveledVars(layout.ravel(point).astype(q0.data.dtype), q0.point_map_info), stats

    @property
    def sampling_state(self) -> state.DirectionalMetropolisState:
        if not self._sampler.has_chain and _is_asked_by_the_user():
            warnings.warn(_NO_CHAIN, stacklevel=2)
        return state.DirectionalMetropolisState(
            var_names=list(self.var_names),
            rng=get_state_from_generator(self.rng),
            format_version=state.FORMAT_VERSION,
            tune=bool(self.tune),
            chain=self._sampler.save(),
        )

    @sampling_state.setter
    def sampling_state(self, saved: state.DirectionalMetropolisState) -> None:
        self._sampler.restore(self._sampler.check(saved))
        self.rng, self.tune = random_generator_from_state(saved.rng), saved.tune

    @staticmethod
    def competence(var: TensorVariable, has_grad: bool) -> Competence:
        continuous = var.dtype.startswith("float")
        return Competence.COMPATIBLE if continuous else Competence.INCOMPATIBLE


STEP_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(DirectionalMetropolis.__init__).parameters.items()
    if name != "self"
}


def checked_compile_kwargs(given: object) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise TypeError(f"`compile_kwargs` must be a dict; got {given!r}.")
    return dict(given or {})


def samplers_of(step: Step) -> list[Sampler]:
    """The sampler of each of our steps, in a step that may be compound."""
    return [method._sampler for method in _ours(step)]


def bambi_of(step: Step) -> BambiLink | None:
    """The Bambi model that the first of our steps was built for."""
    return _ours(step)[0]._bambi


def _ours(step: Step) -> list[DirectionalMetropolis]:
    return [method for method in flatten_steps(step) if isinstance(method, DirectionalMetropolis)]


def _is_asked_by_the_user() -> bool:
    """PyMC's samplers and ours read the state of an unused step on purpose."""
    modules, relays = (module for module, _ in private.callers()), (__name__, "pymc.step_methods")
    asker = next((module for module in modules if not module.startswith(relays)), "")
    return not asker.startswith(("pymc.", "pymc_dmh."))
