"""The step's options, checked once."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_dmh.base.checks import checked_count, checked_number
from pymc_dmh.kernel.metric import MAX_DENSE_SIZE, Metric, dense_metric, diagonal_metric

ADAPT_NAMES = ("auto", "admh", "none")
METRIC_NAMES = ("auto", "identity", "diag", "dense", "low_rank")
GRADIENT_NAMES = ("auto", "autodiff", "numeric")


@dataclass
class Options:
    """What the user asked for. None stands for a value left unset."""

    scale: float | None
    drift: float | None
    stretch: float | None
    adapt: str
    metric: Any
    steps_per_draw: Any
    target_accept: float | None
    batch_size: int
    max_log_scale: float
    gradient: str
    reparameterize: bool

    def __post_init__(self) -> None:
        _check_name("adapt", self.adapt, ADAPT_NAMES)
        _check_name("gradient", self.gradient, GRADIENT_NAMES)
        if not isinstance(self.reparameterize, bool | np.bool_):
            raise TypeError(f"`reparameterize` must be True or False; got {self.reparameterize!r}.")
        if self.scale is not None:
            self.scale = checked_number("scale", self.scale)
        if self.drift is not None:
            self.drift = checked_number("drift", self.drift, allow_zero=True)
        if self.stretch is not None:
            self.stretch = checked_number("stretch", self.stretch)
        if self.target_accept is not None:
            self.target_accept = checked_number("target_accept", self.target_accept, below=1)
        self.max_log_scale = checked_number("max_log_scale", self.max_log_scale)
        self.batch_size = checked_count("batch_size", self.batch_size)
        if isinstance(self.steps_per_draw, str) and self.steps_per_draw == "auto":
            self.steps_per_draw = None if self.adapt == "auto" else 1
        else:
            self.steps_per_draw = checked_count("steps_per_draw", self.steps_per_draw, ' or "auto"')
        self.metric = self._checked_metric()
        self._check_combination()

    def _checked_metric(self) -> str | Metric:
        if not isinstance(self.metric, str):
            return _given_metric(self.metric)
        _check_name("metric", self.metric, METRIC_NAMES)
        if self.adapt == "auto":
            return self.metric
        if self.metric not in ("auto", "identity"):
            raise ValueError(
                f"metric={self.metric!r} has to be learned, which adapt={self.adapt!r} does not "
                'do. Use adapt="auto", or pass variances or a covariance matrix as `metric`.'
            )
        return "identity"

    def _check_combination(self) -> None:
        if self.adapt == "admh" and self.scale and abs(math.log(self.scale)) > self.max_log_scale:
            raise ValueError(
                f"log(scale) = {math.log(self.scale):.3g} is outside ±max_log_scale = "
                f"±{self.max_log_scale:g}. Raise `max_log_scale` or change `scale`."
            )
        scale_is_fixed = self.adapt == "none" or (self.adapt == "auto" and self.scale is not None)
        if self.target_accept is not None and scale_is_fixed:
            warnings.warn(
                "`target_accept` has no effect while the scale is held fixed. Leave `scale` unset "
                'under adapt="auto", or use adapt="admh".',
                stacklevel=5,
            )

    def check_size(self, size: int) -> None:
        """Check the metric against the number of parameters."""
        if isinstance(self.metric, Metric) and self.metric.scales.size != size:
            raise ValueError(
                f"`metric` is for {self.metric.scales.size} parameters, but `vars` have {size} "
                f"after PyMC's transforms. Pass {size} variances or a {size} x {size} covariance."
            )
        if self.learned_metric == "dense" and size > MAX_DENSE_SIZE:
            raise ValueError(
                f'metric="dense" takes at most {MAX_DENSE_SIZE} parameters, and `vars` have '
                f'{size}. Use metric="low_rank" or "diag".'
            )

    @property
    def learned_metric(self) -> str | None:
        """The kind of metric to learn, or None if it is fixed."""
        return self.metric if isinstance(self.metric, str) and self.metric != "identity" else None

    @property
    def changes_variables(self) -> bool:
        """A fixed metric is on PyMC's scale, and so are the paper's algorithms."""
        return bool(self.reparameterize and self.learned_metric and self.gradient != "numeric")

    def first_metric(self, size: int) -> Metric:
        return self.metric if isinstance(self.metric, Metric) else diagonal_metric(np.ones(size))


def _check_name(option: str, value: Any, names: tuple[str, ...]) -> None:
    if not (isinstance(value, str) and value in names):
        raise ValueError(f"`{option}` must be one of {', '.join(map(repr, names))}; got {value!r}.")


def _given_metric(value: Any) -> Metric:
    forms = f"one of {', '.join(map(repr, METRIC_NAMES))}, a vector of variances or a covariance"
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"`metric` must be {forms}; got {value!r}.") from None
    if array.ndim not in (1, 2) or len(set(array.shape)) != 1:
        raise ValueError(f"`metric` must be {forms}; got shape {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError("`metric` must be finite, but holds NaN or infinity.")
    variances = array if array.ndim == 1 else np.diag(array)
    if (variances <= 0).any():
        raise ValueError("`metric` must be positive definite, but has a variance of 0 or less.")
    if array.ndim == 1:
        return diagonal_metric(array)
    if (np.abs(array - array.T) > 1e-6 * np.sqrt(np.outer(variances, variances))).any():
        raise ValueError("`metric` must be symmetric. Pass the covariance, not a factor of it.")
    try:
        return dense_metric(array)
    except np.linalg.LinAlgError:
        raise ValueError(
            "`metric` must be positive definite. Add a little to its diagonal, or pass variances."
        ) from None
