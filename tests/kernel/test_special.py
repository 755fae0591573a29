"""The functions that are written as plain arithmetic, against NumPy and SciPy over their range."""

import numpy as np
import pytest
from numba.core import cgutils
from scipy import special

from pymc_dmh.kernel.addresses import DENSITY_ARGUMENTS, call_pointer
from pymc_dmh.kernel.assembly import WIDEST, Assembly
from pymc_dmh.kernel.lanes import INTEGER, REAL
from pymc_dmh.model.tape import operations as ops
from pymc_dmh.model.tape.draft import Draft
from pymc_dmh.model.tape.encoding import encoded
from pymc_dmh.model.tape.fusing import Registers, steps_of
from pymc_dmh.model.tape.names import numbers

pytestmark = pytest.mark.any_pymc

_rng = np.random.default_rng(0)
_EDGES = [
    0.0,
    5e-324,
    1e-308,
    0.5,
    1.0,
    2.0,
    8.0,
    709.7,
    710.0,
    745.0,
    746.0,
    1e308,
    np.inf,
    np.nan,
]
_SIZES = [
    10 ** _rng.uniform(-320, 308, 20_000),
    *(_rng.uniform(0, k, 20_000) for k in (2, 30, 760)),
]
_SIZES = np.concatenate([*_SIZES, np.resize(_EDGES, 32)])
X = np.concatenate([_SIZES, -_SIZES])


def in_a_loop(operation, x, *others):
    draft = Draft(1)
    result = draft.apply(operation, draft.x, *map(numbers, others))
    code = Assembly(DENSITY_ARGUMENTS, WIDEST)
    (given, _, out), registers = code.arguments, Registers(code, encoded)
    with cgutils.for_range_slice(code.builder, INTEGER(0), given.nitems, INTEGER(WIDEST)) as (k, _):
        registers[draft.x.item()] = code.load(given.data, k)
        registers.write_those_ready(steps_of(draft, [result]))
        code.store(registers[result.item()], out.data, k)
    compiled = code.compiled(REAL(0.0))
    call_pointer(compiled.address, np.zeros(1, np.int64), x, found := np.empty(x.size))
    return found


# The relative error, and the absolute one. A rounded x² or log Γ is worth many roundings in exp.
LIMITS = {
    ops.EXP: (6e-16, 1e-323),
    ops.LOG: (6e-16, 0),
    ops.LOG1P: (6e-16, 1e-323),
    ops.EXPM1: (2e-15, 0),
    ops.trigonometric("tanh"): (2e-15, 0),
    ops.ERF: (2e-15, 1e-323),
    ops.ERFC: (2e-13, 1e-307),
    ops.LOG_GAMMA: (2e-15, 2e-14),
    ops.special_function("erfcx", 0): (2e-13, 1e-307),
    ops.special_function("psi", 0): (2e-15, 2e-15),
    ops.special_function("gamma", 0): (1e-12, 0),
    ops.trigonometric("cos"): (1e-15, 0),
}


@pytest.mark.parametrize("operation", LIMITS, ids=lambda operation: operation.name)
def test_it_is_good_to_rounding(operation):
    x = X
    if operation is ops.LOG_GAMMA:
        # Here the C library's, which the tape calls, is right and SciPy's overflows.
        x = np.where(np.isneginf(X) | (np.abs(X) < 1e-307), 0.0, X)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(
            in_a_loop(operation, x), operation.in_numpy(x), *LIMITS[operation]
        )


def test_the_tail_of_erfc_is_as_good_as_its_bulk():
    x = np.abs(X)
    np.testing.assert_allclose(
        in_a_loop(ops.special_function("erfcx", 0), x), special.erfcx(x), 3e-15, 1e-307
    )


@pytest.mark.parametrize("exponent", [-np.inf, -3.0, -0.3, 0.0, 1.7, 40.0, np.nan])
def test_powers(exponent):
    x = X + 0.0
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(in_a_loop(ops.POWER, x, exponent), x**exponent, 3e-13, 1e-307)
