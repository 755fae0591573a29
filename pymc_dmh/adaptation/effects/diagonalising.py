"""Finds a dense block of the Hessian that one scale governs, and turns it to its eigenvectors."""

import numpy as np
from scipy import sparse
from scipy.linalg import eigh

from pymc_dmh.adaptation.effects.hessian import Expansion
from pymc_dmh.kernel.effects.records import Effects
from pymc_dmh.kernel.effects.rotation import NO_ROTATION, Rotation

# Below the first, a dense factor is as cheap. At the second, each fit takes seconds.
_SMALLEST, _LARGEST = 40, 2500
_DENSE_SHARE = 0.25


def diagonalised(
    expansion: Expansion, position: np.ndarray, effects: Effects
) -> tuple[Expansion, np.ndarray, Rotation]:
    """The expansion and the position in the new basis, if there is such a block."""
    hessian, gradient, unweighted = expansion
    if (places := _block(hessian, effects)) is None:
        return expansion, position, NO_ROTATION
    size, own = position.size, hessian[places]
    eigenvalues, basis = eigh(own[:, places].toarray(), driver="evd", check_finite=False)
    linked = np.setdiff1d(np.flatnonzero(np.bincount(own.indices)), places)
    links = (basis.T @ own[:, linked]).ravel()
    half = sparse.csr_array(
        (links, (np.repeat(places, linked.size), np.tile(linked, places.size))), (size, size)
    )
    outside = sparse.diags_array(1.0 - np.bincount(places, minlength=size))
    diagonal = sparse.diags_array(np.bincount(places, np.maximum(eigenvalues, 0), size))
    hessian = (outside @ hessian @ outside + half + half.T + diagonal).tocsr()
    gradient, position = gradient.copy(), position.copy()
    gradient[places], position[places] = gradient[places] @ basis, position[places] @ basis
    return Expansion(hessian, gradient, unweighted), position, Rotation(places, basis.ravel())


def _block(hessian: sparse.csr_array, effects: Effects) -> np.ndarray | None:
    degrees = np.diff(hessian.indptr)
    for places, _ in sorted(effects.batches, key=lambda batch: -batch.places.size):
        least = _DENSE_SHARE * places.size**2
        if _SMALLEST <= places.size <= _LARGEST and degrees[places].sum() > least:
            own = np.isin(effects.prior.rows, places) | np.isin(effects.prior.columns, places)
            has_one_scale = own.sum() == places.size and np.ptp(effects.prior.sources[own]) == 0
            if has_one_scale and hessian[places][:, places].nnz > least:
                return places
    return None
