"""Full Gaussian processes."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_dmh import DirectionalMetropolis
from pymc_dmh.adaptation.effects.quadratic_fit import fit_quadratic
from tests.support.coordinates import assert_exact_map
from tests.support.montecarlo import assert_follows, assert_same_posterior, marginals_on
from tests.support.priors import SERIES, TIMES, gaussian_process
from tests.support.running import advance, quick
from tests.support.targets import assert_same_as_pymc, blocks_of

CENTRED, NON_CENTRED = "centred Gaussian process", "non-centred Gaussian process"
SIZE = len(TIMES)
cholesky = pt.linalg.cholesky


def normals(name="z", *parameters):
    return pm.Normal(name, *parameters, shape=SIZE)


def used_twice(covariance):
    return cholesky(covariance) @ (z := normals()) + z


def with_other_effects(covariance):
    walk = pm.AR(
        "ar", [0.3, 0.5], pm.HalfNormal("t"), constant=True, init_dist=pm.Normal.dist(), shape=7
    )
    second = pm.MvNormal("g", pm.Normal("m") * TIMES[:, 0], covariance + np.eye(SIZE))
    return cholesky(covariance) @ normals() + second + walk[np.arange(SIZE) % 7]


# Of a covariance that is learned.
SPELLINGS = {
    "product": (lambda k: cholesky(k) @ normals(), {"z": NON_CENTRED}),
    "from the left": (lambda k: pt.dot(normals(), cholesky(k).T), {"z": NON_CENTRED}),
    "scaled after": (
        lambda k: pm.Normal("s", 2, 0.1) * (cholesky(k) @ normals()),
        {"z": NON_CENTRED},
    ),
    "scaled before": (lambda k: (pm.HalfNormal("s") * cholesky(k)) @ normals(), {"z": NON_CENTRED}),
    "covariance": (lambda k: pm.MvNormal("f", pt.full(SIZE, pm.Normal("m")), k), {"f": CENTRED}),
    "factor": (lambda k: pm.MvNormal("f", np.zeros(SIZE), chol=cholesky(k)), {"f": CENTRED}),
    "precision": (lambda k: pm.MvNormal("f", np.zeros(SIZE), tau=k), {"f": CENTRED}),
    "with others": (with_other_effects, {"ar": "autoregression", "g": CENTRED, "z": NON_CENTRED}),
    # These only look like one.
    "no factor": (lambda k: k @ normals(), {}),
    "upper factor": (lambda k: cholesky(k).T @ normals(), {}),
    "not standard": (lambda k: cholesky(k) @ normals("z", 0, 2), {}),
    "used twice": (used_twice, {}),
    "constant": (lambda k: k[0, 1] * (np.tri(SIZE) @ normals()), {"z": "non-centred"}),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_is_recognised_and_mapped_exactly(name):
    build, blocks = SPELLINGS[name]
    with pm.Model():
        kernel = pm.gp.cov.Matern32(1, pm.LogNormal("length", 0, 0.3))
        f = build(kernel(TIMES) + 0.01 * np.eye(SIZE))
        # The first is a GLM's likelihood, and the second is not.
        if name in ("product", "covariance", "with others"):
            pm.Normal("y", f, pm.HalfNormal("noise"), observed=SERIES)
        else:
            pm.Logistic("y", f, observed=SERIES)
        step = DirectionalMetropolis()
    assert blocks_of(step) == blocks
    assert_exact_map(step, tolerance=1e-4) if blocks else assert_same_as_pymc(step)


@pytest.mark.parametrize("centred", [True, False])
def test_the_fit_makes_a_nearly_singular_process_standard_normal(centred):
    chain = DirectionalMetropolis(model=gaussian_process(centred))._sampler.new_chain()
    density, rng = chain.effects, np.random.default_rng(0)
    position = rng.normal(0, 0.3, (1, density.size))
    with np.errstate(all="ignore"):
        density.fit = fit_quadratic(chain.walker, density, position, 0.0)
    y, latents = rng.normal(size=density.size), density.fit.latents
    # The covariance's condition number is then over 10¹¹.
    y[density.scales] = 5.0, 3.0
    assert latents.size == SIZE + 1
    np.testing.assert_allclose(chain.walker.evaluate(y).gradient[latents], -y[latents], atol=1e-4)


@pytest.mark.any_pymc
def test_both_forms_follow_quadrature_and_agree():
    edges = np.linspace(-5, 3, 121), np.linspace(-2, 3.5, 91)
    log_eta, log_length = np.meshgrid(
        *((edge[1:] + edge[:-1]) / 2 for edge in edges), indexing="ij"
    )
    eta, length = (np.exp(one)[..., None, None] for one in (log_eta, log_length))
    covariances = eta**2 * np.exp(-((TIMES - TIMES.T) ** 2) / (2 * length**2)) + 9
    covariances += (0.4**2 + 1e-6) * np.eye(SIZE)
    logp = -(np.linalg.slogdet(covariances)[1] + np.linalg.solve(covariances, SERIES) @ SERIES) / 2
    logp += log_eta - np.exp(2 * log_eta) / 8 + stats.norm.logpdf(log_length, 0.5, 0.5)
    runs = [
        quick(
            DirectionalMetropolis(model=gaussian_process(centred)), draws=2000, chains=2
        ).posterior
        for centred in (True, False)
    ]
    for draws in runs:
        for name, exact in zip(("eta", "length"), marginals_on(edges, logp), strict=True):
            assert_follows(np.log(draws[name]), exact, 500)
    assert_same_posterior(*(draws["f"].values[..., 3] for draws in runs), 500)


def test_a_state_and_a_pickled_step_go_on_to_the_last_bit():
    model = gaussian_process(False)
    first, second = (DirectionalMetropolis(model=model, rng=1) for _ in range(2))
    point = advance(first, model.initial_point(), 50)[0][-1]
    second.sampling_state, third = first.sampling_state, cloudpickle.loads(cloudpickle.dumps(first))
    expected = advance(first, point, 40)
    np.testing.assert_equal(advance(second, point, 40), expected)
    np.testing.assert_equal(advance(third, point, 40), expected)
