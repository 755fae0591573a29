import pytest

from pymc_dmh.base.blas import single_blas_thread


@pytest.fixture(autouse=True, scope="module")
def _as_inside_a_step():
    with single_blas_thread:
        yield
