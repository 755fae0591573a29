"""Fits the quadratic that the change of variables takes the likelihood to be."""

import numpy as np

from pymc_dmh.adaptation.effects.diagonalising import diagonalised
from pymc_dmh.adaptation.effects.differences import from_differences
from pymc_dmh.adaptation.effects.elimination import affordable, symmetric, with_every_link
from pymc_dmh.adaptation.effects.hessian import Expansion, from_design, without_rounding
from pymc_dmh.base.log import log
from pymc_dmh.kernel.effects.budget import Budget
from pymc_dmh.kernel.effects.density import EffectsDensity
from pymc_dmh.kernel.effects.records import Effects, Predictor, Quadratic
from pymc_dmh.kernel.walker import Walker

# The spread of the predictors is taken from this many positions.
_MAX_ROWS = 16
# The quadratic is never wider in a fixed effect than this many times its size.
_WIDEST = 1e6


def fit_quadratic(
    walker: Walker, density: EffectsDensity, positions: np.ndarray, model_work: float
) -> Quadratic:
    """The quadratic around rows of positions with u or, where that fails, the density's own."""
    effects, size = density.effects, density.size
    if effects.only_predict:
        return density.fit
    middle, precisions = positions.mean(axis=0), np.empty(effects.precision_count)
    probe = Walker(effects.graphs.model, walker.rng, size, size + 1)
    probe.halt = walker.halt
    expansion = None
    # Unlike the chain's own points, their mean may be outside the support.
    if (here := probe.evaluate(middle)).is_finite:
        effects.graphs.precisions(middle, precisions)
        prior = symmetric(
            effects.prior.rows, effects.prior.columns, precisions[effects.prior.sources], size
        )
        offsets = positions[:: -(-len(positions) // _MAX_ROWS)] - middle
        expansion = _from_design(effects, middle, offsets, probe, Budget(model_work))
        expansion = expansion or from_differences(probe, here, density, prior, precisions)
    walker.calls += probe.calls
    if expansion is None or not np.isfinite(sum(part.sum() for part in expansion)):
        return density.fit
    _floor_curvature(expansion, effects, positions)
    if effects.processes:
        return with_every_link(without_rounding(expansion), middle, precisions[0], density)
    variances = np.maximum(
        1 / prior.diagonal(), np.einsum("ij,ij->j", positions, positions) / len(positions)
    )
    expansion, middle, rotation = diagonalised(without_rounding(expansion), middle, effects)
    fitted = affordable(expansion, middle, prior, precisions[0], variances, density, model_work)
    return fitted._replace(rotation=rotation)


def _floor_curvature(expansion: Expansion, effects: Effects, positions: np.ndarray) -> None:
    """Far out in a heavy tail a fixed effect has next to none, and its y would lose all digits."""
    curvature = expansion.hessian.diagonal() + expansion.unweighted[0]
    least = _WIDEST**-2 / (1 + np.einsum("ij,ij->j", positions, positions) / len(positions))
    is_flat = (curvature > 0) & (curvature < least)
    is_flat[effects.order] = False
    expansion.unweighted[0, is_flat] += least[is_flat]


def _from_design(
    effects: Effects, position: np.ndarray, offsets: np.ndarray, probe: Walker, budget: Budget
) -> Expansion | None:
    try:
        if (found := effects.linearised(position, budget)) is None:
            return None
        found = found._replace(predictors=[_counted(one, probe) for one in found.predictors])
        return from_design(found, effects.batches, offsets, effects.rounding, budget)
    except Exception:
        # It may be over the budget, or one of the model's own checks may fail.
        log.debug("The design could not be read, so differences are taken.", exc_info=True)
        return None


def _counted(predictor: Predictor, probe: Walker) -> Predictor:
    """A pass over a likelihood's rows counts as an evaluation of the model."""

    def slopes(eta: np.ndarray) -> np.ndarray:
        probe.calls += 1
        return predictor.slopes(eta)

    return predictor._replace(slopes=slopes)
