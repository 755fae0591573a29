"""ArviZ's wrapper for refitting a model without some of its rows."""

import contextlib
import copy
import functools
import inspect
import time
import warnings
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import arviz
import numpy as np
import pytensor
import xarray as xr
from pymc import Model
from pymc.util import get_random_generator
from pytensor.tensor import TensorVariable

from pymc_dmh.adaptation.warmup import REOPENED_TUNE
from pymc_dmh.base.log import log
from pymc_dmh.model.graphs.data import held_by
from pymc_dmh.model.variables.choice import is_bambi, pymc_model
from pymc_dmh.model.variables.left_out import PartialModel
from pymc_dmh.sampling import bambi
from pymc_dmh.sampling.api import finished_run, sample
from pymc_dmh.sampling.convergence import MAX_RHAT, ess_and_rhat, varying_components
from pymc_dmh.sampling.densities import add_group, at_draws, densities_of
from pymc_dmh.sampling.history import Position
from pymc_dmh.sampling.keywords import Keywords
from pymc_dmh.sampling.recorder import Recorder
from pymc_dmh.sampling.run import Run
from pymc_dmh.step import DirectionalMetropolis, samplers_of

_SAMPLE_DIMS = ("chain", "draw")
# The keywords of `sample` that are of one run, or of the user's own model.
_REFUSED = ("step", "checkpoint", "log_likelihood", "log_prior")
# Below this ESS for each chain, R-hat itself cannot be trusted.
_LEAST_ESS = 50
# Without more than this share of the rows, the full fit is a poor guide to a refit's tuning.
_MOST_LEFT_OUT = 0.5


