"""The likelihood's Hessian from differences of gradients, where its rows are not independent.

Small batches take a difference for each value. A large one takes two in all, for its diagonal.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from pymc_dmh.adaptation.effects.elimination import MAX_DENSE
from pymc_dmh.adaptation.effects.hessian import Expansion
from pymc_dmh.kernel.effects.density import EffectsDensity
from pymc_dmh.kernel.effects.records import Batch
from pymc_dmh.kernel.walker import Point, Walker

# In units of the two values' conditional standard deviations: the coupling that a diagonal may
# leave out on average, and the least link that is not taken for the error of a difference.
_MAX_COUPLING = 0.25
_LEAST_LINK = 1e-3

# Multiplies a vector by the Hessian.
HessianProduct = Callable[[np.ndarray], np.ndarray]


def from_differences(
    probe: Walker,
    here: Point,
    density: EffectsDensity,
    precision: sparse.csr_array,
    precisions: np.ndarray,
) -> Expansion | None:
    """The expansion from differences of gradients, where P is `precision`, made of `precisions`."""
    position, size, old = here.x, here.x.size, density.fit
    known = precisions[0] * old.curvature * (old.rows == old.columns)
    known = precision.diagonal() + np.bincount(old.latents[old.rows], known, size)
    # Rough conditional standard deviations.
    widths = np.where(known > 0, known, 1.0) ** -0.5
    terms = density.effects.prior
    linear = np.bincount(terms.linear_rows, precisions[terms.linear_sources], size)
    # This balances the rounding of the position against the change of the curvature.
    farthest = np.max(np.maximum(np.abs(position), np.abs(here.extras[:size])) / widths)
    step = min(math.sqrt(density.effects.rounding * (100 + farthest)), 0.1)

    def times(vector: np.ndarray) -> np.ndarray:
        there = probe.evaluate(position + step * widths * vector)
        change = here.gradient - there.gradient if there.is_finite else np.nan
        return widths * (change / step - precision @ (widths * vector))

    scaling = sparse.diags_array(1 / widths)
    hessian = _measured(times, density.effects.batches, size)
    if hessian is None:
        return None
    gradient = (here.gradient + precision @ position - linear) * (hessian.diagonal() > 0)
    return Expansion((scaling @ hessian @ scaling).tocsr(), gradient, np.zeros((2, size)))


def _measured(times: HessianProduct, batches: list[Batch], size: int) -> sparse.csr_array | None:
    """The Hessian among the batches, in units of the widths."""
    small, diagonal, is_linked = list[int](), np.zeros(size), np.zeros(size, dtype=bool)
    for batch in sorted(batches, key=lambda batch: (batch.places.size, batch.form != "fixed")):
        if len(small) + batch.places.size <= MAX_DENSE:
            small += batch.places.tolist()
        else:
            diagonal[batch.places], is_linked[batch.places] = _diagonal(times, batch, size)
    links = np.array([times(np.eye(1, size, place)[0]) for place in small]).reshape(-1, size)
    if not np.isfinite(links.sum() + diagonal.sum()):
        return None
    corner = (links[:, small] + links[:, small].T) / 2
    links *= is_linked & (diagonal > _LEAST_LINK) & (np.abs(links) > _LEAST_LINK)
    # The whole is positive if its Schur complement is.
    explained = links / np.where(diagonal > 0, diagonal, 1.0) @ links.T
    eigenvalues, vectors = np.linalg.eigh(corner - explained)
    links[:, small] = (explained + vectors * np.maximum(eigenvalues, 0) @ vectors.T) / 2
    rows, columns = links.nonzero()
    half = sparse.csr_array(
        (links[rows, columns], (np.array(small, int)[rows], columns)), (size, size)
    )
    return half + half.T + sparse.diags_array(diagonal)


def _diagonal(times: HessianProduct, batch: Batch, size: int) -> tuple[np.ndarray, bool]:
    """The diagonal of a batch's Hessian, and whether that is about all there is of it."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (2, batch.places.size))
    first, second = (times(np.bincount(batch.places, s, size))[batch.places] * s for s in signs)
    diagonal = np.maximum((first + second) / 2, 0.0)
    if np.mean(((first - second) / np.maximum(diagonal, 1.0)) ** 2) < _MAX_COUPLING**2:
        return diagonal, True
    is_centred = batch.form in ("centred", "series")
    return np.full(diagonal.size, np.median(diagonal) if is_centred else 0.0), False
