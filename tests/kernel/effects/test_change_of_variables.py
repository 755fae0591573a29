"""The change of variables is exact, whatever has been learned."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import clone_replace
from scipy import stats

from pymc_dmh import DirectionalMetropolis
from pymc_dmh.adaptation.effects import elimination
from pymc_dmh.adaptation.effects.quadratic_fit import fit_quadratic
from pymc_dmh.kernel.effects import cholesky
from pymc_dmh.kernel.effects.pattern import pattern_of
from pymc_dmh.kernel.metric import diagonal_metric
from pymc_dmh.kernel.proposal import Kernel
from pymc_dmh.model.effects.covariance import Covariance
from tests.support.coordinates import arbitrary_fit, assert_exact_map
from tests.support.montecarlo import assert_follows, assert_standard_normal
from tests.support.multilevel import eight_schools, every_kind


def new_chain(model, **options):
    step = DirectionalMetropolis(model=model, rng=0, **options)
    return step, step._sampler.new_chain()


@pytest.mark.any_pymc
def test_logp_and_gradient_equal_autodiff_of_the_formula():
    model = eight_schools(centred=True)
    _, chain = new_chain(model)
    rng = np.random.default_rng(0)
    chain.density.fit = arbitrary_fit(chain.density, rng)
    quadratic, (skew,) = chain.density.fit
    order = quadratic.latents
    lower = np.zeros((9, 9))
    lower[quadratic.rows, quadratic.columns] = quadratic.curvature

    # The vector is mu, log tau and theta.
    y = pt.dvector("y", shape=(10,))
    t = (y[1] - skew.knots[0]) / skew.widths[0]
    log_tau = y[1] + skew.widths[0] * skew.skews[0] * (pt.sqrt(1 + t**2) - 1)
    prior = (order > 0) * pt.exp(-2 * log_tau)
    root = pt.linalg.cholesky(lower + np.tril(lower, -1).T + pt.diag(prior))
    shift = pt.linalg.solve(root, quadratic.slope - prior * quadratic.centre)
    u = (quadratic.centre + pt.linalg.solve(root.T, shift + y[order]))[np.argsort(order)]
    x = pt.concatenate([u[:1], log_tau[None], u[0] + u[1:]])
    values = dict(zip(model.value_vars, (x[0], x[1], x[2:]), strict=True))
    logp = clone_replace(model.logp(), values, rebuild_strict=False)
    jacobian = pt.stack([pytensor.grad(x[k], y) for k in range(10)])
    formula = pytensor.function(
        [y], [x, logp, jacobian, pytensor.grad(logp, y)], mode="FAST_COMPILE"
    )

    def log_determinant(at):
        return np.linalg.slogdet(formula(at)[2])[1]

    at = rng.normal(size=10)
    point, (position, pymcs, _, slopes) = chain.walker.evaluate(at), formula(at)
    np.testing.assert_allclose(chain.effects.reported(point).x, position)
    assert chain.effects.reported(point).logp == pytest.approx(pymcs)
    assert point.logp == pytest.approx(pymcs + log_determinant(at))
    # Only log tau changes the determinant.
    step = 1e-5 * np.eye(10)[1]
    slopes[1] += (log_determinant(at + step) - log_determinant(at - step)) / 2e-5
    np.testing.assert_allclose(point.gradient, slopes, rtol=1e-7)


@pytest.fixture(scope="module")
def rich():
    model, forms = every_kind()
    return model, forms, DirectionalMetropolis(model=model, rng=0)


def test_every_kind_of_block_is_found(rich):
    _, forms, step = rich
    assert dict(step._sampler.target.blocks.keys()) == forms
    assert not step._sampler.target.findings.missed


@pytest.mark.parametrize("schur_size", [0, 5])
def test_every_kind_of_block_has_the_right_jacobian_gradient_and_inverse(rich, schur_size):
    assert_exact_map(rich[2], lambda density, rng: arbitrary_fit(density, rng, schur_size))


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.any_pymc
def test_exact_draws_stay_exact_under_an_arbitrary_fit(centred):
    with pm.Model() as model:
        mean, scale = pm.Normal("mean"), pm.math.exp(pm.Normal("v") / 2)
        if centred:
            pm.Normal("e", mean, scale, shape=3)
        else:
            pm.Potential(
                "use", pm.Data("zero", 0.0) * (mean + scale * pm.Normal("e", shape=3)).sum()
            )
    _, chain = new_chain(model)
    rng, ends = np.random.default_rng(2), []
    chain.density.fit = arbitrary_fit(chain.density, rng)
    starts = rng.normal(size=(2500, 5))
    for x in starts.copy():
        if centred:
            x[2:] = x[0] + np.exp(x[1] / 2) * x[2:]
        chain.start(x)
        chain.walker.move(Kernel(0.6, 0.2, 1.2, persistence=0.5), diagonal_metric(np.ones(5)), 20)
        x = chain.x
        ends.append([*x[:2], *((x[2:] - x[0]) / np.exp(x[1] / 2) if centred else x[2:])])
    assert np.mean(np.abs(ends - starts) > 0.1) > 0.7
    assert_standard_normal(np.array(ends))


@pytest.mark.parametrize("fixes_schur", [False, True])
@pytest.mark.any_pymc
def test_the_fit_makes_a_linear_model_standard_normal_in_few_evaluations(fixes_schur, monkeypatch):
    """Varying intercepts and slopes in 200 groups, within 70 regions."""
    rng = np.random.default_rng(3)
    group, x = rng.integers(200, size=900), rng.normal(size=900)
    with pm.Model() as model:
        s = pm.HalfNormal("s", shape=3)
        region = pm.Normal("region", pm.Normal("mean", 0, 100), s[0], shape=70)
        a = pm.Normal("a", region[rng.integers(70, size=200)], s[1])
        b = pm.Normal("b", 0, 100) + s[2] * pm.Normal("z", shape=200)
        pm.Normal(
            "y", a[group] + b[group] * x, pm.HalfNormal("noise"), observed=rng.normal(size=900)
        )
    _, chain = new_chain(model)
    density, walker = chain.effects, chain.walker
    if fixes_schur:
        monkeypatch.setattr(elimination, "_LATENT_WORK", 50)
        monkeypatch.setattr(elimination, "_FREE_WORK", 0)
    position = rng.normal(0, 0.5, density.size)
    with np.errstate(all="ignore"):
        density.fit = fit_quadratic(walker, density, position[None], 0.0)
    assert walker.calls < 20
    assert density.fit.schur_size == 2 * fixes_schur
    y, latents = rng.normal(size=density.size), density.fit.latents
    # Unless the small batches are schur_size, that is so at other scales too.
    y[density.scales] = position[density.scales] + (0 if fixes_schur else 1)
    np.testing.assert_allclose(walker.evaluate(y).gradient[latents], -y[latents], atol=0.02)


def test_a_scale_that_underflows_leaves_the_density_finite():
    with pm.Model() as model:
        weights = pm.Normal("z", shape=3) * pm.math.exp(-pm.HalfNormal("s") * np.array([0, 1, 1e4]))
        pm.Normal("y", weights, 1, observed=[1.0, 1, 1])
    _, chain = new_chain(model)
    assert chain.start(np.zeros(4))
    assert_follows([chain.draw(tune=False, most=2000).x[:, 2]], stats.norm())


def test_the_coordinates_of_a_covariance_have_the_right_jacobian_and_inverse():
    value, free = pt.dvector(shape=(6,)), pt.dvector(shape=(6,))
    covariance, at = Covariance(value, (6,)), np.random.default_rng(0).normal(size=6)
    packed = covariance.value_from(free)
    jacobian = pt.stack([pytensor.grad(packed[k], free) for k in range(6)])
    outputs = [packed, jacobian, covariance.log_jacobian(free)]
    found, matrix, log_jacobian = pytensor.function([free], outputs, mode="FAST_COMPILE")(at)
    assert log_jacobian == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(covariance.deviation().eval({value: found}, mode="FAST_COMPILE"), at)


@pytest.mark.any_pymc
@pytest.mark.parametrize(("sparse", "full"), [(5, 3), (40, 30), (0, 50)])
def test_the_factor_and_its_derivative_with_and_without_a_dense_end(sparse, full):
    root = np.random.default_rng(0).normal(size=(sparse + full,) * 2)
    matrix = root @ root.T + np.eye(len(root))
    matrix[:sparse, :sparse] = 100 * np.diag(matrix.diagonal()[:sparse])
    pattern = pattern_of(len(root), *np.tril(matrix).nonzero())
    assert (pattern.dense.size > 1) == (full > 3)
    places = pattern.rows, pattern.columns
    values, slopes = matrix[places], np.zeros(pattern.rows.size)
    assert cholesky.factor(pattern, values) == pytest.approx(-np.linalg.slogdet(matrix)[1] / 2)
    cholesky.pull_back(pattern, values, slopes)
    expected = -np.linalg.inv(matrix)[places] * np.where(np.equal(*places), 0.5, 1)
    np.testing.assert_allclose(slopes, expected, atol=1e-14)
