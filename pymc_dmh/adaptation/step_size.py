"""Learns the scale and the drift through one number, the step t.

In units of the posterior's variance, h = t and σ² = t(2 − t). That proposal leaves a Gaussian
unchanged: it is MALA for small t, and makes independent draws at t = 1.
"""

import math

import numpy as np

from pymc_dmh.adaptation.options import Options
from pymc_dmh.base.stored import Stored, keys
from pymc_dmh.kernel.loop import LOG_RATIO, PROBABILITY
from pymc_dmh.kernel.proposal import Kernel

# Above MALA's 0.574, because a rejection also turns the chain back.
_TARGET_ACCEPT = 0.85
# Nearly independent proposals stick in a long tail. In few parameters even rare rejections are the
# sign of one, so the share allowed for long steps is this much times √d.
_LONG_STEP_REJECTION = 0.05
# With a surrogate the error grows as in a random walk, and so a lower rate is best.
_SURROGATE_ACCEPT = 0.6
# A random walk is chosen only for shapes far from Gaussian, on which long jumps measured best.
_RANDOM_WALK_ACCEPT = 0.18
# The next three measured best on hierarchies: the most moves to shorten, the noise forgotten for
# each unit of σ travelled, and the share of gradients that the drift follows in full.
_SHORT_SHARE = 0.1
_FRICTION = 0.2
_STEEP_QUANTILE = 0.85
# With many parameters all gradients have much the same norm, and a cap near it would hit most.
_STEEP_OVER_MEDIAN = 1.25
# The threshold's shift is this many times t, which doubled the ESS of a large spatial field.
# With less than the least, its runs of rejections would look like sticking.
_SHIFT_PER_STEP, _LEAST_SHIFT = 4.0, 0.06
# A full step proposes independent draws, which stick in the long tails of a hierarchy's scales,
# and beyond the points that a layer saw.
_LONGEST_IF_CAUTIOUS = 0.5
MIN_STEP = 1e-8
# Acceptance changes by about 0.2 for each unit of log t, so a larger gain could overshoot.
_MAX_GAIN = 2.5


def matched_scale(step: float) -> float:
    """σ for a step. Past 1 the drift stays at 1 and only σ grows."""
    return math.sqrt(step * (2 - step) if step < 1 else step)


def step_for(variance: float) -> float:
    """The step whose `matched_scale` is the root of this."""
    return variance if variance >= 1 else 1 - math.sqrt(1 - variance)


