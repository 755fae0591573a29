import pymc as pm
import pytest

from pymc_dmh import DirectionalMetropolis
from tests.support.running import sample


@pytest.fixture(scope="session")
def fits():
    """Names that Matplotlib would fail to read as mathematics."""
    with pm.Model(coords={"shop": ["$a^$", "b"]}):
        pm.Normal("cost_$^$", dims="shop")
        settings = {"draws": 400, "tune": 200, "discard_tuned_samples": False}
        return {
            "DMH $^$": sample(DirectionalMetropolis(), **settings),
            "Metropolis": sample(pm.Metropolis(), **settings),
        }
