import bambi
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_dmh
from pymc_dmh import DirectionalMetropolis
from tests.support.montecarlo import assert_follows, assert_same_posterior

RUN = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, group = rng.normal(size=160), np.repeat(np.arange(8), 20)
    eta = 0.5 + 0.7 * x
    responses = {
        "gaussian": rng.normal(eta),
        "bernoulli": (rng.logistic(size=160) < eta).astype(int),
        "poisson": rng.poisson(np.exp(eta)),
        "negativebinomial": rng.negative_binomial(1, 1 / (1 + np.exp(eta))),
        "grouped": rng.normal(eta + rng.normal(0, 0.5, 8)[group]),
    }
    return pd.DataFrame({"x": x, "group": group.astype(str)} | responses)


@pytest.mark.parametrize(
    ("formula", "family", "built"),
    [
        ("gaussian ~ x", "gaussian", True),
        ("bernoulli ~ x", "bernoulli", False),
        ("poisson ~ x", "poisson", False),
        ("negativebinomial ~ x", "negativebinomial", False),
        ("grouped ~ x + (1|group)", "gaussian", False),
    ],
)
def test_a_fit_agrees_with_nuts_and_predicts(data, formula, family, built):
    model = bambi.Model(formula, data, family=family)
    if built:
        model.build()
    ours = model.fit(step=DirectionalMetropolis(model=model), **RUN)
    # At its default, NUTS can stick in the funnel of the group effects.
    nuts = model.fit(tune=500, target_accept=0.95, **RUN)
    assert "stretch" in ours.sample_stats
    for name, reference in nuts.posterior.data_vars.items():
        for index in np.ndindex(reference.shape[2:]):
            pick = (..., *index)
            assert_same_posterior(ours.posterior[name].values[pick], reference.values[pick])

    mean = "p" if family == "bernoulli" else "mu"
    found, expected = (
        predicted_means(model.predict(fit, data=data[:2], inplace=False), mean)
        for fit in (ours, nuts)
    )
    assert found.shape == (2, 1000, 2)
    assert_same_posterior(found[..., 0], expected[..., 0])


def predicted_means(idata, name):
    """Bambi's releases differ in the group that holds them."""
    groups = (getattr(idata, group, {}) for group in ("predictions", "posterior"))
    return next(group[name].values for group in groups if name in group)


def test_a_refit_scores_its_rows_as_bambi_does(data):
    model = bambi.Model("grouped ~ x + (1|group)", data)
    idata = pymc_dmh.sample(model=model, log_likelihood=True, random_seed=1, quiet=True)
    refits = pymc_dmh.Refitter(idata, model=model, random_seed=1, quiet=True)
    result = refits.sample(rows := np.arange(20))
    ours = refits.log_likelihood__i(rows, result).values
    for fit, scores in ((result, ours), (idata, idata.log_likelihood["grouped"].values[..., rows])):
        draws = {name: values.values[..., None] for name, values in fit.posterior.data_vars.items()}
        mean = draws["Intercept"] + draws["x"] * data["x"].values[rows] + draws["1|group"][:, :, 0]
        expected = stats.norm.logpdf(data["grouped"].values[rows], mean, draws["sigma"])
        np.testing.assert_allclose(scores, expected, rtol=1e-8)
    # The first group has no rows left.
    standardised = result.posterior["1|group"][..., 0] / result.posterior["1|group_sigma"]
    assert_follows(standardised, stats.norm())
