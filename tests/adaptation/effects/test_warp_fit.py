import numpy as np
import pytest
from scipy import stats

from pymc_dmh.adaptation.effects.warp_fit import fit_warps
from pymc_dmh.kernel.effects import warp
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
    warps = fit_warps(bulk_points(), warp.NO_WARPS, PLACES)
    assert warps.places.tolist() == [0]
    assert warps.skews[0] < 0


def test_a_fit_does_not_depend_on_the_warps_that_its_points_were_drawn_under():
    old, points = warp.Warps(PLACES, *np.array([[0.3, 0], [0.7, 1], [0.5, -0.6]])), bulk_points()
    for x, gradient in zip(points.x, points.gradient, strict=True):
        warp.inverse(old, x)
        warp.backward(old, x, gradient)
    expected = fit_warps(bulk_points(), warp.NO_WARPS, PLACES)
    np.testing.assert_allclose(fit_warps(points, old, PLACES), expected)


def test_scales_along_a_ridge_are_not_warped():
    points = bulk_points()
    points.x[:, 1] += 10 * points.x[:, 0]
    assert not fit_warps(points, warp.NO_WARPS, PLACES).places.size
