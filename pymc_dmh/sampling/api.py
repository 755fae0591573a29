"""`pymc_dmh.sample`: its arguments, checked and handed on."""

import contextlib
import functools
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import StartDict
from pymc.step_methods.compound import CompoundStep
from pymc.util import RandomState

from pymc_dmh.base.log import silenced
from pymc_dmh.base.process import no_full_collection, single_blas_thread
from pymc_dmh.model.variables.choice import is_bambi, pymc_model
from pymc_dmh.sampling import bambi
from pymc_dmh.sampling.checkpoint.folder import Checkpoint
from pymc_dmh.sampling.history import Position
from pymc_dmh.sampling.keywords import Keywords
from pymc_dmh.sampling.run import Run
from pymc_dmh.sampling.setup import checked_steps, set_up
from pymc_dmh.step import DirectionalMetropolis, Step, bambi_of, samplers_of


def sample(
    draws: int = 1000,
    *,
    tune: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    random_seed: RandomState = None,
    initvals: StartDict | Sequence[StartDict | None] | None = None,
    var_names: list[str] | None = None,
    step: Step | Sequence[Step] | None = None,
    model: Any = None,
    target_ess: float | None = None,
    max_draws: int = 100_000,
    max_seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
    progressbar: bool = True,
    quiet: bool = False,
    discard_tuned_samples: bool = True,
    compute_convergence_checks: bool = True,
    log_likelihood: bool | Sequence[str] = False,
    log_prior: bool | Sequence[str] = False,
    idata_kwargs: dict[str, Any] | None = None,
    **step_options: Any,
) -> Any:
    """Sample with `DirectionalMetropolis`, and return what `pm.sample` or Bambi's `fit` would.

    One `random_seed` and `tune` give the draws of `pm.sample`, wherever the chains run. Ctrl-C
    returns the draws so far. The keywords that are not listed here are those of `pm.sample`.

    Parameters
    ----------
    tune : int, optional
        By default 350 for up to 50 parameters beside any Gaussian process, and otherwise 1000.
    cores : int, optional
        By default all that this process may use.
    step : DirectionalMetropolis, optional
        Passing it again, also after `pm.set_data`, reuses all that was compiled.
    model : pymc.Model or bambi.Model, optional
        By default the step's, or else the one in the context.
    target_ess : float, optional
        Go on past `draws` until the least bulk and tail ESS reach this, and R-hat ≤ 1.01.
    max_draws : int
        With `target_ess`, stop with a warning at this many draws a chain.
    max_seconds : float, optional
        Stop after this long, as Ctrl-C does. Raises TimeoutError if that is still in tuning.
    checkpoint : path, optional
        A folder in which to keep the run. The same call goes on from what it holds.
    client : distributed.Client, optional
        Run the chains on this Dask cluster.
    log_likelihood, log_prior : bool or list of str
        Add the group that `pm.compute_log_likelihood` or `pm.stats.compute_log_prior` would, for
        all of its variables or for those named.
    **step_options
        Those of `DirectionalMetropolis`, if no `step` is given.
    """
    with finished_run(Keywords(**locals())) as run:
        return run.result()


@contextlib.contextmanager
def finished_run(keywords: Keywords, tuned: Sequence[Position] = ()) -> Iterator[Run]:
    """A run that has made its draws."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(silenced(keywords.quiet))
        (uncollected := stack.enter_context(contextlib.ExitStack())).enter_context(
            no_full_collection
        )
        folder, drawn_seed = None, None
        if keywords.checkpoint is not None:
            folder = stack.enter_context(contextlib.closing(Checkpoint(keywords.checkpoint)))
            # What the first call left to chance or to a default, it settled for all later ones.
            stored = folder.stored or {}
            if keywords.tune is None and stored:
                keywords.tune = stored["identity"]["`tune`"]
            if keywords.random_seed is None:
                drawn_seed = stored.get("drawn_seed") or np.random.SeedSequence().entropy
                keywords.random_seed = drawn_seed
        steps, bambi_model = _steps_and_bambi_model(keywords)
        finish = None
        if bambi_model is not None:
            finish = functools.partial(bambi.as_fit_returns, bambi_model, keywords.var_names)
            keywords.var_names = bambi.traced_names(bambi_model, keywords.var_names)
        stack.enter_context(single_blas_thread)
        setup = set_up(steps, keywords, tuned)
        if not setup.runner.runs_in_threads:
            # A user's code may leave any amount of garbage.
            uncollected.close()
        run = Run(setup, keywords, finish, folder, drawn_seed)
        run.sample()
        yield run


def _steps_and_bambi_model(keywords: Keywords) -> tuple[list[Step], Any]:
    step, model, options = keywords.step, keywords.model, keywords.step_options
    steps = checked_steps(DirectionalMetropolis(model=model, **options) if step is None else step)
    own = samplers_of(whole := CompoundStep(steps))[0].model
    if model is not None:
        if pymc_model(model) is not own:
            raise ValueError(
                "`step` was built for another model than `model`. Build it for this one, and after "
                "any `build` or `set_priors` of a Bambi model."
            )
        return steps, model if is_bambi(model) else None
    context = pm.Model.get_context(error_if_none=False)
    if context is not None and context.root is not own.root:
        raise ValueError(
            "`step` was built for another model than the one in the context. Build it for this "
            "one, or pass its own as `model`."
        )
    link = bambi_of(whole)
    return steps, link and link.model_behind(own)
