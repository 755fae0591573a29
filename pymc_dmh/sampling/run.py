"""A whole run: rounds, with the stopping rule, the checkpoint and the progress between them."""

import contextlib
import dataclasses
import itertools
import time
import warnings
from collections.abc import Callable
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import numpy as np
from pymc.util import get_default_varnames

from pymc_dmh.adaptation.posterior import FailedAudit
from pymc_dmh.audit.messages import dropped_in_sampling
from pymc_dmh.base.log import log
from pymc_dmh.sampling.checkpoint.folder import Checkpoint
from pymc_dmh.sampling.checkpoint.identity import difference, identity_of
from pymc_dmh.sampling.convergence import MIN_DRAWS
from pymc_dmh.sampling.densities import LogDensities
from pymc_dmh.sampling.executors import choose_executor
from pymc_dmh.sampling.history import History, Outcome, Position
from pymc_dmh.sampling.keywords import Keywords
from pymc_dmh.sampling.progress import Progress
from pymc_dmh.sampling.recording import Recording
from pymc_dmh.sampling.results import most_draws, packaged, traces_of
from pymc_dmh.sampling.rounds import Rounds
from pymc_dmh.sampling.setup import Setup
from pymc_dmh.sampling.stopping import StoppingRule
from pymc_dmh.sampling.unfinished import stopped_in_tuning
from pymc_dmh.step import samplers_of

# After Ctrl-C, the Deterministics of the last draws may take this long. Any left are dropped.
_SECONDS_TO_RECORD = 1.0
_PROCESS_DIED = (
    "A chain's process died. If processes are spawned, as on macOS and Windows, put the script's "
    'work under `if __name__ == "__main__":`. Otherwise pass `cores=1` to see the cause.'
)


