"""The error by which a shortcut declines a model."""

import numpy as np
from numpy.typing import ArrayLike


class Unsupported(Exception):
    """This model or data is left to PyTensor's own graph."""


def require(condition: ArrayLike) -> None:
    if not np.all(condition):
        raise Unsupported
