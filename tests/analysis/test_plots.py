import arviz as az
import numpy as np
import pymc as pm
import pytest
from matplotlib import pyplot

from pymc_dmh import DirectionalMetropolis, plot_autocorr, plot_path, plot_trace, plot_tuning
from tests.support.running import sample


@pytest.fixture(autouse=True)
def _render_and_close():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def standard_normal(x):
    return -x @ x / 2


def test_traces_side_by_side(fits):
    axes = plot_trace(fits)
    assert [ax.get_title() for ax in axes[0]] == list(fits)
    assert [ax.get_ylabel() for ax in axes[:, 0]] == ["cost_$^$[$a^$]", "cost_$^$[b]"]
    lines = [line.get_ydata() for line in axes[1, 1].lines]
    np.testing.assert_array_equal(lines, fits["Metropolis"].posterior["cost_$^$"][..., 1])


def test_autocorrelations_on_given_axes(fits):
    _, given = pyplot.subplots(2, 2)
    assert (plot_autocorr(fits, max_lag=10, axes=given) == given).all()
    ours, theirs = (ax.lines[0].get_ydata() for ax in given[0])
    assert len(ours) == 11
    assert ours[0] == theirs[0] == 1
    assert ours[1] < 0.3 < theirs[1]


def test_tuning_history(fits):
    idata = fits["DMH $^$"]
    axes = plot_tuning(idata, batch_size=50)
    for ax, name in zip(axes, ("scale", "acceptance_rate"), strict=True):
        expected = idata.warmup_sample_stats[name].values.reshape(2, 4, 50).mean(axis=-1)
        np.testing.assert_allclose([line.get_ydata() for line in ax.lines], expected)


def test_a_path_with_the_proposals_ellipse(fits):
    _, given = pyplot.subplots()
    kernel = {"scale": 0.5, "drift": 0.25, "stretch": 4}
    idata = fits["DMH $^$"]
    ax = plot_path(
        idata, standard_normal, ellipses_at=[(1, 1), (0, 0)], chain=1, ax=given, **kernel
    )
    assert ax is given
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), idata.posterior["cost_$^$"][1])
    stretched, at_the_mode = ax.patches
    diameter = 2 * 0.5 * np.sqrt(-2 * np.log(0.1))
    np.testing.assert_allclose(stretched.center, [0.75, 0.75])
    np.testing.assert_allclose([stretched.width, stretched.height], [2 * diameter, diameter])
    assert stretched.angle % 180 == pytest.approx(45)
    np.testing.assert_allclose([at_the_mode.width, at_the_mode.height], diameter)


def test_plots_say_what_they_need(fits):
    with pytest.raises(ValueError, match="2 x 2 axes"):
        plot_trace(fits, axes=pyplot.subplots(3)[1])
    with pytest.raises(ValueError, match="same variables"):
        plot_trace(fits | {"other": np.ones((2, 20))})
    with pytest.raises(ValueError, match="too many"):
        plot_autocorr(np.ones((2, 20, 100)))
    with pytest.raises(ValueError, match="discard_tuned_samples=False"):
        plot_tuning(fits["Metropolis"])
    with pytest.raises(ValueError, match="2 components"):
        plot_path(np.ones((2, 20, 3)), standard_normal)
    with pytest.raises(TypeError, match="`scale`"):
        plot_path(fits["Metropolis"], standard_normal, ellipses_at=[(0, 0)])


@pytest.fixture(scope="module")
def plain_fit():
    with pm.Model():
        pm.Normal("x", shape=2)
        return sample(DirectionalMetropolis(), draws=200, tune=200)


@pytest.mark.parametrize("name", ["trace", "autocorr", "ess", "rank", "pair"])
def test_arvizs_plots_read_our_results(plain_fit, name):
    getattr(az, f"plot_{name}")(plain_fit)
    assert any(ax.has_data() for ax in pyplot.gcf().axes)
