"""Turns the chains' draws into what `pm.sample` returns."""

import importlib.metadata
from typing import Any

import numpy as np
from pymc import Model, to_inference_data
from pymc.backends.base import MultiTrace
from pymc.backends.ndarray import NDArray
from pymc.stats import convergence
from pymc.step_methods.compound import flat_statname
from pymc.util import drop_warning_stat

from pymc_dmh import private
from pymc_dmh.base.log import log
from pymc_dmh.sampling.convergence import MAX_RHAT, ess_and_rhat
from pymc_dmh.sampling.history import History
from pymc_dmh.sampling.keywords import Keywords
from pymc_dmh.sampling.recording import Recording
from pymc_dmh.sampling.setup import Setup
from pymc_dmh.step import samplers_of

_VERSION = importlib.metadata.version("pymc-dmh")
# After a stop, a chain is dropped only if it has less than this share of the longest one's draws.
_LEVEL = 0.05
# Below these, PyMC has something to say whatever the draws are.
_USUAL_CHAINS, _USUAL_DRAWS = 4, 100
_USUAL_ESS_PER_CHAIN = 100


def traces_of(
    setup: Setup, histories: list[History], recording: Recording, stop: int
) -> list[NDArray]:
    """PyMC's own traces, as if they had recorded the first `stop` draws."""
    traces, recorder, stats_dtypes = [], setup.recorder, setup.step.stats_dtypes
    for chain, history in enumerate(histories):
        count = recording.count(chain, stop)
        trace = NDArray(
            model=recorder.model,
            vars=recorder.variables,
            fn=recorder,
            var_shapes=recorder.shapes,
            var_dtypes=recorder.dtypes,
        )
        trace.setup(0, chain, stats_dtypes)
        trace.samples, trace.draws = recording.samples(chain, stop), count
        trace.draw_idx = count
        by_step = [
            {name: history.statistic(flat_statname(index, name), count) for name in stats}
            for index, stats in enumerate(stats_dtypes)
        ]
        private.set_statistics(trace, by_step)
        traces.append(trace)
    return traces


def packaged(
    traces: list[NDArray],
    kept: slice,
    setup: Setup,
    keywords: Keywords,
    seconds: float,
    logs_flags: bool,
) -> Any:
    """The InferenceData of the `kept` draws, after any checks of convergence."""
    length, whole = kept.stop, MultiTrace(traces)[kept]
    tune = min(setup.tune, length)
    private.set_counts(whole, tune, length - tune, seconds)
    if not keywords.quiet:
        chains = f"{len(traces)} chain{'s' * (len(traces) > 1)}"
        log.info(f"{chains} of {tune} tune and {length - tune} draws took {seconds:.1f} seconds.")
    options = {"model": setup.model, "save_warmup": not keywords.discard_tuned_samples}
    idata = to_inference_data(whole, **options | (keywords.idata_kwargs or {}))
    for group in (idata.posterior, idata.sample_stats):
        group.attrs.update(_attributes(setup))
    if keywords.compute_convergence_checks:
        # PyMC's checks take longer than a refit. Ours show first whether they would find anything.
        if _looks_well(traces, tune, length, setup.model):
            found = convergence.warn_divergences(idata) + convergence.warn_treedepth(idata)
        else:
            if not keywords.quiet:
                log.info("Checking convergence with PyMC")
            found = convergence.run_convergence_checks(idata, setup.model)
        if not keywords.quiet:
            kind = convergence.WarningType.DIVERGENCES
            convergence.log_warnings([one for one in found if one.kind != kind or logs_flags])
    # Dropping it copies the whole result, even where there is none.
    return drop_warning_stat(idata) if "warning" in whole.stat_names else idata


def _attributes(setup: Setup) -> dict[str, str]:
    described = ("; ".join(sampler.target.description) for sampler in samplers_of(setup.step))
    return {
        "sampler": "pymc_dmh.DirectionalMetropolis",
        "sampler_version": _VERSION,
        "sampler_description": " | ".join(described),
    }


def most_draws(traces: list[NDArray], first: int) -> tuple[list[NDArray], int]:
    """The chains to keep, and the length to cut them to, for the most draws from `first` on.

    After Ctrl-C they differ in length.
    """
    lengths = sorted(map(len, traces))
    if lengths[0] - first > _LEVEL * (lengths[-1] - first):
        return traces, lengths[0]
    length = max(lengths, key=lambda own: (own - first) * sum(n >= own for n in lengths))
    return [trace for trace in traces if len(trace) >= length], length


def _looks_well(traces: list[NDArray], tune: int, length: int, model: Model) -> bool:
    if len(traces) < _USUAL_CHAINS or length - tune < _USUAL_DRAWS:
        return False
    for name in (rv.name for rv in model.free_RVs if rv.name in traces[0].samples):
        draws = np.array([trace.samples[name][tune:length] for trace in traces])
        for index in np.ndindex(draws.shape[2:]):
            ess, rhat = ess_and_rhat(draws[(..., *index)], tails=False)
            if not (rhat <= MAX_RHAT and ess >= _USUAL_ESS_PER_CHAIN * len(traces)):
                return False
    return True
