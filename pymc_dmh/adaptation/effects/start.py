"""Brings a model with effects to the bulk, fitting its change of variables on the way."""

import numpy as np

from pymc_dmh.adaptation.effects.quadratic_fit import fit_quadratic
from pymc_dmh.adaptation.start.climb import climb, local_variance
from pymc_dmh.kernel.effects.density import EffectsDensity, Fit
from pymc_dmh.kernel.effects.warp import NO_WARPS
from pymc_dmh.kernel.metric import diagonal_metric
from pymc_dmh.kernel.walker import Walker

_MAX_ROUNDS = 20
# A climb that needs more is better off with a new quadratic.
_ITERATIONS = 8
# The change of variables leaves no funnel to dive into, so a climb may go nearly to the top.
_SLACK = 2.0


def approach_mode(
    walker: Walker, density: EffectsDensity, model_work: float, stays_near: bool = False
) -> None:
    """First with the scales fixed: a quadratic fitted far from the data would mislead them."""
    latent = np.zeros(walker.size)
    for batch in density.effects.batches:
        latent[batch.places] = 1.0
    gain = np.inf
    for free in (latent, np.ones(walker.size)):
        for _ in range(_MAX_ROUNDS):
            # The quadratic is still good if the last climb hardly moved.
            if gain > _SLACK:
                position = density.reported(walker.point).position
                quadratic = fit_quadratic(walker, density, position[None], model_work)
                density.adopt(Fit(quadratic, NO_WARPS), walker)
            before = walker.logp
            variance = local_variance(walker, free) if stays_near else 1.0
            climb(walker, diagonal_metric(variance * free), _SLACK, _ITERATIONS)
            if (gain := walker.logp - before) <= _SLACK:
                break
