"""The Directional Metropolis-Hastings proposal and its acceptance ratio.

Everything here is in whitened coordinates. With w the gradient and u = w/‖w‖, the jump is

    δ = h w + σ (z + (√s − 1)(uᵀz) u),   z ~ N(0, I),

so δ ~ N(h w, σ²(I + (s − 1) uuᵀ)): the paper's Lemma 1, with the scale σ put in.
A function that makes a vector writes it into its last argument.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_dmh.base.jit import jitable
from pymc_dmh.kernel.vectors import all_finite, combine, fill, inner, largest, rescale

# A shortened move has a drift between e^-4 of the full one and the full one.
_LOG_SHORTEST = -4.0


class Kernel(NamedTuple):
    """Tuning values. The defaults of the last four give the paper's kernel."""

    scale: float
    drift: float
    stretch: float
    # The drift treats a longer gradient as having this norm.
    max_norm: float = math.inf
    # The share of moves that are shortened at random.
    short_share: float = 0.0
    # The correlation of z from one move to the next.
    persistence: float = 0.0
    # The largest share of its cycle that the acceptance threshold travels in a move.
    threshold_shift: float = 1.0


class Direction(NamedTuple):
    """A whitened gradient as a norm and a unit vector. At a zero gradient both are zero."""

    norm: float
    unit: np.ndarray


@jitable
def direction_of(gradient: np.ndarray) -> Direction:
    """Turns `gradient` itself into the unit vector."""
    size, square = 1.0, inner(gradient, gradient)
    if not 1e-280 < square < 1e280:
        # The square overflowed or underflowed.
        size = largest(gradient)
        if not (size > 1e-300 and all_finite(gradient)):
            fill(0.0, gradient)
            return Direction(0.0, gradient)
        rescale(1 / size, gradient, gradient)
        square = inner(gradient, gradient)
    rescale(1 / math.sqrt(square), gradient, gradient)
    return Direction(size * math.sqrt(square), gradient)


@jitable
def shorten(kernel: Kernel, uniform: float) -> Kernel:
    """The kernel for one move. It depends on `uniform` alone, so the chain stays exact."""
    if uniform >= kernel.short_share:
        return kernel
    factor = math.exp(_LOG_SHORTEST * uniform / kernel.short_share)
    drift = factor * kernel.drift
    # Keeps σ² = h(2 − h) true where it was.
    variance = 2 * drift + factor**2 * (kernel.scale**2 - 2 * kernel.drift)
    scale = math.sqrt(variance)
    return Kernel(
        scale,
        drift,
        kernel.stretch,
        kernel.max_norm,
        0.0,
        kernel.persistence,
        kernel.threshold_shift,
    )


@jitable
def shifted_threshold(kernel: Kernel, threshold: float, uniform: float) -> float:
    """The next value in a cycle through [−1, 1). Its magnitude is the acceptance threshold.

    A threshold that is slow to change gathers rejections into runs, and so leaves long stretches in
    which the chain keeps its direction (Neal, 2020). An accepted move divides it by the ratio.
    """
    return (threshold + 1 + 2 * kernel.threshold_shift * uniform) % 2 - 1


@jitable
def refresh(kernel: Kernel, noise: np.ndarray, fresh: np.ndarray) -> None:
    """Turn `noise` into the next move's z, which is N(0, I) if `noise` and `fresh` are."""
    combine(kernel.persistence, noise, math.sqrt(1 - kernel.persistence**2), fresh, noise)


@jitable
def _drift_length(kernel: Kernel, direction: Direction) -> float:
    return kernel.drift * min(direction.norm, kernel.max_norm)


@jitable
def jump_from_noise(
    kernel: Kernel, direction: Direction, noise: np.ndarray, jump: np.ndarray
) -> None:
    """δ for a given z."""
    stretched = kernel.scale * (math.sqrt(kernel.stretch) - 1) * inner(direction.unit, noise)
    combine(kernel.scale, noise, _drift_length(kernel, direction) + stretched, direction.unit, jump)


@jitable
def noise_from_jump(
    kernel: Kernel, direction: Direction, jump: np.ndarray, noise: np.ndarray
) -> None:
    """z for a given δ: the inverse of `jump_from_noise`."""
    drift = _drift_length(kernel, direction)
    along = (1 / math.sqrt(kernel.stretch) - 1) * (inner(direction.unit, jump) - drift)
    combine(1 / kernel.scale, jump, (along - drift) / kernel.scale, direction.unit, noise)


@jitable
def log_proposal_density(kernel: Kernel, direction: Direction, noise: np.ndarray) -> float:
    """log q of the jump that `noise` makes, less d log(σ√2π), which both directions share."""
    # With no gradient nothing is stretched, and the determinant loses its factor s.
    log_determinant = math.log(kernel.stretch) if direction.norm > 0 else 0.0
    return -0.5 * (inner(noise, noise) + log_determinant)


@jitable
def reverse_move(
    kernel: Kernel,
    here: Direction,
    there: Direction,
    noise: np.ndarray,
    jump: np.ndarray,
    back: np.ndarray,
) -> float:
    """log q(y → x) − log q(x → y). `back` gets the z that would undo `jump`."""
    rescale(-1.0, jump, back)
    noise_from_jump(kernel, there, back, back)
    return log_proposal_density(kernel, there, back) - log_proposal_density(kernel, here, noise)
