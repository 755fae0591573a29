"""`pymc_dmh.sample`: its arguments, checked and handed on."""

import contextlib
import functools
import logging
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_dmh.base.blas import single_blas_thread
from pymc_dmh.base.checks import checked_count, checked_number
from pymc_dmh.model.variables import bambi_model_of, is_bambi, pymc_model
from pymc_dmh.sampling import bambi
from pymc_dmh.sampling.checkpoint.folder import Checkpoint
from pymc_dmh.sampling.convergence import MIN_DRAWS
from pymc_dmh.sampling.executors import choose_executor, usable_cores
from pymc_dmh.sampling.run import Run
from pymc_dmh.sampling.setup import checked_steps, first_of_ours, set_up
from pymc_dmh.sampling.stopping import StoppingRule
from pymc_dmh.step import DirectionalMetropolis


def sample(
    draws: int = 1000,
    *,
    tune: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Any = None,
    initvals: Any = None,
    var_names: list[str] | None = None,
    step: Any = None,
    model: Any = None,
    target_ess: float | None = None,
    max_draws: int = 100_000,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
    progressbar: bool = True,
    quiet: bool = False,
    discard_tuned_samples: bool = True,
    compute_convergence_checks: bool = True,
    idata_kwargs: dict[str, Any] | None = None,
) -> Any:
    """Sample with `DirectionalMetropolis`, and return what `pm.sample` or Bambi's `fit` would.

    One `random_seed` and `tune` give the draws of `pm.sample`, wherever the chains run. Ctrl-C
    returns the draws so far. The keywords that are not listed here are those of `pm.sample`.

    Parameters
    ----------
    tune : int, optional
        By default 350 for up to 50 parameters, and otherwise 1000.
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
    checkpoint : path, optional
        A folder in which to keep the run. The same call goes on from what it holds.
    client : distributed.Client, optional
        Run the chains on this Dask cluster.
    """
    return sample_with(**locals())


def sample_with(
    *,
    draws: int,
    tune: int | None,
    chains: int,
    random_seed: Any,
    initvals: Any,
    var_names: list[str] | None,
    step: Any,
    model: Any,
    client: Any,
    progressbar: bool,
    cores: int | None = None,
    target_ess: float | None = None,
    max_draws: int = 1,
    checkpoint: Any = None,
    **result_options: Any,
) -> Any:
    """`sample`, open to all of `pm.sample`'s keywords for the form of the result."""
    draws, chains = checked_count("draws", draws), checked_count("chains", chains)
    tune = None if tune is None else checked_count("tune", tune, least=0)
    cores = usable_cores() if cores is None else checked_count("cores", cores)
    rule = None
    if target_ess is not None:
        least = max(draws, MIN_DRAWS)
        rule = StoppingRule(
            checked_number("target_ess", target_ess),
            checked_count("max_draws", max_draws, least=least),
        )
    if client is not None:
        check_client(client)
    quiet = result_options["quiet"]

    with contextlib.ExitStack() as stack:
        stack.enter_context(silenced(quiet))
        folder, drawn_seed = None, None
        if checkpoint is not None:
            folder = stack.enter_context(contextlib.closing(Checkpoint(checkpoint)))
            # What the first call left to chance or to a default, it settled for all later ones.
            if tune is None and folder.stored:
                tune = folder.stored["identity"]["`tune`"]
            if random_seed is None:
                drawn_seed = (folder.stored or {}).get(
                    "drawn_seed"
                ) or np.random.SeedSequence().entropy
                random_seed = drawn_seed
        steps, bambi_model = _steps_and_bambi_model(step, model)
        if var_names is not None:
            var_names = [var_names] if isinstance(var_names, str) else list(var_names)
        finish = None
        if bambi_model is not None:
            if not result_options.get("return_inferencedata", True):
                raise ValueError(
                    "A Bambi model needs `return_inferencedata`, or its intercept stays centred."
                )
            finish = functools.partial(bambi.as_fit_returns, bambi_model, var_names)
            var_names = bambi.traced_names(bambi_model, var_names)
        stack.enter_context(single_blas_thread)
        setup = set_up(
            steps,
            draws=draws,
            tune=tune,
            chains=chains,
            random_seed=random_seed,
            initvals=initvals,
            var_names=var_names,
        )
        run = Run(setup, finish, folder, drawn_seed)
        executor = choose_executor(setup.runner, chains, cores, client)
        run.sample(executor, draws, rule, progressbar and not quiet)
        return run.result(**result_options)


def check_client(client: Any) -> None:
    if not hasattr(client, "subscribe_topic"):
        raise TypeError(
            f"`client` must be a dask.distributed Client; got {type(client).__name__}. "
            "pymc-dmh's `dask` extra installs it."
        )


def _steps_and_bambi_model(step: Any, model: Any) -> tuple[list[Any], Any]:
    steps = checked_steps(DirectionalMetropolis(model=model) if step is None else step)
    own = first_of_ours(steps)._model
    if model is None:
        return steps, None if step is None else bambi_model_of(own)
    if pymc_model(model) is not own:
        raise ValueError(
            "`step` was built for another model than `model`. Build it for this one, and after any "
            "`build` or `set_priors` of a Bambi model."
        )
    return steps, model if is_bambi(model) else None


@contextlib.contextmanager
def silenced(quiet: bool) -> Iterator[None]:
    log = logging.getLogger("pymc.dmh")
    was_disabled, log.disabled = log.disabled, log.disabled or quiet
    try:
        yield
    finally:
        log.disabled = was_disabled
