"""An orthogonal change of basis within a block whose prior precision is a multiple of I.

It leaves P as it is, so it can make that block's part of H diagonal for every θ. A move then takes
two products with the basis, where it would have taken a dense Cholesky factor.
"""

from typing import NamedTuple

import numpy as np

from pymc_dmh.base.jit import jit


class Rotation(NamedTuple):
    # In the flat vector.
    places: np.ndarray
    # V, row by row. The block's u is V times its latents.
    basis: np.ndarray


NO_ROTATION = Rotation(np.empty(0, dtype=np.int64), np.empty(0))


@jit
def rotate(rotation: Rotation, vector: np.ndarray, inverse: bool) -> None:
    """Multiply the block of a flat vector by V, or by its inverse Vᵀ."""
    places = rotation.places
    if places.size:
        basis, block = rotation.basis.reshape(places.size, places.size), vector[places]
        turned = block @ basis if inverse else basis @ block
        for k in range(places.size):
            vector[places[k]] = turned[k]