class Refitter(arviz.SamplingWrapper):
    """Refits a model for `arviz.reloo`, `arviz.loo_kfold` and `arviz.lfo_cv`.

    A row is left out by giving its term of logp no weight, so every parameter keeps its shape.
    The model and its data are never changed.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit to all rows, with its `log_likelihood`.
    model : pymc.Model or bambi.Model, optional
        By default the model in the context.
    var_name : str, optional
        The observed variable whose rows are left out. Needed if there are several.
    **options
        Those of `pymc_dmh.sample`, for each refit.
    """

    def __init__(
        self, idata: Any, *, model: Any = None, var_name: str | None = None, **options: Any
    ) -> None:
        own = pymc_model(model)
        rv = _observed_variable(own, var_name)
        self._rows = _log_likelihood_of(idata, str(rv.name))
        self._shape = self._rows.shape[len(_SAMPLE_DIMS) :]
        if np.prod(self._shape) < 2:
            raise ValueError(
                f"{rv.name} has one logp for all of its values, as an MvNormal or a time series "
                "has, so it has no rows to leave out. Write it with a term for each row, given any "
                "latent variables or the earlier rows."
            )
        super().__init__(own if model is None else model, _with_only(idata, self._rows))
        self._idata, self._partial = idata, PartialModel.of(own, rv, self._shape)
        self._refuse_other_data()
        self._kept = self._partial.kept[rv]
        self._left_out = pytensor.shared(np.zeros(1, dtype=np.int64), "rows left out")
        (term,) = densities_of(self._partial, [rv])
        self._scores = term.ravel()[self._left_out].copy(term.name)
        self._recorder: Recorder | None = None
        self._keywords = _keywords_for(options)
        self._step = DirectionalMetropolis(
            model=self._partial, **self._keywords.pop("step_options")
        )
        self._seed = get_random_generator(self._keywords["random_seed"]).integers(2**63)
        self._refits = 0

    def _refuse_other_data(self) -> None:
        model = self._partial
        for group in ("constant_data", "observed_data"):
            for name, fitted in getattr(self._idata, group, xr.Dataset()).data_vars.items():
                given = model.named_vars.get(name)
                given = model.rvs_to_values.get(given, given)
                if not isinstance(given, pytensor.compile.SharedVariable | pytensor.graph.Constant):
                    continue
                now = np.ravel(given.data if hasattr(given, "data") else held_by(given))
                if not np.array_equal(now, fitted.values.ravel(), equal_nan=True):
                    raise ValueError(
                        f"The model's {name} is not the data that `idata` was fitted to. Put those "
                        "back with pm.set_data, or pass the fit of this model."
                    )

    def sel_observations(self, idx: Any) -> tuple[np.ndarray, np.ndarray]:
        """The places of some rows in C order, twice. A dict has the labels of one row."""
        if isinstance(idx, dict):
            places = [self._rows.get_index(dim).get_loc(idx[dim]) for dim in self._rows.dims[2:]]
            idx = np.ravel_multi_index(places, self._shape)
        elif len(self._shape) > 1 and np.size(idx) > 1 and not hasattr(arviz, "loo_kfold"):
            raise ValueError(
                "ArviZ 0.x's `reloo` cannot take a `loo_orig` with several dimensions. Leave it "
                "out, and the rows are taken in one."
            )
        rows = np.arange(np.prod(self._shape))[np.atleast_1d(idx)]
        return rows, rows

    def sample(self, modified_observed_data: np.ndarray) -> Any:
        """The fit without these rows. Its `log_likelihood` is of them alone."""
        began, rows = time.perf_counter(), modified_observed_data
        self._refuse_other_data()
        kept = np.ones(self._shape, dtype=bool)
        kept.flat[rows] = False
        tuned = self._tuned if rows.size <= _MOST_LEFT_OUT * kept.size else []
        self._kept.set_value(kept)
        self._left_out.set_value(rows)
        # A fold's draws do not depend on the folds before it.
        rng = np.random.default_rng([self._seed, zlib.crc32(kept.tobytes())])
        # If a short tuning from the full fit's falls short, a fit as any other follows.
        for begun in [tuned, []] if tuned else [[]]:
            with warnings.catch_warnings(record=True, action="always") as caught:
                result = self._fit(rows, rng, begun)
            if (fault := _lack_of_convergence(result)) is None and not caught:
                break
        self._refits += 1
        fold = f"Refit {self._refits}, without {_listed(rows)}"
        for message in dict.fromkeys([*[fault] * bool(fault), *(str(w.message) for w in caught)]):
            warnings.warn(f"{fold}: {message}", stacklevel=3)
        if self._keywords["progressbar"] and not self._keywords["quiet"]:
            log.info(f"{fold}, took {time.perf_counter() - began:.1f} seconds")
        if not is_bambi(self.model):
            return result
        return bambi.as_fit_returns(self.model, self._keywords["var_names"], result)

    @functools.cached_property
    def _tuned(self) -> list[Position]:
        """Chains that were tuned on all rows, or none if a refit cannot safely go on from them."""
        (sampler,), keywords = samplers_of(self._step), self._keywords
        is_alone = len(self._step.vars) == len(self._partial.value_vars)
        is_left_to_us = keywords["tune"] is None and keywords["initvals"] is None
        if not (is_alone and is_left_to_us and sampler.options.adapt == "auto"):
            return []
        self._kept.set_value(np.ones(self._shape, dtype=bool))
        rng = np.random.default_rng(self._seed)
        changes = {"draws": 1, "target_ess": None, "initvals": self._starts(rng)}
        with warnings.catch_warnings(action="ignore"), self._run(rng, [], **changes) as run:
            positions = [] if run.was_stopped else run.positions
        twin = copy.deepcopy(self._step)
        for position in positions:
            twin.sampling_state = position.state
            if not samplers_of(twin)[0].may_reopen:
                return []
        return positions

    def _starts(self, rng: np.random.Generator) -> list[dict[str, np.ndarray]] | None:
        """A draw of each of the full fit's chains, so that ours stay spread over its modes."""
        posterior, names = self._idata.posterior, [rv.name for rv in self._partial.free_RVs]
        # Bambi's result has another intercept than its model, and no offsets.
        if is_bambi(self.model) or not set(names) <= set(posterior.data_vars):
            return None
        chains = np.arange(self._keywords["chains"]) % posterior.sizes["chain"]
        places = zip(chains, rng.integers(posterior.sizes["draw"], size=chains.size), strict=True)
        return [{name: posterior[name].values[place] for name in names} for place in places]

    @contextlib.contextmanager
    def _run(
        self, rng: np.random.Generator, tuned: Sequence[Position], **changes: Any
    ) -> Iterator[Run]:
        model, names = self._partial, self._keywords["var_names"]
        if is_bambi(self.model):
            names = bambi.traced_names(self.model, names)
        own: dict[str, Any] = {"step": self._step, "step_options": {}, "random_seed": rng}
        own |= {"var_names": names or [rv.name for rv in model.free_RVs]}
        own |= {"model": model, "quiet": True, "compute_convergence_checks": False}
        own |= {"tune": REOPENED_TUNE} if tuned else {}
        keywords = Keywords(**self._keywords | own | changes)
        with finished_run(keywords, tuned) as run:
            yield run
        if run.was_stopped and time.monotonic() <= keywords.deadline:
            # Ctrl-C is meant for all the folds.
            raise KeyboardInterrupt

    def _fit(self, rows: np.ndarray, rng: np.random.Generator, tuned: Sequence[Position]) -> Any:
        model = self._partial
        with self._run(rng, tuned) as run:
            chains = run.rows_behind(result := run.result())
        point = {v.name: chains[0][v.name][0] for v in model.value_vars}
        if self._recorder is None:
            uses_tape = bool(samplers_of(self._step)[0].backend.tape)
            self._recorder = Recorder(model, [self._scores], point, uses_tape)
        self._recorder.follow(point)
        (scores,) = at_draws(self._recorder, chains).values()
        dim = self._rows.dims[-1] if len(self._shape) == 1 else "row"
        labels = self._rows[dim].values[rows] if len(self._shape) == 1 else rows
        dataset = xr.Dataset({self._rows.name: ((*_SAMPLE_DIMS, dim), scores)}, {dim: labels})
        add_group(result, "log_likelihood", dataset)
        return result

    def get_inference_data(self, fitted_model: Any) -> Any:
        return fitted_model

    def log_likelihood__i(self, excluded_obs: np.ndarray, idata__i: Any) -> xr.DataArray:
        return idata__i.log_likelihood[self._rows.name]