class StepSize(Stored):
    """Tunes t to the target acceptance, and makes the kernel of it."""

    stored = keys(
        "log_step", "moves", "variance", "is_random_walk", "is_curved", gradient_cap="steep_norm"
    )

    def __init__(self, options: Options, size: int, has_scales: bool) -> None:
        self._options = options
        self._has_scales = has_scales
        # Whether the posterior was far from a normal, so that its layers rest on the points seen.
        self.is_curved = False
        self._long_step_accept = max(1 - _LONG_STEP_REJECTION * math.sqrt(size), _TARGET_ACCEPT)
        self.log_step = 0.0
        self.moves = 0
        self.is_random_walk = False
        # The posterior's variance in units of the metric: 1 unless the metric is fixed.
        self.variance = 1.0
        # The norm of the whitened gradient that few draws exceed.
        self.gradient_cap = math.inf

    @property
    def is_cautious(self) -> bool:
        """Whether the tails are likely to be slower than the bulk."""
        return self._has_scales or self.is_curved

    @property
    def _longest(self) -> float:
        return _LONGEST_IF_CAUTIOUS if self.is_cautious else 1.0

    @property
    def _drift(self) -> float | None:
        """The drift if it is fixed, or else None."""
        return 0.0 if self.is_random_walk else self._options.drift

    def restart(self, step: float) -> None:
        # A search that ended in a run of rejections understates the step.
        self.log_step, self.moves = math.log(max(step, 1e-3)), 0

    @property
    def step(self) -> float:
        """t, or what it amounts to if the user fixes the scale or the drift."""
        options, step = self._options, math.exp(self.log_step)
        if options.scale is not None:
            return 1 - math.sqrt(max(0.0, 1 - options.scale**2 / self.variance))
        if self._drift is not None:
            # Below the scale that matches the drift, acceptance falls again.
            return max(step, self._fixed_step)
        # Past 1 is worse for any posterior, but may be the only way to a rate the user asked for.
        return step if options.target_accept else min(step, self._longest)

    @property
    def _fixed_step(self) -> float:
        return min((self._drift or 0.0) / self.variance, 1.0)

    def kernel(self, stretch: float, surrogate: bool) -> Kernel:
        options, step = self._options, self.step
        scale = options.scale or math.sqrt(self.variance) * matched_scale(step)
        drift = self.variance * min(step, 1.0) if self._drift is None else self._drift
        if options.scale is not None or self._drift is not None:
            return Kernel(scale, drift, stretch)
        # Short steps need to keep their direction to get anywhere. Independent draws do not.
        kept = math.sqrt(max(0.0, 1 - step)) * math.exp(-_FRICTION * matched_scale(step))
        # A steep gradient overshoots, unless the posterior is Gaussian enough for a full step.
        max_norm = (self.gradient_cap + min(step, 1.0) ** 4) / math.sqrt(self.variance)
        if surrogate:
            return Kernel(scale, drift, stretch, max_norm, _SHORT_SHARE)
        # Short moves free a chain from a narrow spot. Where a full step works, there is none.
        short_share = _SHORT_SHARE * min(1.0, 1.5 * max(0.0, 1 - step))
        threshold_shift = min(max(_SHIFT_PER_STEP * step, _LEAST_SHIFT), 1.0)
        return Kernel(scale, drift, stretch, max_norm, short_share, kept, threshold_shift)

    def learn_gradients(self, whitened: np.ndarray) -> None:
        """Take up a new metric, given recent gradients whitened by it."""
        squares = np.einsum("ij,ij->i", whitened, whitened) * self.variance
        median, steep = np.quantile(squares, [0.5, _STEEP_QUANTILE])
        self.gradient_cap = math.sqrt(max(whitened.shape[1], steep, _STEEP_OVER_MEDIAN**2 * median))
        # A larger gain lets the step catch up.
        self.moves //= 4

    def _target(self, surrogate_share: float) -> float:
        if self._options.target_accept:
            return self._options.target_accept
        if self.is_random_walk:
            return _RANDOM_WALK_ACCEPT
        if self._drift is not None:
            # From a random walk's best rate, up to ours where the drift matches the scale.
            return 0.25 + (_TARGET_ACCEPT - 0.25) * self._fixed_step / self.step
        usual = float(np.interp(self.step, (0.5, 0.75), (_TARGET_ACCEPT, self._long_step_accept)))
        return usual + surrogate_share * (_SURROGATE_ACCEPT - usual)

    def update(self, log: np.ndarray, surrogate_share: float) -> None:
        """A Robbins-Monro step toward the target acceptance, from a log of moves."""
        moves, target = len(log), self._target(surrogate_share)
        acceptance = float(log[:, PROBABILITY].sum()) / moves
        if self._options.target_accept is None:
            # At a wall, rejections fall only as fast as the step, so half of them is no excess.
            outside = np.count_nonzero(log[:, LOG_RATIO] == -math.inf) / moves
            acceptance += outside * max(0.0, 2 * target - 1)
        self.moves += moves
        gain = min(_MAX_GAIN, 2 * moves / (self.moves + 10) ** 0.65)
        log_step = self.log_step + gain * (acceptance - target)
        free = self._options.target_accept or self._drift is not None
        lowest = max(math.log(MIN_STEP), math.log(self._fixed_step or 1e-300))
        # A little room above the longest step keeps noise from pulling a good step below it.
        self.log_step = min(max(log_step, lowest), 5.0 if free else math.log(self._longest) + 0.3)
