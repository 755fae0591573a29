"""A whole run: rounds, with the stopping rule, the checkpoint and the progress between them."""

import contextlib
import logging
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from pymc.util import get_default_varnames

from pymc_dmh.sampling.checkpoint.folder import Checkpoint
from pymc_dmh.sampling.checkpoint.identity import difference, identity_of
from pymc_dmh.sampling.executors import Executor
from pymc_dmh.sampling.history import Block, History
from pymc_dmh.sampling.progress import Progress
from pymc_dmh.sampling.results import packaged, traces_of
from pymc_dmh.sampling.rounds import Rounds
from pymc_dmh.sampling.setup import Setup
from pymc_dmh.sampling.stopping import StoppingRule

_log = logging.getLogger("pymc.dmh")


class Run:
    def __init__(
        self,
        setup: Setup,
        finish: Callable[[Any], Any] | None,
        checkpoint: Checkpoint | None,
        seed: Any,
    ) -> None:
        """`finish` reworks PyMC's result. `seed` is the one drawn if the user gave none."""
        self._setup, self._finish, self._checkpoint = setup, finish, checkpoint
        no_rows = np.empty(0, setup.row_type)
        self._histories = [History(Block(no_rows, first, [], {})) for first in setup.positions]
        self._began = time.perf_counter()
        self.draws, self._was_interrupted = 0, False
        if checkpoint is not None:
            self._facts = {"identity": identity_of(setup), "drawn_seed": seed}
            if checkpoint.stored is not None:
                self._resume(checkpoint, checkpoint.stored)
            self._save()

    def _resume(self, checkpoint: Checkpoint, stored: dict[str, Any]) -> None:
        self._histories = checkpoint.histories()
        if what := difference(
            stored["identity"], self._facts["identity"], self._setup, self._histories
        ):
            raise checkpoint.refusal(f"is of another run: it differs in its {what}")
        self._began -= stored["seconds"]
        done = min(history.position.done for history in self._histories)
        _log.info(f"Going on from a checkpoint with {done} draws a chain, tuning included")

    def _save(self, force: bool = False) -> None:
        if self._checkpoint is not None:
            seconds = time.perf_counter() - self._began
            self._checkpoint.save(self._histories, self._facts | {"seconds": seconds}, force)

    def sample(
        self, executor: Executor, draws: int, rule: StoppingRule | None, progressbar: bool
    ) -> None:
        """Until there are enough draws, or until Ctrl-C if there are any."""
        tune, self.draws = self._setup.tune, draws
        _log.info(f"Sampling {len(self._histories)} chains in {executor.description}")
        rounds = Rounds(self._histories, executor)
        progress = Progress(self._histories, tune, rule, progressbar)

        def between() -> None:
            self._save()
            progress.show(self.draws)

        try:
            # These run last to first, and each even if another fails.
            with contextlib.ExitStack() as stack:
                stack.callback(lambda: progress.show(self.draws, last=True))
                stack.callback(self._save, force=True)
                stack.callback(rounds.close)
                counts = [draws] if rule is None else list(rule.counts(draws))
                for self.draws in counts:
                    rounds.advance(tune + self.draws, between)
                    if rule is None or rule.is_met(self._posterior(), self.draws == counts[-1]):
                        break
                    if self.draws == counts[-1]:
                        warnings.warn(rule.shortfall, stacklevel=4)
        except KeyboardInterrupt:
            if not any(len(history.rows(tune, tune + 1)) for history in self._histories):
                raise
            self._was_interrupted = True
        for message in dict.fromkeys(m for history in self._histories for m in history.messages):
            warnings.warn(message, stacklevel=4)

    def _posterior(self) -> dict[str, np.ndarray]:
        """The variables as the user will see them."""
        setup = self._setup
        if self._finish is not None:
            result = self.result(quiet=True, compute_convergence_checks=False)
            return {name: values.values for name, values in result.posterior.data_vars.items()}
        chains = [
            setup.recorder(h.rows(setup.tune, setup.tune + self.draws)) for h in self._histories
        ]
        names = get_default_varnames(chains[0], include_transformed=False)
        return {name: np.array([chain[name] for chain in chains]) for name in names}

    def result(self, **options: Any) -> Any:
        """`options` are keywords of `pm.sample`."""
        setup = self._setup
        defaults = {
            "discard_tuned_samples": True,
            "return_inferencedata": True,
            "keep_warning_stat": False,
        }
        options = defaults | options | {"idata_kwargs": options.get("idata_kwargs") or {}}
        if self._was_interrupted and options["compute_convergence_checks"]:
            # They can take longer than the sampling did, and the user wants the draws now.
            options["compute_convergence_checks"] = False
            _log.warning("Interrupted, so convergence was not checked: see pymc_dmh.summary.")
        traces = traces_of(
            self._histories, setup.tune + self.draws, setup.recorder, setup.step.stats_dtypes
        )
        seconds = time.perf_counter() - self._began
        result = packaged(traces, setup.model, tune=setup.tune, t_sampling=seconds, **options)
        return self._finish(result) if self._finish else result
