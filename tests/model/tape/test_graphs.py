"""The tape gives PyTensor's values and gradients for each kind of Op, and for random graphs."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from pytensor.tensor.signal import convolve1d
from scipy import sparse

from pymc_dmh.model.tape.rules.scalars import SCALARS
from tests.support.running import PYMC_6
from tests.support.tapes import GRAPHS, Pair, scalar_op_named

pytestmark = pytest.mark.filterwarnings("ignore")

_rng = np.random.default_rng(0)
TALL, INDEX = _rng.normal(size=(50, 5)), _rng.integers(-5, 5, 50)
DUMMIES = _rng.integers(2, size=(200, 5)).astype(float)
SPARSE = sparse.csr_matrix(TALL * (TALL > 0.5))
ON_DATA = (pt.reciprocal, pt.sqrt, pt.softplus, lambda x: pt.log1mexp(-x / 2.0), pt.gammaln)
BYTES = pytensor.shared(np.arange(1, 6, dtype="int8"))
la = pt.linalg


def spd(m):
    return m @ m.mT + np.eye(5)


def scan(*args, **kwargs):
    return pytensor.scan(*args, **kwargs, return_updates=False)


def two_lags(v):
    states = [{"initial": v[:2], "taps": [-2, -1]}, None]
    return scan(lambda a, b, w: (a / 2 + b * w, b**2), None, states, [v[2]], n_steps=6)


def stack(m):
    return m * np.arange(1.0, 4)[:, None, None] + np.eye(5)


# Of a vector of 5, a matrix of 5 × 5, and 7 integers from 0 to 4 that another step moves.
OPS = {
    "slices": lambda v, m, k: pt.concatenate([m[1:, ::-2].ravel(), m.T[2], v[:0], pt.diag(m, 1)]),
    "indices": lambda v, m, k: (
        m[INDEX, INDEX[::-1]] * v[INDEX] + m[:, INDEX][TALL[:5, 0] > 0].sum(0)
    ),
    "setting": lambda v, m, k: m[1:3, [0, 4]].set(v[:2])[[0, 0, 2]].inc(v)[4].inc(v**2),
    "repeating": lambda v, m, k: pt.tile(v, 3) * pt.repeat(v, [1, 2, 3, 4, 5]) + pt.roll(v, 2)[0],
    "padding": lambda v, m, k: (
        pt.pad(m, 1)[1:] * pt.diag(v).sum() + pt.fill_diagonal(m, v[0]).sum()
    ),
    "splitting": lambda v, m, k: pt.outer(*pt.split(v, [2, 3], n_splits=2)),
    "extremes": lambda v, m, k: m.max(0) * m.min(1) + (TALL * v).max() + v[pt.argmax(m, 0)],
    "products": lambda v, m, k: m.prod(0) + pt.prod(m * (TALL[:5] > -1), 1) + pt.cumprod(v),
    "truths": lambda v, m, k: v * pt.all(m > -1, 0) + v * pt.any(m > 1) + pt.all(TALL * v < 9) * v,
    "running sums": lambda v, m, k: (TALL * v).cumsum(0).cumsum(1) + m.cumsum()[-1],
    "softmax": lambda v, m, k: pt.special.softmax(m, 0) + pt.special.log_softmax(m, 1),
    "logsumexp": lambda v, m, k: pt.logsumexp(900 * m, 0) / 900 + pt.logaddexp(v, m[0]),
    "interpolation": lambda v, m, k: pt.interp(v, np.linspace(-3, 3, 50), TALL[:, 0]),
    "free knots": lambda v, m, k: pt.searchsorted(pt.exp(v).cumsum(), m[0] + 2, "right") * v,
    "tall": lambda v, m, k: TALL @ v + (TALL @ m)[:, 0] + (m @ TALL.T)[1] + v @ TALL.T,
    "dummies": lambda v, m, k: pt.exp(DUMMIES @ v) + pt.sin(DUMMIES @ m).sum(1),
    "squares": lambda v, m, k: m @ m.T @ v + v @ m + v @ v + m[:, :2] @ m[:2, 0],
    "stacks": lambda v, m, k: stack(m) @ stack(m.T) + m @ stack(m) + stack(m) @ m,
    "einsum": lambda v, m, k: pt.einsum("ij,nj,i->ni", m, TALL, v) + la.kron(m, m[:2, :1]).sum(),
    "sparse": lambda v, m, k: pytensor.sparse.structured_dot(SPARSE, m),
    "sparse data": lambda v, m, k: pytensor.sparse.structured_dot(
        m, pytensor.sparse.shared(SPARSE.T)
    ),
    "convolution": lambda v, m, k: convolve1d(m, v[:3])[:, :3] + convolve1d(m, v[:3], "valid"),
    "cholesky": lambda v, m, k: la.cholesky(spd(m)) + la.cholesky(spd(stack(m)), lower=False),
    "triangles": lambda v, m, k: (
        la.solve_triangular(m + 4 * np.eye(5), TALL.T * v[0], lower=True)
        + la.solve_triangular(m, v, unit_diagonal=True)[:, None]
    ),
    "stacked solves": lambda v, m, k: (
        la.solve_triangular(spd(stack(m)), v, b_ndim=1)
        + la.cho_solve((la.cholesky(spd(m)), True), m[:3], b_ndim=1)
    ),
    "solves": lambda v, m, k: sum(la.solve(spd(m), v, assume_a=a) for a in ("gen", "sym", "pos")),
    "inverse": lambda v, m, k: la.inv(stack(m)) * la.det(m) + la.slogdet(stack(m))[1].sum(),
    "determinants": lambda v, m, k: (
        pm.math.logdet(spd(m)) + pt.log(la.det(spd(m)) / la.det(spd(m.T + v))) + la.det(stack(m))
    ),
    "eigenvalues": lambda v, m, k: la.eigh(spd(m))[0] * la.eigh(spd(m))[1],
    "a scan": lambda v, m, k: scan(lambda row, x, w: pt.tanh(x * w + row), m, v, v[0]),
    "two lags": lambda v, m, k: pt.stack(two_lags(v)),
    "ifelse": lambda v, m, k: pytensor.ifelse(v[0] > 0, m[0], v**2),
    "a varying index": lambda v, m, k: (
        v[k] * m[k, k - 5] + m[:, k][1] + m[k[0]].sum() + m[[0] * 7, k]
    ),
    "a varying place": lambda v, m, k: m[k[0]].set(v)[k].inc(v)[:, k[1]].inc(v) * v[k].set(2.0),
    "integers": lambda v, m, k: v[0] * (k // 2 + -k % 3 + k**2 + (k * 30).astype("int8")),
    "functions of data": lambda v, m, k: v * sum(f(BYTES) for f in ON_DATA),
    "a switch on data": lambda v, m, k: pt.switch(TALL > 0, pt.log(TALL * v**2), pt.erfc(v * TALL)),
    "an unused branch": lambda v, m, k: pt.switch(m > 0, m * pt.sqrt(m), m),
    "powers": lambda v, m, k: sum(v**p for p in (0, 1, 2, 3, -2, 9.0)) + (1 + v**2) ** -0.5 + 2**v,
}
# Each is given values between 0 and 1.
FUNCTIONS = {
    "ArcCosh": lambda x: pt.arccosh(1 + x),
    "Log1mexp": lambda x: pt.log1mexp(-2 * x),
    "NdtriExp": lambda x: pt.math.ndtri_exp(-x),
    "Hyp2F1": lambda x: pt.hyp2f1(x[0], x[1], 2 + x[2], x[:3] / 2),
}


def pair_of(function, seed=0):
    rng = np.random.default_rng(seed)
    with pm.Model() as model:
        v, m = pm.Flat("v", shape=5), pm.Flat("m", shape=(5, 5))
        result = function(v, m, pm.DiscreteUniform("k", 0, 4, shape=7))
        # Unequal weights, so that entries in the wrong places show.
        pm.Potential("p", (pt.cos(pt.arange(result.size) + 0.5) * result.ravel()).sum())
    return Pair(model), rng


def assert_agree_at_random(pair, rng, scale=1.0, count=4):
    logps = []
    for _ in range(count):
        pair.inputs.others["k"].set_value(rng.integers(5, size=7))
        assert pair.tape.bind(data_changed=False)
        logps.append(pair.assert_agree(scale * rng.normal(size=30)))
    return logps


@pytest.mark.parametrize("name", OPS)
def test_each_kind_of_op(name):
    pair, rng = pair_of(OPS[name])
    assert np.isfinite(assert_agree_at_random(pair, rng)).all()
    # PyTensor's own slopes are NaN where an unused branch is, and in version 2 where exp overflows.
    has_nan = name in ("a switch on data", "an unused branch", *["logsumexp"] * (not PYMC_6))
    assert pair.slopes_compared == 4 * 30 or has_nan


@pytest.mark.parametrize("name", SCALARS)
def test_each_function_of_entries(name):
    op = scalar_op_named(name)

    def applied(x):
        count = op.nin if op.nin > 0 else 3
        return pt.elemwise.Elemwise(op)(*(pt.roll(x, k) for k in range(count)))

    function = FUNCTIONS.get(name, applied)
    if name in ("Psi", "Iv", "Ive", "Jv", "Kve", "GammaIncInv", "GammaIncCInv", "BetaIncInv"):
        # Their slopes are functions that SciPy does not export, or that PyTensor lacks.
        pair, rng = pair_of(lambda v, m, k: v[0] * function((k + 0.5) / 5))
    else:
        pair, rng = pair_of(lambda v, m, k: function(pt.sigmoid(m.ravel()[:8])))
    assert np.isfinite(assert_agree_at_random(pair, rng, count=2)).all()


@pytest.mark.parametrize("function", [pt.exp, pt.log, pt.log1p, pt.softplus, pt.sigmoid, pt.sqrt])
def test_vector_code_is_right_to_the_ends_of_the_range(function):
    with pm.Model() as model:
        pm.Potential("p", function(pm.Flat("x", shape=20)).min())
    pair = Pair(model)
    sizes = (0, 5e-324, 1e-308, 1e-17, 0.5, 1, 37, 708.5, 709.7, 744, 746, 1e308, np.inf, np.nan)
    for x in (np.full(20, sign * size) for size in sizes for sign in (1.0, -1.0)):
        with np.errstate(all="ignore"):
            np.testing.assert_allclose(pair.ours(x)[0], pair.theirs(x)[0], 1e-14, 1e-307)


def random_graph(rng, v, m, k, is_finite=False):
    """Each step takes tensors of one pool, with 40 rows where it can, so that some merge."""
    index, groups = rng.integers(5, size=(2, 40))
    data = [rng.normal(size=40), rng.integers(3, size=40) * 1.0, rng.random(40) < 0.4]
    rows = [v[index], m[index, groups], v[0] * data[0], pt.repeat(m[0], 8), pt.tile(v[k], 6)[:40]]

    def any_row():
        return rows[int(len(rows) * rng.random() ** 0.4)]

    def anything():
        return [any_row(), any_row(), data[rng.integers(3)], v[rng.integers(5)]][rng.integers(4)]

    unary = [pt.exp, pt.log, pt.sqrt, pt.sigmoid, pt.softplus, pt.tanh, pt.abs, pt.erf, pt.square]
    if is_finite:
        unary[:3] = [lambda a, f=f: f(1 + pt.tanh(a) / 2) for f in unary[:3]]
    steps = [
        lambda a: unary[rng.integers(len(unary))](a),
        lambda a: [pt.add, pt.sub, pt.mul, pt.maximum][rng.integers(4)](a, anything()),
        lambda a: a * anything() + anything(),
        lambda a: anything() / (1 + a**2),
        lambda a: pt.switch(data[2], a, anything()),
        lambda a: pt.switch(any_row() > 0.3, a, anything()),
        lambda a: a[rng.integers(40, size=40)],
        lambda a: a[rng.permutation(40)],
        lambda a: a.reshape((8, 5)).T.ravel(),
        lambda a: pt.concatenate([a[:13], np.arange(7.0) % 2, any_row()[20:]]),
        lambda a: a[rng.integers(40, size=25)].inc(any_row()[:25]),
        lambda a: a[3:30:2].set(0.0),
        lambda a: pt.zeros(5)[groups].inc(a)[index] / 8,
        lambda a: a - a.mean(),
        lambda a: (a.reshape((8, 5)) @ m).ravel() / 2,
        lambda a: (a[:, None] * v[:3]).sum(1),
        lambda a: a.cumsum() / 6,
    ]
    for _ in range(12):
        rows.append(steps[rng.integers(len(steps))](any_row()))
    return rows[-1] + rows[-2] * any_row()


@pytest.mark.parametrize("seed", range(GRAPHS))
def test_a_random_graph(seed):
    rng = np.random.default_rng(seed)
    pair, _ = pair_of(lambda *inputs: random_graph(rng, *inputs))
    assert_agree_at_random(pair, rng)
    # With their arguments made positive, logarithms and roots leave a gradient to compare.
    safe = np.random.default_rng(seed)
    pair, _ = pair_of(lambda *inputs: random_graph(safe, *inputs, is_finite=True))
    assert np.isfinite(assert_agree_at_random(pair, rng, scale=0.3)).all()
    assert pair.slopes_compared == 4 * 30
