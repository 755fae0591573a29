"""Fits the quadratic that the change of variables takes the likelihood to be."""

import math

import numpy as np
from scipy import sparse

from pymc_dmh.adaptation.effects import quadratic_repair as repair
from pymc_dmh.adaptation.effects.curvature import measure
from pymc_dmh.kernel.effects.density import Batch, EffectsDensity, Quadratic
from pymc_dmh.kernel.walker import Walker

# An effect's likelihood is looked at this many of its own standard deviations to each side.
_REACH = 2.0
# If it has less than this share of its curvature that far out, the share is cubed. Measured on
# logistic models with an all-zero group, where it gives five times the ESS per gradient.
_FLAT = 0.5
_POWER = 3
# The scale of so few groups can be huge. Then an effect that nothing holds back this far out, in
# standard deviations, must be wholly non-centred.
_FEW_GROUPS = 20
_FAR = 8.0


def fit_quadratic(
    walker: Walker, density: EffectsDensity, position: np.ndarray, model_work: float
) -> Quadratic:
    """At a position with u. Where that fails, the density's own quadratic is returned."""
    probe = Walker(density.effects.graphs.model, walker.rng, density.size, density.size + 1)
    probe.halt = walker.halt
    fitted = _fit(_Likelihood(probe, density, position), density, model_work)
    walker.calls += probe.calls
    return fitted or density.fit.quadratic


class _Likelihood:
    """All of the density around a position, but for the prior of the effects."""

    def __init__(self, probe: Walker, density: EffectsDensity, position: np.ndarray) -> None:
        effects, self._probe = density.effects, probe
        self.here, entries = probe.evaluate(position), np.ones(effects.precision_count)
        if self.here.is_finite:
            effects.graphs.precisions(position, entries)
        self.weight = entries[0]
        self.prior: sparse.csr_array = repair.symmetric(
            effects.rows, effects.columns, entries[effects.sources], position.size
        )
        self.gradient = self.here.gradient + self.prior @ position

    def fall(self, shift: np.ndarray) -> np.ndarray:
        """By how much its gradient falls over `shift`."""
        there = self._probe.evaluate(self.here.x + shift)
        change = self.here.gradient - there.gradient if there.is_finite else np.nan
        return change - self.prior @ shift


def _fit(likelihood: _Likelihood, density: EffectsDensity, model_work: float) -> Quadratic | None:
    here, weight, prior = likelihood.here, likelihood.weight, likelihood.prior
    if not here.is_finite:
        return None
    size, old, precisions = density.size, density.fit.quadratic, prior.diagonal()
    precisions[old.latents] += weight * repair.diagonal_of(old)
    widths = np.where(precisions > 0, precisions**-0.5, 1.0)
    # This balances the rounding of the position against the change of the curvature.
    farthest = np.max(np.maximum(np.abs(here.x), np.abs(here.extras[:size])) / widths)
    step = min(math.sqrt(density.effects.rounding * (100 + farthest)), 0.1)
    batches, rows, columns, values = measure(
        lambda vector: likelihood.fall(step * vector) / step, density.effects.batches, widths
    )
    if not np.isfinite(values).all():
        return None

    diagonal = np.bincount(rows, values * (rows == columns), size)
    shares = [_share_kept(likelihood, batch, diagonal) for batch in batches]
    latents = np.concatenate([batch.places for batch in batches])
    order = np.empty(size, dtype=np.int64)
    order[latents] = np.arange(latents.size)
    pairs = order[rows], order[columns]
    slope = likelihood.gradient[latents] / weight
    entries = np.maximum(*pairs), np.minimum(*pairs), values / weight
    prior = prior[latents][:, latents] / weight
    fitted, own = Quadratic(latents, here.x[latents], slope, *entries), prior.diagonal()
    fitted = repair.discounted(repair.denoised(fitted, own, step), shares)
    fitted = repair.with_positive_diagonal(repair.denoised(fitted, own, step), own)
    return repair.affordable(fitted, density, prior, batches, model_work)


def _share_kept(likelihood: _Likelihood, batch: Batch, diagonal: np.ndarray) -> np.ndarray:
    """Of each effect's curvature.

    A group with no successes bounds its effect on one side only. On the other, the effect spreads
    with the scale as if it had no data, so it is better off nearly non-centred.
    """
    own = diagonal[batch.places]
    if batch.form == "fixed":
        return np.ones(own.size)
    reach = np.where(own > 0, _REACH * np.abs(own) ** -0.5, 0)
    shift = np.bincount(batch.places, reach, diagonal.size)
    falls = np.fmin(likelihood.fall(shift), -likelihood.fall(-shift))[batch.places]
    shares = falls / (reach * own * _FLAT)
    shares = np.where(shares < 1, np.maximum(shares, 0) ** _POWER, own > 0)
    for far in (shift * _FAR / _REACH, -shift * _FAR / _REACH) if own.size <= _FEW_GROUPS else ():
        resistance = (likelihood.fall(far) - likelihood.gradient) * far
        shares[resistance[batch.places] < 1] = 0.0
    return shares
