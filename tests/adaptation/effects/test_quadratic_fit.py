"""The fitted change of variables, on models whose conditional posterior is known."""

import tracemalloc

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc import dims
from scipy import sparse

from pymc_dmh import DirectionalMetropolis
from pymc_dmh.adaptation.effects import quadratic_fit
from pymc_dmh.kernel.effects import budget
from tests.support import smooths
from tests.support.smooths import GROUP, KINSHIP, ROWS, SPELLINGS, X, Y, regression
from tests.support.targets import assert_same_as_pymc, blocks_of


def fitted(step, position=None):
    chain = step._sampler.new_chain()
    density, rng = chain.effects, np.random.default_rng(0)
    position = rng.normal(0, 0.3, density.size) if position is None else position
    with np.errstate(all="ignore"):
        quadratic = quadratic_fit.fit_quadratic(chain.walker, density, position[None], 0.0)
    density.fit = quadratic
    return chain


def assert_standardises(chain, tolerance=1e-4):
    """At other scales than it was fitted at."""
    density = chain.effects
    y, latents = (
        np.random.default_rng(1).normal(0, 0.5, density.size),
        density.fit.latents,
    )
    assert np.isin(density.effects.order, latents).all()
    point = chain.walker.evaluate(y)
    np.testing.assert_allclose(point.gradient[latents], -y[latents], atol=tolerance)
    np.testing.assert_allclose(density.coordinates_of(density.as_given(point)[0]), y, atol=1e-6)
    shift = 1e-6 * np.random.default_rng(2).normal(size=y.size)
    up, down = (chain.walker.evaluate(y + s).logp for s in (shift, -shift))
    assert up - down == pytest.approx(2 * point.gradient @ shift, rel=1e-4)


@pytest.fixture
def only_the_design(monkeypatch):
    monkeypatch.delattr(quadratic_fit, "from_differences")


@pytest.mark.usefixtures("only_the_design")
@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_is_found_and_made_standard_normal(name):
    mean, forms = SPELLINGS[name]
    step = DirectionalMetropolis(model=regression(mean))
    assert list(blocks_of(step).values()) == forms
    assert_same_as_pymc(step, precision=1e-7)
    assert_standardises(fitted(step))


@pytest.mark.usefixtures("only_the_design")
@pytest.mark.parametrize("name", ["HSGP", "walk and groups", "varying coefficients"])
def test_so_it_is_under_a_likelihood_that_is_not_ours(name):
    step = DirectionalMetropolis(model=regression(SPELLINGS[name][0]), gradient="autodiff")
    assert_standardises(fitted(step))


@pytest.mark.usefixtures("only_the_design")
def test_the_predictors_of_one_row_are_weighted_jointly():
    with pm.Model():
        effects = pm.Normal("u", 0, smooths.scale(), shape=(12, 3))
        pm.Categorical("y", logit_p=effects[GROUP], observed=np.arange(ROWS) % 3)
        chain = fitted(DirectionalMetropolis(), np.zeros(37))
    quadratic = chain.effects.fit
    places = quadratic.latents[quadratic.rows], quadratic.latents[quadratic.columns]
    lower = sparse.coo_array((quadratic.curvature, places)).toarray()[1:, 1:]
    hessian = lower + lower.T - np.diag(lower.diagonal())
    # A group's weights may be discounted as a whole.
    expected = np.kron(np.diag(hessian.diagonal()[::3]), 1.5 * np.eye(3) - 0.5)
    assert hessian.diagonal().max() > 1
    np.testing.assert_allclose(hessian, expected, atol=1e-4)


def test_rows_that_are_not_independent_take_differences():
    with pm.Model():
        mean = pm.Normal("u", 0, smooths.scale(), shape=12)[GROUP] + pm.Normal("b") * X
        pm.MvNormal("y", mean, chol=KINSHIP, observed=Y)
        assert_standardises(fitted(DirectionalMetropolis()), tolerance=1e-3)


def test_many_effects_that_such_rows_tie_together_stay_non_centred():
    with pm.Model():
        pm.MvNormal("y", smooths.z(ROWS) * smooths.scale(), chol=KINSHIP, observed=Y)
        assert not fitted(DirectionalMetropolis()).effects.fit.curvature.any()


