"""Ways to run a step in a test."""

from unittest import mock

import numpy as np
import pymc as pm
import pytensor
from pymc.sampling import mcmc

import pymc_dmh

PYMC_6 = int(pm.__version__.split(".")[0]) >= 6


def pymcs_sample(step, **kwargs):
    """`pm.sample`, seeded, in this process and without the checks that the tests make better."""
    defaults = {
        "draws": 1000,
        "tune": 1000,
        "chains": 2,
        "cores": 1,
        "random_seed": 1,
        "progressbar": False,
        "compute_convergence_checks": False,
    }
    return pm.sample(step=step, **defaults | kwargs)


def sample(step, **kwargs):
    """`pymcs_sample` with a trace that is not compiled, whose last digits may differ."""
    with (
        mock.patch.object(mcmc, "init_traces", _in_numpy(mcmc.init_traces)),
        mock.patch.object(pm.Model, "check_start_vals", _in_numpy(pm.Model.check_start_vals)),
    ):
        return pymcs_sample(step, **kwargs)


def _in_numpy(function):
    def run(*args, **kwargs):
        with pytensor.config.change_flags(mode="FAST_COMPILE"):
            return function(*args, **kwargs)

    return run


def quick(step, **kwargs):
    """`pymc_dmh.sample`, seeded and silent."""
    return pymc_dmh.sample(step=step, **{"random_seed": 1, "quiet": True} | kwargs)


def advance(step, point, count):
    """The points and statistics of `count` direct calls."""
    points, stats = [], []
    for _ in range(count):
        point, (draw_stats,) = step.step(point)
        points.append(point)
        stats.append(draw_stats)
    return points, stats


def assert_same_draws(first, second):
    assert set(first.posterior.data_vars) == set(second.posterior.data_vars)
    for name, values in first.posterior.data_vars.items():
        assert np.ptp(values.values) > 0
        np.testing.assert_array_equal(values, second.posterior[name])
