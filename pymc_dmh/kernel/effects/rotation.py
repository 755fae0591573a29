"""An orthogonal change of basis within a block whose prior precision is a multiple of I.

It leaves P as it is, so it can make that block's part of H diagonal for every θ. A move then takes
two products with the basis, where it would have taken a dense Cholesky factor.
"""

from typing import NamedTuple

import numpy as np

from pymc_dmh.base.jit import reordering
from pymc_dmh.kernel.records import Indices, Vector


class Rotation(NamedTuple):
    # In the flat vector.
    places: Indices
    # V, row by row. The block's u is V times its latents.
    basis: Vector


NO_ROTATION = Rotation(np.empty(0, dtype=np.int64), np.empty(0))


@reordering
def rotate(rotation: Rotation, vector: np.ndarray, inverse: bool, spare: np.ndarray) -> None:
    """Multiply the block of a flat vector by V, or by its inverse Vᵀ."""
    places, size = rotation.places, rotation.places.size
    for k in range(size):
        spare[k] = 0.0 if inverse else vector[places[k]]
    for k in range(size):
        row, total = rotation.basis[k * size :], 0.0
        if inverse:
            factor = vector[places[k]]
            for i in range(size):
                spare[i] += factor * row[i]
        else:
            for i in range(size):
                total += row[i] * spare[i]
            vector[places[k]] = total
    for k in range(size if inverse else 0):
        vector[places[k]] = spare[k]
