import matplotlib
import numpy as np
import pymc as pm
import pytest
from hypothesis import settings

matplotlib.use("Agg")
pytest.register_assert_rewrite("tests.support")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def small_model():
    """x[0] ~ N(1, 0.5), x[1] ~ N(-2, 3) and s ~ Gamma(3, 2), independently."""
    with pm.Model() as model:
        pm.Normal("x", np.array([1.0, -2.0]), np.array([0.5, 3.0]))
        pm.Gamma("s", 3, 2)
    return model


@pytest.fixture(scope="session")
def mixture_model():
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.3)
        pm.Normal("x", 2 * z, 1)
    return model
