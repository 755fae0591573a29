"""Turns the chains' draws into what `pm.sample` returns."""

from typing import Any

import numpy as np
from pymc.backends.base import _choose_chains
from pymc.backends.ndarray import NDArray
from pymc.sampling.mcmc import _sample_return
from pymc.stats import convergence
from pymc.step_methods.compound import flat_statname

from pymc_dmh.sampling.convergence import MAX_RHAT, ess_and_rhat
from pymc_dmh.sampling.history import History
from pymc_dmh.sampling.keywords import Keywords
from pymc_dmh.sampling.recording import Recording
from pymc_dmh.sampling.setup import Setup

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
            var_dtypes={variable.name: variable.dtype for variable in recorder.variables},
        )
        trace.setup(0, chain, stats_dtypes)
        trace.samples, trace.draws = recording.samples(chain, stop), count
        trace.draw_idx = count
        trace._stats = [
            {name: history.statistic(flat_statname(index, name), count) for name in stats}
            for index, stats in enumerate(stats_dtypes)
        ]
        traces.append(trace)
    return traces


def packaged(traces: list[NDArray], setup: Setup, keywords: Keywords, seconds: float) -> Any:
    checks = keywords.compute_convergence_checks
    # PyMC's checks take longer than a refit. Ours show first whether they would find anything.
    skip = checks and keywords.return_inferencedata and _looks_well(traces, setup.tune, setup.model)
    result = _sample_return(
        run=None,
        traces=traces,
        model=setup.model,
        tune=setup.tune,
        t_sampling=seconds,
        discard_tuned_samples=keywords.discard_tuned_samples,
        compute_convergence_checks=checks and not skip,
        return_inferencedata=keywords.return_inferencedata,
        # Dropping it copies the whole result, even where there is none.
        keep_warning_stat=keywords.keep_warning_stat or "warning" not in traces[0].stat_names,
        idata_kwargs=dict(keywords.idata_kwargs or {}),
        quiet=keywords.quiet,
    )
    if skip and not keywords.quiet:
        found = convergence.warn_divergences(result) + convergence.warn_treedepth(result)
        convergence.log_warnings(found)
    return result


def _looks_well(traces: list[NDArray], tune: int, model: Any) -> bool:
    # After Ctrl-C they differ in length, and PyMC keeps only these.
    traces, length = _choose_chains(traces, tune)
    if len(traces) < _USUAL_CHAINS or length - tune < _USUAL_DRAWS:
        return False
    for name in (rv.name for rv in model.free_RVs if rv.name in traces[0].samples):
        draws = np.array([trace.samples[name][tune:length] for trace in traces])
        for index in np.ndindex(draws.shape[2:]):
            ess, rhat = ess_and_rhat(draws[(..., *index)], tails=False)
            if not (rhat <= MAX_RHAT and ess >= _USUAL_ESS_PER_CHAIN * len(traces)):
                return False
    return True
