"""PyMC's step protocol."""

import inspect
import logging
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from pymc.blocking import PointType, RaveledVars, StatsType
from pymc.exceptions import SamplingError
from pymc.step_methods.arraystep import ArrayStepShared
from pymc.step_methods.compound import Competence
from pymc.util import get_random_generator, get_state_from_generator, random_generator_from_state
from rich.progress import TextColumn
from rich.table import Column

from pymc_dmh import state
from pymc_dmh.adaptation.options import Options
from pymc_dmh.base.blas import blas_libraries, single_blas_thread
from pymc_dmh.chain.chain import Chain, Draws, load_code
from pymc_dmh.chain.statistics import STATISTICS
from pymc_dmh.model.layout import Layout
from pymc_dmh.model.target import Target
from pymc_dmh.model.variables import (
    continuous_variables,
    explain_bad_point,
    pymc_model,
    variable_shapes,
)

# A child of PyMC's logger, so that it is shown and silenced with PyMC's own messages.
_log = logging.getLogger("pymc.dmh")

_STATISTIC_NAMES = STATISTICS.names or ()
_PROGRESS_COLUMNS = {
    "acceptance_rate": ("Acceptance", "0.2f"),
    "scale": ("Scale", "0.3g"),
    "n_moves": ("Moves", "d"),
}

_NO_CHAIN = (
    "This step has made no draw in this process, so its sampling_state holds no tuning. With "
    "`cores` above 1, pm.sample runs copies of the step. Sample with `cores=1`, or use "
    "pymc_dmh.sample with `checkpoint`."
)