def test_only_a_group_with_no_successes_is_discounted():
    group = np.arange(120) % 4
    with pm.Model():
        effects = pm.Normal("u", 0, smooths.scale(), shape=4)
        pm.Bernoulli("y", logit_p=effects[group], observed=(np.arange(120) % 8 < 4) & (group > 0))
        chain = fitted(DirectionalMetropolis(), np.array([0.0, -4, 0, 0, 0]))
    quadratic = chain.effects.fit
    diagonal = np.bincount(quadratic.latents[quadratic.rows], quadratic.curvature, 5)
    np.testing.assert_allclose(diagonal[1:], [0, 7.5, 7.5, 7.5], atol=1e-3)


@pytest.mark.any_pymc
@pytest.mark.parametrize("centred", [True, False])
def test_the_factor_of_a_series_grows_linearly(centred):
    length = 20_000
    with pm.Model():
        tau = smooths.scale()
        if centred:
            walk = pm.GaussianRandomWalk("w", sigma=tau, init_dist=smooths.START, shape=length)
        else:
            walk = pm.Normal("first") + (tau * smooths.z(length)).cumsum()
        pm.Normal("y", walk, 1, observed=np.sin(np.arange(length)))
        chain = fitted(DirectionalMetropolis())
    assert chain.effects.pattern.rows.size < 4 * length
    assert_standardises(chain, tolerance=1e-3)


@pytest.mark.usefixtures("only_the_design")
@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("of_scale", [("kind",), ("kind", "group")])
def test_named_dimensions_may_be_in_another_order_than_the_scales(centred, of_scale):
    with pm.Model(coords={"group": range(30), "kind": range(3)}):
        scale, own = dims.HalfNormal("s", dims=of_scale), ("group", "kind")
        u = dims.Normal("u", 0, scale, dims=own) if centred else scale * dims.Normal("u", dims=own)
        dims.Normal("y", u, 1, observed=dims.as_xtensor(Y.reshape(30, 3), dims=own), dims=own)
        step = DirectionalMetropolis()
    assert blocks_of(step) == {"u": "centred" if centred else "non-centred"}
    assert_standardises(fitted(step))


def indexed_basis(rows):
    rng = np.random.default_rng(0)
    curve = rng.normal(size=(100, 50)) @ (smooths.scale() * smooths.z(50))
    mean = curve[rng.integers(100, size=rows)] + rng.normal(size=rows)
    # Each row has a weight and an offset of its own, so that no rows merge.
    pm.Potential("y", -(rng.uniform(0.5, 1, rows) * (mean - 1) ** 2).sum() / 1000)


@pytest.mark.usefixtures("only_the_design")
def test_a_basis_that_many_rows_share_is_not_repeated_for_each():
    with pm.Model():
        indexed_basis(50_000)
        step = DirectionalMetropolis()
    fitted(step)
    tracemalloc.start()
    chain = fitted(step)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # The rows of the basis alone would take this much.
    assert peak < 50_000 * 50 * 12
    assert_standardises(chain)


@pytest.mark.usefixtures("only_the_design")
@pytest.mark.parametrize("axes", [1, 2])
def test_totals_that_sum_to_zero_do_not_tie_their_terms_together(axes):
    with pm.Model():
        u = pm.ZeroSumNormal("u", smooths.scale(), shape=(12, 200), n_zerosum_axes=axes)
        pm.Normal("y", u, 1, observed=np.ones((12, 200)))
        quadratic = fitted(DirectionalMetropolis()).effects.fit
    assert quadratic.curvature.size < 12 * 2400
    np.testing.assert_allclose(quadratic.curvature[quadratic.rows == quadratic.columns], 1, 0.1)


def test_over_the_budget_the_curvature_comes_from_differences(monkeypatch):
    step = DirectionalMetropolis(model=regression(SPELLINGS["HSGP"][0]))
    monkeypatch.setattr(budget, "MAX_ENTRIES", ROWS)
    assert_standardises(fitted(step), tolerance=1e-3)
    monkeypatch.delattr(quadratic_fit, "from_differences")
    with pytest.raises(NameError):
        fitted(step)


def test_a_likelihood_that_the_tape_lacks_takes_differences():
    with pm.Model():
        mean = pm.Normal("u", 0, smooths.scale(), shape=12)[GROUP]
        pm.Potential("y", -(pt.sort(mean - Y) ** 2).sum())
        step = DirectionalMetropolis(compile_kwargs={"mode": "FAST_COMPILE"})
    assert_standardises(fitted(step), tolerance=1e-3)
