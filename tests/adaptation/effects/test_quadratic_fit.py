"""The fitted change of variables, on models whose conditional posterior is known."""

import numpy as np
import pymc as pm
import pytest
from scipy import sparse

from pymc_dmh import DirectionalMetropolis
from pymc_dmh.adaptation.effects import quadratic_fit
from pymc_dmh.kernel.effects.density import Fit
from pymc_dmh.kernel.effects.warp import NO_WARPS
from tests.support import smooths
from tests.support.smooths import GROUP, KINSHIP, ROWS, SPELLINGS, X, Y, regression
from tests.support.targets import assert_same_as_pymc, blocks_of


def fitted(step, position=None):
    chain = step._sampler.new_chain()
    density, rng = chain.effects, np.random.default_rng(0)
    position = rng.normal(0, 0.3, density.size) if position is None else position
    with np.errstate(all="ignore"):
        quadratic = quadratic_fit.fit_quadratic(chain.walker, density, position[None], 0.0)
    density.fit = Fit(quadratic, NO_WARPS)
    return chain


def assert_standardises(chain, tolerance=1e-4):
    """At other scales than it was fitted at."""
    density = chain.effects
    y, latents = (
        np.random.default_rng(1).normal(0, 0.5, density.size),
        density.fit.quadratic.latents,
    )
    assert np.isin(density.effects.rows, latents).all()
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
def test_each_spelling_is_found_and_made_standard_normal(name, uncompiled):
    mean, forms = SPELLINGS[name]
    step = DirectionalMetropolis(model=regression(mean), **uncompiled)
    assert list(blocks_of(step).values()) == forms
    assert_same_as_pymc(step, precision=1e-7)
    assert_standardises(fitted(step))


@pytest.mark.usefixtures("only_the_design")
@pytest.mark.parametrize("name", ["HSGP", "walk and groups", "varying coefficients"])
def test_so_it_is_under_a_likelihood_that_is_not_ours(name, uncompiled):
    step = DirectionalMetropolis(
        model=regression(SPELLINGS[name][0]), gradient="autodiff", **uncompiled
    )
    assert_standardises(fitted(step))


@pytest.mark.usefixtures("only_the_design")
def test_the_predictors_of_one_row_are_weighted_jointly(uncompiled):
    with pm.Model():
        effects = pm.Normal("u", 0, smooths.scale(), shape=(12, 3))
        pm.Categorical("y", logit_p=effects[GROUP], observed=np.arange(ROWS) % 3)
        chain = fitted(DirectionalMetropolis(**uncompiled), np.zeros(37))
    quadratic = chain.effects.fit.quadratic
    places = quadratic.latents[quadratic.rows], quadratic.latents[quadratic.columns]
    lower = sparse.coo_array((quadratic.curvature, places)).toarray()[1:, 1:]
    hessian = lower + lower.T - np.diag(lower.diagonal())
    # A group's weights may be discounted as a whole.
    expected = np.kron(np.diag(hessian.diagonal()[::3]), 1.5 * np.eye(3) - 0.5)
    assert hessian.diagonal().max() > 1
    np.testing.assert_allclose(hessian, expected, atol=1e-4)


def test_rows_that_are_not_independent_take_differences(uncompiled):
    with pm.Model():
        mean = pm.Normal("u", 0, smooths.scale(), shape=12)[GROUP] + pm.Normal("b") * X
        pm.MvNormal("y", mean, chol=KINSHIP, observed=Y)
        assert_standardises(fitted(DirectionalMetropolis(**uncompiled)), tolerance=1e-3)


def test_many_effects_that_such_rows_tie_together_stay_non_centred(uncompiled):
    with pm.Model():
        pm.MvNormal("y", smooths.z(ROWS) * smooths.scale(), chol=KINSHIP, observed=Y)
        assert not fitted(DirectionalMetropolis(**uncompiled)).effects.fit.quadratic.curvature.any()


def test_only_a_group_with_no_successes_is_discounted(uncompiled):
    group = np.arange(120) % 4
    with pm.Model():
        effects = pm.Normal("u", 0, smooths.scale(), shape=4)
        pm.Bernoulli("y", logit_p=effects[group], observed=(np.arange(120) % 8 < 4) & (group > 0))
        chain = fitted(DirectionalMetropolis(**uncompiled), np.array([0.0, -4, 0, 0, 0]))
    quadratic = chain.effects.fit.quadratic
    diagonal = np.bincount(quadratic.latents[quadratic.rows], quadratic.curvature, 5)
    np.testing.assert_allclose(diagonal[1:], [0, 7.5, 7.5, 7.5], atol=1e-3)


@pytest.mark.any_pymc
@pytest.mark.parametrize("centred", [True, False])
def test_the_factor_of_a_series_grows_linearly(centred, uncompiled):
    length = 20_000
    with pm.Model():
        tau = smooths.scale()
        if centred:
            walk = pm.GaussianRandomWalk("w", sigma=tau, init_dist=smooths.START, shape=length)
        else:
            walk = pm.Normal("first") + (tau * smooths.z(length)).cumsum()
        pm.Normal("y", walk, 1, observed=np.sin(np.arange(length)))
        chain = fitted(DirectionalMetropolis(**uncompiled))
    assert chain.effects._evaluator.change.pattern.rows.size < 4 * length
    assert_standardises(chain, tolerance=1e-3)