class Run:
    def __init__(
        self,
        setup: Setup,
        keywords: Keywords,
        finish: Callable[[Any], Any] | None,
        checkpoint: Checkpoint | None,
        seed: object,
    ) -> None:
        """`finish` reworks PyMC's result. `seed` is the one drawn if the user gave none."""
        self._setup, self._finish, self._checkpoint = setup, finish, checkpoint
        self._keywords = keywords
        self._histories = self._empty_histories()
        self._began = time.perf_counter()
        self.draws, self.was_stopped, self._said_slow = keywords.draws, False, False
        if checkpoint is not None:
            self._facts: dict[str, Any] = {"identity": identity_of(setup), "drawn_seed": seed}
            if checkpoint.stored is not None:
                self._resume(checkpoint, checkpoint.stored)
            self._save()
        self._recording = self._new_recording()

    def _empty_histories(self) -> list[History]:
        no_rows = np.empty(0, self._setup.row_type)
        return [History(Outcome(no_rows, first, [], {})) for first in self._setup.positions]

    def _new_recording(self) -> Recording:
        first = self._setup.tune if self._keywords.discard_tuned_samples else 0
        return Recording(self._setup.recorder, self._histories, first)

    def _begin_again(self, fault: str) -> None:
        """Start the run anew with no shortcut, and drop the draws that one may have spoiled."""
        log.warning(dropped_in_sampling(fault, restarts=True))
        for sampler in samplers_of(self._setup.step):
            sampler.distrust()
        self._histories, self.draws = self._empty_histories(), self._keywords.draws
        self._recording = self._new_recording()
        if self._checkpoint is not None:
            self._checkpoint.begin_again()
            self._save(force=True)

    def _resume(self, checkpoint: Checkpoint, stored: dict[str, Any]) -> None:
        self._histories = checkpoint.histories()
        if what := difference(
            stored["identity"], self._facts["identity"], self._setup, self._histories
        ):
            raise checkpoint.refusal(f"is of another run: it differs in its {what}")
        setup = self._setup
        for history, first in zip(self._histories, setup.positions, strict=True):
            done, _, state = history.position
            history.restate(setup.states.completed(state, first.state, done > setup.tune))
        self._began -= stored["seconds"]
        done = min(history.position.done for history in self._histories)
        log.info(f"Going on from a checkpoint with {done} draws a chain, tuning included")

    def _save(self, force: bool = False) -> None:
        if self._checkpoint is not None:
            seconds = time.perf_counter() - self._began
            self._checkpoint.save(self._histories, self._facts | {"seconds": seconds}, force)

    @property
    def _stop(self) -> int:
        return self._setup.tune + self.draws

    def sample(self) -> None:
        """Draw until there are enough draws, or until Ctrl-C or the deadline."""
        try:
            try:
                self._make_draws()
            except FailedAudit as failure:
                self._begin_again(str(failure))
                self._make_draws()
        except BrokenProcessPool as error:
            raise BrokenProcessPool(_PROCESS_DIED) from error
        except KeyboardInterrupt:
            self.was_stopped = True
            with contextlib.suppress(KeyboardInterrupt):
                self._recording.catch_up(self._stop, _SECONDS_TO_RECORD)
            counts = (self._recording.count(k, self._stop) for k in range(len(self._histories)))
            if max(counts) <= self._setup.tune:
                seconds = time.perf_counter() - self._began
                said = stopped_in_tuning(self._setup, self._histories, self._stop, seconds)
                if time.monotonic() > self._keywords.deadline:
                    raise TimeoutError(f"{said} Raise `max_seconds`.") from None
                log.warning(said)
                raise
        stuck = self._said("stuck often") or self._said("stuck briefly")
        for text in [*self._said("heavy tail"), *self._said("other"), *stuck[:1]]:
            warnings.warn(text, stacklevel=3)

    def _said(self, topic: str) -> list[str]:
        """The chains' distinct messages on that topic."""
        notices = (notice for history in self._histories for notice in history.messages)
        return list(dict.fromkeys(notice.text for notice in notices if notice.topic == topic))

    def _say_if_slow(self) -> None:
        """Log a chain's notice of slowness at once, since it is of no use after the run."""
        if not self._said_slow and (slow := self._said("slow")):
            self._said_slow = True
            log.warning(slow[0])

    def _make_draws(self) -> None:
        keywords, runner = self._keywords, self._setup.runner
        executor = choose_executor(
            runner, keywords.chains, keywords.cores, keywords.client, keywords.deadline
        )
        log.info(f"Sampling {len(self._histories)} chains in {executor.description}")
        rounds = Rounds(self._histories, executor, self._setup.tune, keywords.deadline)
        target_ess, shown = keywords.target_ess, keywords.progressbar and not keywords.quiet
        rule = None if target_ess is None else StoppingRule(target_ess, keywords.max_draws)
        progress = Progress(self._histories, self._setup.tune, rule, shown)

        def between() -> None:
            self._save()
            self._say_if_slow()
            progress.show(self.draws)
            self._recording.catch_up(self._stop)

        # These run last to first, and each even if another fails.
        with contextlib.ExitStack() as stack:
            stack.callback(lambda: progress.show(self.draws, last=True))
            stack.callback(self._save, force=True)
            stack.callback(rounds.close)
            progress.show(self.draws)
            counts = [self.draws] if rule is None else list(rule.counts(self.draws))
            for self.draws in counts:
                rounds.advance(self._stop, between)
                self._recording.catch_up(self._stop)
                is_last = self.draws == counts[-1]
                if rule is None:
                    break
                is_met = rule.is_met(self._posterior(), self._unmoved(), is_last)
                if (is_met or is_last) and (remark := rule.remark):
                    warnings.warn(remark, stacklevel=4)
                if is_met:
                    break

    def _unmoved(self) -> dict[str, np.ndarray]:
        """Marks the entries of each free variable that no chain has changed since tuning."""
        model, tune, found = self._setup.model, self._setup.tune, {}
        for variable in model.value_vars:
            is_still = np.ones(self._setup.row_type[variable.name].shape, dtype=bool)
            # A few draws settle it for nearly all continuous variables.
            for stop, history in itertools.product((tune + MIN_DRAWS, self._stop), self._histories):
                if is_still.any():
                    draws = history.rows(tune, stop)[variable.name]
                    is_still &= (draws == draws[0]).all(axis=0)
            found[model.values_to_rvs[variable].name] = is_still
        return found

    def _posterior(self) -> dict[str, np.ndarray]:
        """The variables as the user will see them."""
        if self._finish is not None:
            result = self._result(
                {}, quiet=True, compute_convergence_checks=False, idata_kwargs=None
            )
            return {name: values.values for name, values in result.posterior.data_vars.items()}
        tune = self._setup.tune
        chains = [self._recording.samples(k, self._stop) for k in range(len(self._histories))]
        names = get_default_varnames(chains[0], include_transformed=False)
        return {name: np.array([chain[name][tune:] for chain in chains]) for name in names}

    def result(self) -> Any:
        if not self.was_stopped:
            with contextlib.suppress(KeyboardInterrupt):
                return self._result(self._setup.densities)
            self.was_stopped = True
        if self._keywords.compute_convergence_checks:
            # They can take longer than the sampling did, and the user wants the draws now.
            log.warning("Stopped early, so convergence was not checked: see pymc_dmh.summary.")
        if self._setup.densities:
            with contextlib.suppress(KeyboardInterrupt):
                return self._result(self._setup.densities, compute_convergence_checks=False)
        return self._result({}, compute_convergence_checks=False)

    @property
    def positions(self) -> list[Position]:
        return [history.position for history in self._histories]

    def rows_behind(self, result: Any) -> list[np.ndarray]:
        """The rows of the draws of each chain in a result's posterior."""
        start, posterior = self._setup.tune, result.posterior
        stop = start + posterior.sizes["draw"]
        return [self._histories[chain].rows(start, stop) for chain in self._chains_kept]

    def _result(self, densities: dict[str, LogDensities], **changes: Any) -> Any:
        traces = traces_of(self._setup, self._histories, self._recording, self._stop)
        keywords = dataclasses.replace(self._keywords, **changes)
        first = self._setup.tune if keywords.discard_tuned_samples else 0
        traces, length = most_draws(traces, self._setup.tune)
        self._chains_kept = [trace.chain for trace in traces]
        # PyMC would log the few flagged draws that a warning has told of as an error.
        is_mild = self._said("stuck briefly")
        logs_flags = not is_mild or bool(self._said("stuck often"))
        seconds = time.perf_counter() - self._began
        result = packaged(traces, slice(first, length), self._setup, keywords, seconds, logs_flags)
        for group, own in densities.items():
            own.add_to(result, group, self.rows_behind(result))
        return self._finish(result) if self._finish else result
