"""`Refitter`, through ArviZ's functions and against closed forms."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp

from pymc_dmh import Refitter
from pymc_dmh.sampling.recording import Recording
from tests.support.montecarlo import Z_LIMIT, assert_expectation, assert_follows, effective_size
from tests.support.running import quick

needs_arviz_1 = pytest.mark.skipif(not hasattr(az, "loo_kfold"), reason="ArviZ 0.x has only reloo")
pytestmark = pytest.mark.filterwarnings("ignore:Estimated shape parameter")
SILENT = {"random_seed": 2, "quiet": True}
NOISE, SPREAD_PRIOR = 0.3, stats.gamma(4, scale=0.5)
# Six groups have one row.
GROUP = np.repeat(np.arange(10), [1] * 6 + [4] * 4)
RNG = np.random.default_rng(0)
Y = RNG.normal(RNG.normal(1, 2, 10)[GROUP], NOISE)


def fitted(model, **options):
    return quick(None, model=model, log_likelihood=True, **options)


def log_evidence(rows):
    """Of those rows of the multilevel model, by quadrature over its spread."""
    spreads, same = np.linspace(0.01, 15, 600), GROUP[rows, None] == GROUP[rows]
    covariances = (9 + spread**2 * same + NOISE**2 * np.eye(len(same)) for spread in spreads)
    logps = [stats.multivariate_normal(cov=one).logpdf(Y[rows]) for one in covariances]
    return logsumexp(logps + SPREAD_PRIOR.logpdf(spreads))


def exact_score(row, left_out):
    kept = np.setdiff1d(np.arange(Y.size), left_out)
    return log_evidence(np.append(kept, row)) - log_evidence(kept)


class Recorded(Refitter):
    """Keeps each row's density at the draws of its refit, which tell the Monte Carlo error."""

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.refits = []

    def sample(self, rows):
        result = super().sample(rows)
        self.refits.append((rows, np.exp(self.log_likelihood__i(rows, result).values)))
        return result


@pytest.fixture(scope="module")
def multilevel():
    with pm.Model(coords={"row": 100 + np.arange(Y.size)}) as model:
        effects = pm.Normal("effects", pm.Normal("mean", 0, 3), pm.Gamma("spread", 4, 2), shape=10)
        pm.Normal("y", effects[GROUP], NOISE, observed=Y, dims="row")
    return model, fitted(model)


def test_reloo_corrects_the_groups_of_one_row(multilevel):
    model, idata = multilevel
    refits = Recorded(idata, model=model, draws=4000, **SILENT)
    plain, corrected = az.loo(idata, pointwise=True), az.reloo(refits)
    name = "elpd_i" if hasattr(plain, "elpd_i") else "loo_i"
    assert len(refits.refits) == np.count_nonzero(plain.pareto_k > 0.7) > 0
    for rows, densities in refits.refits:
        assert_expectation(densities[..., 0], np.exp(exact_score(rows.item(), rows)))
        assert getattr(corrected, name)[rows.item()] == pytest.approx(np.log(densities.mean()))
    exact = np.array([exact_score(row, [row]) for row in range(6)])
    assert (getattr(plain, name).values[:6] - exact).mean() > 0.5


@needs_arviz_1
def test_whole_groups_are_drawn_from_their_prior(multilevel):
    model, idata = multilevel
    refits = Recorded(idata, model=model, draws=4000, **SILENT)
    found = az.loo_kfold(idata, refits, k=3, group_by=GROUP, pointwise=True)
    assert sorted(np.concatenate([rows for rows, _ in refits.refits])) == list(range(Y.size))
    for rows, densities in refits.refits:
        for row, own in zip(rows, np.moveaxis(densities, -1, 0), strict=True):
            assert_expectation(own, np.exp(exact_score(row, rows)))
            assert found.elpd_i[row] == pytest.approx(np.log(own.mean()))


