"""Brings a model with effects to the bulk, fitting its change of variables on the way."""

import numpy as np

from pymc_dmh.adaptation.effects.quadratic_fit import fit_quadratic
from pymc_dmh.adaptation.start.climb import climb, local_variance
from pymc_dmh.kernel.metric import diagonal_metric
from pymc_dmh.kernel.walker import Walker
from pymc_dmh.layers.density import Fit, LayeredDensity

_MAX_ROUNDS = 20
# A climb that needs more is better off with a new quadratic.
_ITERATIONS = 8
# The change of variables leaves no funnel to dive into, so a climb may go nearly to the top.
_SLACK = 2.0


def approach_mode(
    walker: Walker,
    density: LayeredDensity,
    model_work: float,
    stays_near: bool = False,
    rounds: int = _MAX_ROUNDS,
) -> None:
    """Climb and refit in turn, first with the scales fixed, which a far quadratic would mislead."""
    if (effects := density.effects) is None:
        return
    latent = np.zeros(walker.size)
    for batch in effects.effects.batches:
        latent[batch.places] = 1.0
    gain = np.inf
    for free in (latent, np.ones(walker.size)):
        for _ in range(rounds):
            # The quadratic is still good if the last climb hardly moved.
            if gain > _SLACK:
                position = effects.reported(walker.point).position
                quadratic = fit_quadratic(walker, effects, position[None], model_work)
                density.adopt(Fit(quadratic, ()), walker)
            before = walker.logp
            variance = local_variance(walker, free) if stays_near else 1.0
            climb(walker, diagonal_metric(variance * free), _SLACK, _ITERATIONS)
            if (gain := walker.logp - before) <= _SLACK:
                break
