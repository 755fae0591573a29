"""Runs a chain per task on a Dask cluster. Dask does the scheduling and the retries."""

import inspect
import time
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from pymc.backends import init_traces
from pymc.initial_point import make_initial_point_fns_per_chain
from pymc.sampling.mcmc import _sample_return, assign_step_methods, instantiate_steppers
from pymc.step_methods.compound import CompoundStep, flatten_steps
from pymc.util import get_random_generator, get_state_from_generator, random_generator_from_state
from rich.progress import MofNCompleteColumn, Progress

from pymc_dmh.base.checks import checked_count
from pymc_dmh.model.compiled import compile_lock
from pymc_dmh.model.variables import is_bambi, pymc_model
from pymc_dmh.sampling import bambi
from pymc_dmh.step import DirectionalMetropolis

_STEP_OPTIONS = set(inspect.signature(DirectionalMetropolis.__init__).parameters) - {
    "self",
    "model",
    "rng",
}
_SECONDS_BETWEEN_REPORTS = 0.25


class _ChainResult(NamedTuple):
    points: list[dict[str, np.ndarray]]
    stats: list[Any]
    messages: list[str]


def sample_distributed(
    client: Any,
    *,
    model: Any = None,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    random_seed: Any = None,
    initvals: Any = None,
    var_names: list[str] | None = None,
    progressbar: bool = True,
    quiet: bool = False,
    discard_tuned_samples: bool = True,
    compute_convergence_checks: bool = True,
    return_inferencedata: bool = True,
    keep_warning_stat: bool = False,
    idata_kwargs: dict[str, Any] | None = None,
    **step_options: Any,
) -> Any:
    """Sample with `DirectionalMetropolis` on a cluster, and return what `pm.sample` would.

    Parameters
    ----------
    client : distributed.Client
        Its workers need the same versions of this package and of PyMC.
    **step_options
        Passed to `DirectionalMetropolis`. The other keywords are those of `pm.sample`.
    """
    if not hasattr(client, "subscribe_topic"):
        raise TypeError(
            f"`client` must be a dask.distributed Client; got {type(client).__name__}. "
            "pymc-dmh's `dask` extra installs it."
        )
    if unknown := sorted(set(step_options) - _STEP_OPTIONS):
        raise TypeError(
            f"sample_distributed takes no {', '.join(unknown)}. It builds the step itself from "
            "the options of DirectionalMetropolis, and the cluster decides where chains run."
        )
    chains, tune = checked_count("chains", chains), checked_count("tune", tune, least=0)
    length = tune + checked_count("draws", draws)
    given, model = model, pymc_model(model)
    if is_bambi(given) and var_names is None:
        var_names = bambi.default_var_names(given)
    trace_vars = _traced_variables(model, var_names)

    # The same steps as in pm.sample, so that a seed gives the same draws there.
    rngs = get_random_generator(random_seed).spawn(chains)
    start_functions = make_initial_point_fns_per_chain(
        model=model, overrides=initvals, jitter_rvs=set(), chains=chains
    )
    starts = [start(rng.integers(2**30)) for start, rng in zip(start_functions, rngs, strict=True)]
    step = _assign_steps(model, starts[0], step_options)
    run, traces = init_traces(
        backend=None,
        chains=chains,
        expected_length=length,
        step=step,
        trace_vars=trace_vars,
        initial_point=starts[0],
        model=model,
        tune=tune,
    )

    began = time.perf_counter()
    with _progress(client, chains, length, progressbar and not quiet) as topic:
        jobs = [
            (chain, get_state_from_generator(rngs[chain]), starts[chain], tune, length, topic)
            for chain in range(chains)
        ]
        for chain, result in _run_chains(client, step, jobs):
            for draw, (point, stats) in enumerate(zip(result.points, result.stats, strict=True)):
                traces[chain].record(point, stats, in_warmup=draw < tune)
            traces[chain].close()
            for message in result.messages:
                warnings.warn(message, stacklevel=2)
    result = _sample_return(
        run=run,
        traces=traces,
        tune=tune,
        t_sampling=time.perf_counter() - began,
        discard_tuned_samples=discard_tuned_samples,
        compute_convergence_checks=compute_convergence_checks,
        return_inferencedata=return_inferencedata,
        keep_warning_stat=keep_warning_stat,
        idata_kwargs=idata_kwargs or {},
        model=model,
        quiet=quiet,
    )
    return bambi.as_fit_returns(given, result) if is_bambi(given) else result


