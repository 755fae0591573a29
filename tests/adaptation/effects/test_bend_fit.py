import numpy as np
import pytest
from scipy import stats

from pymc_dmh.adaptation.bend_fit import fit_bends
from pymc_dmh.kernel.effects import bend
from pymc_dmh.kernel.walker import Point

pytestmark = pytest.mark.any_pymc

PLACES = np.arange(2)


def bulk_points():
    """Of the logarithm of a half-normal and of a normal, with neither tail among them."""
    levels = np.linspace(0.2, 0.8, 50)
    x = np.column_stack([np.log(stats.halfnorm.ppf(levels)), stats.norm.ppf(levels)])
    return Point(None, x, np.column_stack([1 - np.exp(2 * x[:, 0]), -x[:, 1]]), None)


def test_a_skew_is_seen_from_the_bulk_alone():
    bends = fit_bends(bulk_points(), bend.NO_BENDS, PLACES)
    assert bends.places.tolist() == [0]
    assert bends.skews[0] < 0


def test_a_fit_does_not_depend_on_the_bends_that_its_points_were_drawn_under():
    old, points = bend.Bends(PLACES, *np.array([[0.3, 0], [0.7, 1], [0.5, -0.6]])), bulk_points()
    for x, gradient in zip(points.x, points.gradient, strict=True):
        bend.inverse(old, x)
        bend.backward(old, x, gradient)
    expected = fit_bends(bulk_points(), bend.NO_BENDS, PLACES)
    np.testing.assert_allclose(fit_bends(points, old, PLACES), expected)