@pytest.mark.filterwarnings("error:Refit")
@pytest.mark.parametrize("spread", [30.0, "learned"])
def test_a_group_that_has_lost_its_rows_is_as_wide_as_its_prior(spread, monkeypatch):
    """It was hundreds of times narrower in the tuning that the refit goes on from."""
    group, rng = np.repeat(np.arange(8), 50), np.random.default_rng(0)
    with pm.Model() as model:
        scale = pm.LogNormal("scale", 3, 0.2) if spread == "learned" else spread
        effects = pm.Normal("effects", 0, scale, shape=8)
        pm.Normal("y", effects[group], observed=rng.normal(rng.normal(0, 25, 8)[group]))
    refits, tunings = Refitter(fitted(model), model=model, **SILENT), []
    monkeypatch.setattr(
        refits, "_fit", lambda *a: tunings.append(a[2]) or Refitter._fit(refits, *a)
    )
    posterior = refits.sample(np.arange(50)).posterior
    assert [len(tuned) for tuned in tunings] == [4]
    scales = posterior["scale"] if spread == "learned" else spread
    assert_follows(posterior["effects"][..., 0] / scales, stats.norm())


@needs_arviz_1
def test_leave_future_out_on_a_trend():
    count, first = 14, 9
    y = np.random.default_rng(0).normal(0.3 * np.arange(count), 0.5)
    with pm.Model(coords={"time": np.arange(count)}) as model:
        level = pm.Normal("steps", 0, 0.4, dims="time").cumsum()
        pm.Normal("y", level + pm.Normal("slope") * np.arange(count), 0.5, observed=y, dims="time")
    refits = Recorded(idata := fitted(model), model=model, **SILENT)
    found = az.lfo_cv(idata, refits, first, 1, method="exact", pointwise=True)
    time = np.arange(count)
    covariance = 0.16 * (np.minimum.outer(time, time) + 1) + np.outer(time, time)
    factor = np.linalg.cholesky(covariance + 0.25 * np.eye(count))
    exact = stats.norm.logpdf(np.linalg.solve(factor, y)) - np.log(np.diag(factor))
    for score, (rows, densities) in zip(found.elpd_i.values, refits.refits, strict=True):
        own = densities[..., 0]
        error = own.std() / own.mean() / np.sqrt(effective_size(own))
        assert abs(score - exact[rows[0]]) < Z_LIMIT * error


def regression(likelihood, x):
    with pm.Model() as model:
        likelihood(x @ pm.Normal("beta", shape=2))
    return model


LIKELIHOODS = {
    "bernoulli": lambda y: lambda eta: pm.Bernoulli("y", logit_p=eta, observed=y > 0),
    "normal": lambda y: lambda eta: pm.Normal("y", eta, 1, observed=y),
    "compiled rows": lambda y: (
        lambda eta: pm.Censored("y", pm.Logistic.dist(eta), None, 1, observed=y.clip(max=1))
    ),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_a_fast_likelihood_is_kept_and_gives_the_logp_of_the_kept_rows(name):
    rng, rows = np.random.default_rng(0), np.arange(0, 6000, 3)
    x, y = rng.normal(size=(6000, 2)), rng.normal(size=6000)
    model, short = regression(LIKELIHOODS[name](y), x), {"draws": 100, "chains": 2}
    refits = Refitter(fitted(model, **short), model=model, **SILENT | short | {"draws": 400})
    result = refits.sample(rows)
    assert name in result.posterior.attrs["sampler_description"]
    smaller = regression(LIKELIHOODS[name](np.delete(y, rows)), np.delete(x, rows, axis=0))
    logp = smaller.compile_logp(mode="FAST_COMPILE")(
        {"beta": result.posterior["beta"][0, 0].values}
    )
    assert result.sample_stats["lp"][0, 0] == pytest.approx(logp, abs=1e-6)


def test_an_observed_autoregression_keeps_a_row_as_the_next_ones_predictor():
    y = np.random.default_rng(0).normal(size=12).cumsum()
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("rho") * y[:-1], observed=y[1:])
    result = Refitter(fitted(model), model=model, **SILENT).sample(np.array([4]))
    lagged, kept = np.delete(y[:-1], 4), np.delete(y[1:], 4)
    precision = 1 + lagged @ lagged
    assert_follows(result.posterior["rho"], stats.norm(lagged @ kept / precision, precision**-0.5))


