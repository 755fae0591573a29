import contextlib
import gc
import logging

import matplotlib
import numpy as np
import pymc as pm
import pytensor
import pytest
from hypothesis import settings

from pymc_dmh.base.process import single_blas_thread

matplotlib.use("Agg")
# Each variable of a graph would otherwise note the stack that made it.
pytensor.config.traceback__limit = 0
pytest.register_assert_rewrite("tests.support")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Graphs and compilers make so many objects that collecting them is slow."""
    gc.freeze()
    gc.set_threshold(100_000)


@pytest.fixture(autouse=True, scope="module")
def _as_inside_a_step(request):
    """The layers below the step are tested without it, and it is what holds BLAS to one thread."""
    is_below = request.module.__name__.split(".")[1] in ("kernel", "adaptation", "chain")
    with single_blas_thread if is_below else contextlib.nullcontext():
        yield


@pytest.fixture(autouse=True)
def _pytensors_flags_are_kept():
    """PyTensor sets these while it compiles. One that is left set would slow all later work."""
    before = {name: getattr(pytensor.config, name) for name in ("mode", "cxx")}
    yield
    after = {name: getattr(pytensor.config, name) for name in before}
    for name, value in before.items():
        setattr(pytensor.config, name, value)
    assert after == before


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


class _Fallbacks(logging.Handler):
    def __init__(self):
        super().__init__()
        self.messages = []

    def emit(self, record):
        if "its faster form" in record.getMessage():
            self.messages.append(record.getMessage())


@pytest.fixture(autouse=True)
def fallbacks():
    """No test may pass because the audit saved it. One that plants a fault empties this list."""
    handler, log = _Fallbacks(), logging.getLogger("pymc.dmh")
    log.addHandler(handler)
    yield handler.messages
    log.removeHandler(handler)
    assert not handler.messages