class DirectionalMetropolis(ArrayStepShared):
    """Directional Metropolis-Hastings: a Langevin proposal stretched along the gradient.

    Parameters
    ----------
    vars : variable or list of variables, optional
        The variables to sample. By default the continuous ones; PyMC assigns the rest.
    scale, drift, stretch : float, optional
        The proposal's σ > 0, h ≥ 0 and s > 0. A number is held fixed, except that `scale` is only
        the start under ``adapt="admh"``.
    adapt : {"auto", "admh", "none"}
        Learn everything left unset, follow the paper's batch rule, or change nothing.
    metric : {"auto", "identity", "diag", "dense", "low_rank"} or array
        The metric to learn, or variances or a covariance matrix to hold. An array is on PyMC's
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
        Move group effects in coordinates that are learned, between centred and non-centred.
    model : pymc.Model or bambi.Model, optional
        By default the model in the context.
    rng : optional
        Seeds direct calls of `step`. `pm.sample` replaces it from `random_seed`.
    initial_point : dict, optional
        Gives the variables' shapes. To choose a start, pass `initvals` to `pm.sample`.
    compile_kwargs : dict, optional
        Passed to PyTensor. A `mode` other than Numba's selects the slower, interpreted loop.
    blocked : bool
        If false, each variable gets its own step.
    """

    name = "directional_metropolis"
    default_blocked = True
    stats_dtypes_shapes: dict[str, Any] = {  # noqa: RUF012  PyMC declares it so.
        name: (bool if kind is np.bool_ else kind, [])
        for name, kind in ((name, STATISTICS[name].type) for name in _STATISTIC_NAMES)
    }
    _state_class = state.DirectionalMetropolisState

    def __new__(cls, vars: Any = None, **kwargs: Any) -> Any:
        # PyMC's __new__ reads `model` and `vars` before __init__ runs.
        model = kwargs["model"] = pymc_model(kwargs.get("model"))
        return super().__new__(
            cls, continuous_variables(model, vars, kwargs.get("blocked")), **kwargs
        )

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
        model: Any = None,
        rng: Any = None,
        initial_point: PointType | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        self._options = Options(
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
        if not isinstance(compile_kwargs, Mapping | None):
            raise TypeError(f"`compile_kwargs` must be a dict; got {compile_kwargs!r}.")
        self._compile_kwargs = dict(compile_kwargs or {})
        self._model = pymc_model(model)
        variables = continuous_variables(self._model, vars, blocked)
        super().__init__(variables, {}, blocked=blocked, rng=rng)
        # Every number of parameters that the step has had: `pm.set_data` can change it.
        self._sizes: list[int] = []
        self._build_target(variable_shapes(self._model, variables, initial_point))
        self.reset_tuning()
        # A whole run, unlike PyMC, collects the chain's messages and can stop it within a draw.
        self._report: Callable[[str], None] = _warn
        self._halt = np.zeros(1, dtype=bool)
        if self._target.has_effects and (findings := self._target.findings):
            blocks = ", ".join(f"{block.name} ({block.form})" for block in findings.blocks)
            _log.info(f"DirectionalMetropolis: reparameterizing the effects {blocks}")
        if adapt == "auto" and self._target.layout.size <= 50:
            # Read by PyMC 6 when `tune` is not given.
            self.default_tune_steps = 350
        if self._target.obstacle:
            later = ", then a surrogate fitted during tuning if that is cheaper"
            _log.warning(
                f"DirectionalMetropolis: {self._target.obstacle}. Using finite differences"
                f"{later if adapt == 'auto' else ''}. The draws are still exact."
            )

    def _build_target(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        layout = Layout(self.vars, shapes)
        if layout.size == 0:
            raise ValueError(f"`vars` {self.var_names} are empty, so there is nothing to sample.")
        self._options.check_size(layout.size)
        self._shapes = shapes
        self._target = self._new_target(self._options.changes_variables)
        # The second, if any, serves a restored chain that has no change of variables.
        self._targets = [self._target]
        self._sizes.append(layout.size)

    def _new_target(self, reparameterize: bool) -> Target:
        gradient, kwargs = self._options.gradient, self._compile_kwargs
        target = Target(self._model, self.vars, self._shapes, gradient, reparameterize, kwargs)
        self.shared = target.others
        if target.pointer is not None:
            load_code(target.posterior)
        blas_libraries()
        return target

    def reset_tuning(self) -> None:
        """Forget the chain: the next `step` starts a new one."""
        self.tune = True
        self._chain: Chain | None = None
        self._restored = False
        # The target's version when the chain last evaluated it.
        self._version = -1
        self._target = self._targets[0]

    def set_rng(self, rng: Any) -> None:
        """Start a new chain. PyMC 5 calls this before each, also where it skips `reset_tuning`."""
        self.rng = get_random_generator(rng, copy=False)
        self.reset_tuning()

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """PyMC 6's form of `set_rng`."""
        self.set_rng(rng)

    def __getstate__(self) -> dict[str, Any]:
        # A chain holds addresses, which mean nothing in another process.
        return vars(self) | {"_chain": self._state(), "_report": _warn}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        self.__dict__.update(attributes, _halt=np.zeros(1, dtype=bool))
        self.sampling_state = attributes["_chain"]

    def __deepcopy__(self, memo: dict[int, Any]) -> "DirectionalMetropolis":
        """A step with a chain of its own. It shares the compiled code, and the model if it can."""
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self), _sizes=list(self._sizes), _targets=list(self._targets))
        if (model := memo.get(id(self._model))) is not None:
            by_name = {variable.name: variable for variable in model.value_vars}
            twin._model, twin.vars = model, [by_name[name] for name in self.var_names]
            twin._build_target(self._shapes)
        twin.sampling_state = self._state()
        return twin

    def _new_chain(self) -> Chain:
        return Chain(self._target.posterior, self._options, self.rng)

    def step(self, point: PointType) -> tuple[PointType, StatsType]:
        self._follow(point, thorough=self._chain is None or self._restored)
        x, stats, _ = self._draw(point, 1)
        moved = self._target.layout.unravel(x[0])
        return {**point, **moved}, [dict(zip(_STATISTIC_NAMES, stats.item(0), strict=True))]

    def _follow(self, point: PointType, thorough: bool) -> None:
        """Bring the target up to date with the data, and `point`'s shapes and other variables."""
        if not self._target.layout.fits(point):
            self._build_target({name: np.shape(value) for name, value in point.items()})
            self._chain = None
        self._target.condition_on(point, thorough)

    def _draw(self, point: PointType, most: int) -> Draws:
        """Up to `most` draws, with the target as `_follow` left it."""
        try:
            with single_blas_thread:
                draws = self._chain_at(point).draw(self.tune, most)
        except SystemError as error:
            # Numba wraps a Ctrl-C that comes as it calls a Python Op, and PyMC must see it bare.
            if isinstance(error.__cause__, KeyboardInterrupt):
                raise error.__cause__ from None
            raise
        for message in draws.messages:
            self._report(message)
        return draws

    def astep(self, q0: RaveledVars) -> tuple[RaveledVars, StatsType]:
        """`step` for a flat vector in `vars` order, with the other variables in `shared`."""
        layout = self._target.layout
        others = {name: shared.get_value() for name, shared in self.shared.items()}
        point, stats = self.step(others | layout.unravel(q0.data))
        return RaveledVars(layout.ravel(point).astype(q0.data.dtype), q0.point_map_info), stats

    def _chain_at(self, point: PointType) -> Chain:
        """The chain, with its logp and gradient brought up to date with `point` and the target."""
        layout, chain = self._target.layout, self._chain or self._new_chain()
        chain.walker.halt = self._halt
        # PyMC's own `step` ravels in the order of the point, which need not be that of `vars`.
        x = layout.ravel(point)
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
                is_current = self._version == self._target.version and not self._restored
                placed = is_current or chain.refresh()
        if not placed:
            self._chain = None
            failure = chain.walker.failure
            raise SamplingError(explain_bad_point(self._model, point, failure)) from failure
        self._chain, self._restored, self._version = chain, False, self._target.version
        return chain

    def _state(self) -> state.DirectionalMetropolisState:
        return state.DirectionalMetropolisState(
            var_names=list(self.var_names),
            rng=get_state_from_generator(self.rng),
            format_version=state.FORMAT_VERSION,
            tune=bool(self.tune),
            chain={} if self._chain is None else state.save(self._chain),
        )

    @property
    def sampling_state(self) -> state.DirectionalMetropolisState:
        if self._chain is None and _is_asked_by_the_user():
            warnings.warn(_NO_CHAIN, stacklevel=2)
        return self._state()

    @sampling_state.setter
    def sampling_state(self, saved: Any) -> None:
        values = state.current_values(saved, list(self.var_names), self._sizes)
        chain, self._target = None, self._targets[0]
        # Before each chain PyMC restores the state that it found, which may predate a resizing.
        if state.size_of(values) == self._target.layout.size:
            if self._target.has_effects and not state.has_effects(values):
                # Its metric and kernel are for PyMC's coordinates.
                self._targets[1:] = self._targets[1:] or [self._new_target(False)]
                self._target = self._targets[1]
            chain = self._new_chain()
            state.restore(chain, values)
        self._chain, self._restored = chain, True
        self.rng = random_generator_from_state(saved.rng)
        self.tune = saved.tune

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        continuous = var.dtype.startswith("float")
        return Competence.COMPATIBLE if continuous else Competence.INCOMPATIBLE

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[Any], dict[str, list[int]]]:
        columns = [
            TextColumn(f"{{task.fields[{name}]:{style}}}", table_column=Column(header, ratio=1))
            for name, (header, style) in _PROGRESS_COLUMNS.items()
        ]
        return columns, {name: [0] * n_chains for name in _PROGRESS_COLUMNS}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[[Any], dict[str, Any]]]:
        def update(stats: Any) -> dict[str, Any]:
            return {name: stats[name] for name in _PROGRESS_COLUMNS} | {
                "failing": stats["diverging"]
            }

        return (update,)


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=4)


def _is_asked_by_the_user() -> bool:
    """PyMC's samplers and ours read the state of an unused step on purpose."""
    frame = inspect.currentframe()
    relays = (__name__, "pymc.step_methods")
    while frame is not None and frame.f_globals.get("__name__", "").startswith(relays):
        frame = frame.f_back
    return frame is None or not frame.f_globals.get("__name__", "").startswith(
        ("pymc.", "pymc_dmh.")
    )