@pytest.mark.filterwarnings("ignore:Data in y contains missing")
def test_imputed_rows_stay_latent_and_one_of_several_variables_is_named():
    with pm.Model() as model:
        mean = pm.Normal("mean")
        pm.Normal("y", mean, observed=np.array([3.0, np.nan, 1.0, 2.0]))
        pm.Normal("other", mean, observed=[1.0, 0.0])
    idata = fitted(model)
    with pytest.raises(ValueError, match="`var_name` must name one of"):
        Refitter(idata, model=model)
    result = Refitter(idata, model=model, var_name="y", **SILENT).sample(np.array([0]))
    assert_follows(result.posterior["mean"], stats.norm(4 / 5, 5**-0.5))


def test_a_discrete_variable_keeps_its_own_step():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean") + pm.Bernoulli("z", 0.5), observed=[9.0, 0.5, 1.5])
    refits = Refitter(fitted(model, cores=1, draws=100), model=model, cores=1, **SILENT)
    evidence = stats.multivariate_normal(cov=np.eye(2) + 1).pdf([[0.5, 1.5], [-0.5, 0.5]])
    assert_expectation(refits.sample(np.array([0])).posterior["z"], evidence[1] / evidence.sum())


def test_a_fold_does_not_depend_on_those_before_it(multilevel):
    model, idata = multilevel
    one, other = (Refitter(idata, model=model, draws=300, **SILENT) for _ in range(2))
    one.sample(np.array([7, 8]))
    draws = (refits.sample(np.array([0])).posterior["spread"] for refits in (one, other))
    np.testing.assert_array_equal(*draws)


def test_a_refit_that_has_not_converged_is_named(multilevel):
    model, idata = multilevel
    with pytest.warns(UserWarning, match="Refit 1, without row 3: it has not converged"):
        Refitter(idata, model=model, draws=12, **SILENT).sample(np.array([3]))


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_the_model_is_unchanged_after_a_stop(error, monkeypatch):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean"), observed=pm.Data("seen", [1.0, 2.0, 6.0]))
    idata, names = fitted(model), dict(model.named_vars)
    refits, real, raised = Refitter(idata, model=model, **SILENT), Recording.catch_up, []
    expected = refits.sample(np.array([2])).posterior["mean"]

    def fail_once(self, stop, *args):
        real(self, stop, *args)
        if not raised and self.count(0, stop) == stop:
            raised.append(error)
            raise error

    monkeypatch.setattr(Recording, "catch_up", fail_once)
    with pytest.raises(error):
        refits.sample(np.array([0]))
    assert dict(model.named_vars) == names
    np.testing.assert_array_equal(fitted(model).posterior["mean"], idata.posterior["mean"])
    np.testing.assert_array_equal(refits.sample(np.array([2])).posterior["mean"], expected)


def test_what_has_no_rows_is_refused():
    with pm.Model() as model:
        pm.Potential("y", -(pm.Normal("mean") ** 2))
    with pytest.raises(ValueError, match="likelihood in a Potential"):
        Refitter(None, model=model)
    with pm.Model() as model:
        pm.MvNormal("y", pm.Normal("mean"), np.eye(3) + 1, observed=np.arange(3.0))
    with pytest.raises(ValueError, match="one logp for all of its values"):
        Refitter(fitted(model, draws=20), model=model)


def test_another_fit_or_a_bad_option_is_refused():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean") * pm.Data("x", [1.0, 2.0]), observed=[1.0, 2.0])
        idata = fitted(model, draws=20)
        with pytest.raises(ValueError, match="no log_likelihood of y"):
            Refitter(quick(None, draws=20))
        with pytest.raises(TypeError, match="takes no checkpoint"):
            Refitter(idata, checkpoint="folder")
        with pytest.raises(ValueError, match="`draws`"):
            Refitter(idata, draws=0)
        pm.set_data({"x": [1.0, 3.0]})
        with pytest.raises(ValueError, match="x is not the data that `idata` was fitted to"):
            Refitter(idata)
