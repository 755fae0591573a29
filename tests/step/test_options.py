"""Bad input is refused at construction, by name."""

import subprocess
import sys

import numpy as np
import pymc as pm
import pytest

from pymc_dmh import DirectionalMetropolis

BAD_OPTIONS = [
    *({"scale": value} for value in (0, -1, np.nan, np.inf, "1", True, [1.0, 2.0])),
    *({"drift": value} for value in (-0.1, np.nan)),
    *({"stretch": value} for value in (0, np.nan)),
    *({"target_accept": value} for value in (0, 1, np.nan)),
    *({"steps_per_draw": value} for value in (0, 1.5, "many")),
    *({"batch_size": value} for value in (0, 2.5)),
    {"max_log_scale": -1},
    {"max_log_scale": 1, "scale": 10, "adapt": "admh"},
    {"adapt": "nuts"},
    {"adapt": False},
    {"gradient": "exact"},
    {"reparameterize": "no"},
    {"compile_kwargs": "NUMBA"},
    {"initial_point": {"x": np.zeros(2)}},
    {"step_size": 0.1},
    {"metric": "full"},
    {"metric": None},
    {"metric": "dense", "adapt": "none"},
    {"metric": np.ones(2)},
    {"metric": np.eye(4)},
    {"metric": np.ones((3, 2))},
    {"metric": [1, 0, 1]},
    {"metric": [1, np.nan, 1]},
    {"metric": np.full((3, 3), 2) - np.eye(3)},
    {"metric": np.tril(np.ones((3, 3)))},
]


@pytest.mark.parametrize("given", BAD_OPTIONS, ids=lambda given: " ".join(str(given).split()))
def test_a_bad_option_is_named(small_model, given):
    with pytest.raises((ValueError, TypeError), match=next(iter(given))):
        DirectionalMetropolis(model=small_model, **given)


def test_bad_vars_are_named(small_model):
    with pm.Model():
        count, x = pm.Poisson("count", 3), pm.Normal("x")
        refused = {
            "count in `vars` is discrete": [x, count],
            "twice": [x, x],
            "no continuous": [],
            "seen in `vars` is not a free": [pm.Normal("seen", x, observed=1.0)],
            "'x' in `vars` is not a free": ["x"],
            "s in `vars` is not a free": [small_model["s"]],
        }
        for message, variables in refused.items():
            with pytest.raises(ValueError, match=message):
                DirectionalMetropolis(variables)


def test_a_missing_or_wrong_model_is_named():
    with pytest.raises(TypeError, match="with model"):
        DirectionalMetropolis()
    with pytest.raises(TypeError, match="`model` must be"):
        DirectionalMetropolis(model="model")


def test_a_large_dense_metric_is_refused_with_the_alternative():
    with pm.Model():
        pm.Normal("x", shape=2001)
        with pytest.raises(ValueError, match=r"at most 2000.*low_rank"):
            DirectionalMetropolis(metric="dense")


def test_an_idle_target_accept_is_pointed_out(small_model):
    with pytest.warns(UserWarning, match="`target_accept` has no effect"):
        DirectionalMetropolis(model=small_model, scale=1, target_accept=0.9)


def test_importing_changes_nothing_about_the_steps_that_pymc_picks():
    program = (
        "import sys, pymc as pm; before = list(pm.step_methods.STEP_METHODS); import pymc_dmh;"
        "assert list(pm.step_methods.STEP_METHODS) == before;"
        "assert not {'bambi', 'distributed'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