def _traced_variables(model: Any, var_names: list[str] | None) -> Any:
    if var_names is None:
        return None
    names = {var_names} if isinstance(var_names, str) else set(var_names)
    found = [variable for variable in model.unobserved_RVs if variable.name in names]
    if unknown := names - {variable.name for variable in found}:
        raise ValueError(f"`var_names` has {sorted(unknown)}, which the model does not sample.")
    return model.replace_rvs_by_values(found)


def _assign_steps(model: Any, start: dict[str, np.ndarray], options: dict[str, Any]) -> Any:
    ours = DirectionalMetropolis(model=model, **({"initial_point": start} | options))
    given, selected = assign_step_methods(model, ours)
    with model:
        steps = instantiate_steppers(
            model,
            given,
            selected,
            initial_point=start,
            compile_kwargs=options.get("compile_kwargs"),
        )
    return CompoundStep(steps) if isinstance(steps, list) else steps


def _run_chains(client: Any, step: Any, jobs: list[Any]) -> Iterator[tuple[int, _ChainResult]]:
    from distributed import as_completed

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        # As a task's result, the model goes once to each worker. Unlike scattered data, the
        # scheduler can make it again if every worker that held it dies.
        pickled_step = client.submit(bytes, cloudpickle.dumps(step), pure=False)
    chains = {client.submit(_run_chain, pickled_step, *job, pure=False): job[0] for job in jobs}
    try:
        for future in as_completed(chains, loop=client.loop):
            yield chains[future], future.result()
    finally:
        client.cancel([*chains, pickled_step])


def _run_chain(
    pickled_step: bytes,
    chain: int,
    rng_state: Any,
    point: dict[str, np.ndarray],
    tune: int,
    length: int,
    topic: str | None,
) -> _ChainResult:
    from distributed import get_worker

    # Each task unpickles its own copy, so threads share no state.
    with compile_lock:
        step = cloudpickle.loads(pickled_step)
    # Arrays arrive as views of a message, too ill-aligned for PyTensor.
    point = {name: np.array(value) for name, value in point.items()}
    rng = random_generator_from_state(rng_state)
    if hasattr(CompoundStep, "setup_chain"):
        step.setup_chain(rng, tune, length - tune)
    else:
        step.set_rng(rng)
    result, reported = _ChainResult([], [], []), time.monotonic()
    for draw in range(length):
        if draw == tune:
            step.stop_tuning()
        point, stats = step.step(point)
        result.points.append({name: np.array(value) for name, value in point.items()})
        result.stats.append(stats)
        if topic and time.monotonic() > reported + _SECONDS_BETWEEN_REPORTS:
            get_worker().log_event(topic, (chain, draw + 1))
            reported = time.monotonic()
    for method in flatten_steps(step):
        if isinstance(method, DirectionalMetropolis):
            result.messages.extend(method._messages)
    return result


@contextmanager
def _progress(client: Any, chains: int, length: int, shown: bool) -> Iterator[str | None]:
    """A bar for each chain. Yields the topic under which workers report (chain, draws done)."""
    if not shown:
        yield None
        return
    topic = f"pymc-dmh-{uuid.uuid4().hex}"
    with Progress(*Progress.get_default_columns(), MofNCompleteColumn()) as progress:
        bars = [progress.add_task(f"Chain {chain}", total=length) for chain in range(chains)]

        def update(event: Any) -> None:
            _, (chain, done) = event
            progress.update(bars[chain], completed=done)

        client.subscribe_topic(topic, update)
        try:
            yield topic
        finally:
            client.unsubscribe_topic(topic)
        for bar in bars:
            progress.update(bar, completed=length)