def _observed_variable(model: Model, name: str | None) -> TensorVariable:
    observed = {rv.name: rv for rv in model.observed_RVs}
    if not observed:
        raise ValueError(
            "The model has no observed variable, so it has no rows to leave out. A likelihood in "
            "a Potential has none: write it as a pm.CustomDist with `observed`."
        )
    if name is None and len(observed) == 1:
        (name,) = observed
    # PyMC splits a variable with missing values in two.
    if (rv := observed.get(name, observed.get(f"{name}_observed"))) is None:
        raise ValueError(f"`var_name` must name one of {list(observed)}; got {name!r}.")
    if type(rv.owner.op).__name__ == "PartialObservedRV":
        raise ValueError(
            f"The rows of {rv.name} share their logp with its missing values, which would be left "
            "with none. Drop the rows that have missing values."
        )
    return rv


def _log_likelihood_of(idata: Any, name: str) -> xr.DataArray:
    if name not in getattr(idata, "log_likelihood", ()):
        raise ValueError(
            f"`idata` has no log_likelihood of {name}. Pass `log_likelihood=True` to "
            "pymc_dmh.sample, or call pm.compute_log_likelihood."
        )
    return idata.log_likelihood[name].transpose(*_SAMPLE_DIMS, ...)


def _with_only(idata: Any, rows: xr.DataArray) -> Any:
    """A shallow copy whose log likelihood has one variable, so that ArviZ needs no name."""
    if isinstance(idata, xr.DataTree):
        (copied := idata.copy())["log_likelihood"] = rows.to_dataset()
        return copied
    # ArviZ 0.x's `reloo` would write a row's score into all rows that share a label with it.
    flat = rows.values.reshape(*rows.shape[:2], -1)
    rows = (
        rows if rows.ndim == 3 else xr.DataArray(flat, dims=(*_SAMPLE_DIMS, "row"), name=rows.name)
    )
    return type(idata)(**{**idata, "log_likelihood": rows.to_dataset()})


def _keywords_for(options: dict[str, Any]) -> dict[str, Any]:
    if refused := sorted(set(options) & set(_REFUSED)):
        raise TypeError(
            f"Refitter takes no {', '.join(refused)}. It builds a step of its own, from any "
            "options of DirectionalMetropolis, and keeps no refit."
        )
    given = inspect.signature(sample).bind(**options)
    given.apply_defaults()
    # A bad one is refused now, and not in the first refit.
    return given.arguments | {"var_names": Keywords(**given.arguments).var_names}


def _lack_of_convergence(result: Any) -> str | None:
    """What is wrong with the worst of its parameters and its rows' scores, if anything."""
    least = _LEAST_ESS * result.posterior.sizes["chain"]
    for group in (result.posterior, result.log_likelihood):
        for name, values in group.data_vars.items():
            draws = values.values.reshape(*values.shape[:2], -1)
            for component in varying_components(draws) if draws.shape[1] >= 4 else ():
                ess, rhat = ess_and_rhat(draws[..., component], tails=False)
                if not (rhat <= MAX_RHAT and ess >= least):
                    return (
                        f"it has not converged, since {name} has an R-hat of {rhat:.3f} and an ESS "
                        f"of {ess:.0f}. Its score may be wrong. Give Refitter more `draws` or a "
                        "`target_ess`, and see that every prior is proper without these rows."
                    )
    return None


def _listed(rows: np.ndarray) -> str:
    if rows.size == 1:
        return f"row {rows[0]}"
    return f"{rows.size} rows ({', '.join(map(str, rows[:3]))}{', ...' * (rows.size > 3)})"
