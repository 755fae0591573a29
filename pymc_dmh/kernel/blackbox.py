"""A stand-in for the parts of a gradient that the model cannot supply.

Any fixed function of x keeps the chain exact, because both directions of a move use it.
"""

import math

import numpy as np

from pymc_dmh.base.stored import Stored, keys
from pymc_dmh.kernel.metric import (
    Metric,
    colour,
    diagonal_metric,
    gradient_from_whitened,
    whiten_gradients,
    whiten_positions,
)
from pymc_dmh.kernel.walker import Density

# A difference step, as a share of the coordinate's conditional standard deviation.
_RELATIVE_STEP = 1e-3
# Degrees of freedom to choose among, as 1/ν. The first is a Gaussian.
_TAIL_WEIGHTS = (0.0, 0.01, 0.03, 0.1, 0.2, 0.35, 0.6, 1.0)
# A heavier tail than the best is taken if its squared error is within this factor.
_TOLERATED_ERROR = 2.5


class BlackBoxDensity(Stored):
    """Fills in the coordinates that lack a gradient, in one of two ways.

    Forward differences follow any shape, at one more evaluation a coordinate. The gradient of a
    fitted multivariate Student-t, the surrogate, is free.
    """

    stored = keys("steps", "uses_surrogate", "centre", "shape", "tail_weight", "steepness")

    pointer = None

    def __init__(self, density: Density, lacks_gradient: np.ndarray) -> None:
        self._density = density
        self.indices = np.flatnonzero(lacks_gradient).tolist()
        self.evaluations = 0
        self.steps = np.full(lacks_gradient.size, _RELATIVE_STEP)
        self.uses_surrogate = False
        self.centre = np.zeros(lacks_gradient.size)
        self.shape = diagonal_metric(np.ones(lacks_gradient.size))
        self.tail_weight = 0.0
        self.steepness = 1.0

    def __call__(self, x: np.ndarray, out: np.ndarray) -> float:
        logp = self._evaluate(x, out)
        if not math.isfinite(logp):
            return logp
        if self.uses_surrogate:
            offset = whiten_positions(self.shape, x - self.centre)
            slope = self.steepness * _student_slope(offset, self.tail_weight)
            out[self.indices] = gradient_from_whitened(self.shape, slope)[self.indices]
        else:
            out[self.indices] = [self._difference(x, logp, index) for index in self.indices]
        for index in np.flatnonzero(~np.isfinite(out)):
            out[index] = self._difference(x, logp, int(index))
        return logp

    def _evaluate(self, x: np.ndarray, gradient: np.ndarray) -> float:
        self.evaluations += 1
        return self._density(x, gradient)

    def _difference(self, x: np.ndarray, logp: float, index: int) -> float:
        step = max(self.steps[index], 1e-12 * abs(x[index]))
        # Beside an edge of the support, only one side is there.
        for signed_step in (step, -step):
            shifted = x.copy()
            shifted[index] += signed_step
            slope = (self._evaluate(shifted, np.empty_like(x)) - logp) / signed_step
            if math.isfinite(slope):
                return slope
        return 0.0

    def fit_steps(self, metric: Metric) -> None:
        """Size the difference steps to the posterior."""
        for index in self.indices:
            axis = np.eye(1, self.steps.size, index)[0]
            self.steps[index] = _RELATIVE_STEP / np.linalg.norm(whiten_positions(metric, axis))

    def fit_surrogate(self, shape: Metric, positions: np.ndarray, gradients: np.ndarray) -> None:
        """Fit the surrogate to gradients from differences, by least squares, and switch to it."""
        slopes = whiten_gradients(shape, gradients)
        # For a Gaussian, x + M∇ is the mean wherever x is.
        mean = positions.mean(axis=0)
        centre = mean + colour(shape, slopes.mean(axis=0))
        offsets = whiten_positions(shape, positions - centre)
        slopes, fits = self._guessed_part(shape, slopes), []
        for tail_weight in _TAIL_WEIGHTS:
            fitted = self._guessed_part(shape, _student_slope(offsets, tail_weight))
            steepness = max(np.sum(fitted * slopes) / np.sum(fitted**2), 0.0)
            fits.append((np.sum((slopes - steepness * fitted) ** 2), tail_weight, steepness))
        # Too light a tail traps the chain and too heavy a one only slows it, so lean heavy.
        tolerated = _TOLERATED_ERROR * min(fits)[0]
        _, self.tail_weight, self.steepness = [fit for fit in fits if not fit[0] > tolerated][-1]
        self.centre, self.shape, self.uses_surrogate = centre, shape, True

    def _guessed_part(self, shape: Metric, slopes: np.ndarray) -> np.ndarray:
        """Whitened gradients, less the coordinates that the model supplies itself."""
        if len(self.indices) == self.steps.size:
            return slopes
        gradients = np.zeros_like(slopes)
        for row, slope in zip(gradients, slopes, strict=True):
            row[self.indices] = gradient_from_whitened(shape, slope)[self.indices]
        return whiten_gradients(shape, gradients)


def _student_slope(offsets: np.ndarray, tail_weight: float) -> np.ndarray:
    """The gradient of a standard multivariate Student-t, up to a factor."""
    return -offsets / (1 + tail_weight * np.sum(offsets**2, axis=-1, keepdims=True))
