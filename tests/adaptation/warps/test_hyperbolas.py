import numpy as np
import pytest
from pymc_dmh.adaptation.warps.hyperbolas import fit_hyperbolas
from scipy import stats

from pymc_dmh.kernel.walker import Point

pytestmark = pytest.mark.any_pymc

PLACES = np.arange(2)


def bulk_points():
    """Of the logarithm of a half-normal and of a normal, with neither tail among them."""
    levels = np.linspace(0.2, 0.8, 50)
    shuffled = np.random.default_rng(0).permutation(levels)
    x = np.column_stack([np.log(stats.halfnorm.ppf(levels)), stats.norm.ppf(shuffled)])
    return Point(None, x, np.column_stack([1 - np.exp(2 * x[:, 0]), -x[:, 1]]), None)


def test_a_skew_is_seen_from_the_bulk_alone():
    warps = fit_hyperbolas(bulk_points(), PLACES)
    assert warps.places.tolist() == [0]
    assert warps.skews[0] < 0


def test_scales_along_a_ridge_are_not_warped():
    points = bulk_points()
    points.x[:, 1] += 10 * points.x[:, 0]
    assert not fit_hyperbolas(points, PLACES).places.size
