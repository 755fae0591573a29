"""Multilevel posteriors, and the step's other features beside the change of variables."""

import logging
import pickle
from pathlib import Path

import bambi
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import stats
from scipy.special import expit

from pymc_dmh import DirectionalMetropolis
from tests.support.montecarlo import (
    assert_each_follows,
    assert_expectation,
    assert_follows,
    assert_same_posterior,
    assert_uniform_ranks,
    rank_of_truth,
)
from tests.support.multilevel import EFFECTS, eight_schools, exact_tau, schools_step
from tests.support.running import advance, assert_same_draws, pymcs_sample, quick
from tests.support.targets import blocks_of


@pytest.mark.parametrize("centred", [True, False])
def test_eight_schools(centred, caplog):
    with eight_schools(centred) as model, caplog.at_level(logging.INFO, "pymc"):
        idata = pymcs_sample(DirectionalMetropolis(), chains=4)
    (line,) = [record.message for record in caplog.records if record.name == "pymc.dmh"]
    assert line.endswith("theta (centred)" if centred else "z (non-centred)")
    assert not idata.sample_stats["diverging"].any()
    assert_follows(idata.posterior["tau"], exact_tau(), least_ess=1000)
    last = {name: values.values[0, -1] for name, values in idata.posterior.items()}
    last["tau_log__"] = np.log(last["tau"])
    logp = model.compile_logp(mode="FAST_COMPILE")({v.name: last[v.name] for v in model.value_vars})
    assert idata.sample_stats["lp"].values[0, -1] == pytest.approx(logp)


DOSES, RESPONSES = np.array([0, 0.2, 0.4, 0.6, 6, 8]), np.array([2, 1.7, 1.9, 1.5, np.nan, np.nan])


def imputed_beyond_the_others(mean):
    pm.LogNormal("y", mean(DOSES), pm.HalfNormal("s", 0.3), observed=RESPONSES)


def correlated(mean):
    pm.MvNormal("y", mean(np.array([1.0, 8])), pm.LogNormal("s") * np.eye(2), shape=(3, 2))


def drifting(mean):
    pm.GaussianRandomWalk("y", mean(8.0), pm.LogNormal("s"), init_dist=pm.Normal.dist(), shape=4)


def exact_slopes(rows):
    """By rejection from the prior, given the first `rows` responses. What has no data sums to 1."""
    rng = np.random.default_rng(0)
    a, b, s = rng.normal([2, 0, 0], [0.5, 0.5, 0.3], (2_000_000, 3)).T
    a, b, s = (one[(a > 0) & (a + 8 * b > 0), None] for one in (a, b, np.abs(s)))
    errors = np.log(RESPONSES[:rows] / (a + b * DOSES[:rows])) / s
    logp = np.sum(-(errors**2) / 2 - np.log(s), axis=1)
    kept = b[rng.exponential(size=logp.size) > logp.max() - logp, 0]
    return kept[: min(kept.size // 4 * 4, 20_000)].reshape(4, -1)


@pytest.mark.filterwarnings("ignore:Data in y contains missing")
@pytest.mark.parametrize("define", [imputed_beyond_the_others, correlated, drifting])
def test_a_mean_that_is_nan_is_outside_the_support(define):
    with pm.Model():
        a, b = pm.Normal("a", 2, 0.5), pm.Normal("b", 0, 0.5)
        define(lambda x: pm.math.log(a + b * x))
        step = DirectionalMetropolis()
        draws = quick(step).posterior
    assert blocks_of(step)
    assert (draws["a"] + 8 * draws["b"]).min() > 0
    assert_same_posterior(
        draws["b"].values, exact_slopes(4 * (define is imputed_beyond_the_others))
    )


@pytest.mark.any_pymc
def test_neals_funnel():
    with pm.Model():
        pm.Normal("x", 0, pm.math.exp(pm.Normal("v", 0, 3) / 2), shape=9)
        posterior = quick(DirectionalMetropolis(), draws=5000).posterior
    assert_follows(posterior["v"], stats.norm(0, 3), least_ess=5000)
    assert_expectation(posterior["v"] < stats.norm(0, 3).ppf(0.002), 0.002, 0.002)
    assert_each_follows(posterior["x"] / np.exp(posterior["v"] / 2), [stats.norm()] * 9)


@pytest.mark.any_pymc
def test_simulation_based_calibration_of_a_centred_logistic_model():
    """The rank of the truth among the draws is uniform. The benchmarks have a long form."""
    rng, levels = np.random.default_rng(0), []
    with pm.Model():
        effects = pm.Normal("e", pm.Normal("mean"), pm.HalfNormal("scale"), shape=6)
        pm.Binomial("y", 8, logit_p=effects, observed=pm.Data("successes", np.ones(6, int)))
        step = DirectionalMetropolis()
        for _ in range(100):
            mean, scale = rng.normal(), abs(rng.normal())
            truth = rng.normal(mean, scale, 6)
            pm.set_data({"successes": rng.binomial(8, expit(truth))})
            options = {"tune": 50, "draws": 100, "chains": 1, "compute_convergence_checks": False}
            draws = quick(step, random_seed=rng, **options).posterior
            below = [draws["mean"] < mean, draws["scale"] < scale, draws["e"][..., 0] < truth[0]]
            levels.append([rank_of_truth(b, rng) for b in below])
    assert_uniform_ranks(levels)


@pytest.mark.any_pymc
def test_correlated_effects_under_an_lkj_prior_agree_in_both_forms():
    rng, fits = np.random.default_rng(0), []
    group, x, y = np.arange(60) % 12, rng.normal(size=60), rng.normal(size=60)
    for centred in (True, False):
        with pm.Model():
            chol, *_ = pm.LKJCholeskyCov("c", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
            if centred:
                e = pm.MvNormal("e", pm.Normal("mean", shape=2), chol=chol, shape=(12, 2))
            else:
                e = pm.Normal("mean", shape=2) + pm.Normal("z", shape=(12, 2)) @ chol.T
            pm.Normal("y", e[group, 0] + e[group, 1] * x, 1, observed=y)
            step = DirectionalMetropolis()
        assert len(blocks_of(step)) == 1
        fits.append(quick(step, var_names=["c", "mean"], random_seed=int(centred)))
        assert not fits[-1].sample_stats["diverging"].any()
    for k in range(3):
        assert_same_posterior(*(fit.posterior["c"].values[..., k] for fit in fits), least_ess=500)


@pytest.mark.any_pymc
def test_an_lkj_prior_with_no_data_is_recovered():
    with pm.Model():
        chol, *_ = pm.LKJCholeskyCov("c", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
        pm.MvNormal("e", np.zeros(2), chol=chol, shape=(4, 2))
        posterior = quick(DirectionalMetropolis(), var_names=["c"]).posterior
    first, below, last = np.moveaxis(posterior["c"].values, -1, 0)
    second = np.hypot(below, last)
    assert_each_follows(np.dstack([first, second]), [stats.expon()] * 2, least_ess=1000)
    assert_follows(below / second, stats.beta(2, 2, loc=-1, scale=2), least_ess=1000)


def test_both_of_bambis_forms_agree():
    rng, fits = np.random.default_rng(0), []
    data = pd.DataFrame({"y": rng.poisson(2, 60), "x": rng.normal(size=60), "g": np.arange(60) % 6})
    for noncentered, form in ((True, "non-centred"), (False, "centred")):
        model = bambi.Model("y ~ x + (x|g)", data, family="poisson", noncentered=noncentered)
        step = DirectionalMetropolis(model=model)
        assert list(blocks_of(step).values()) == [form] * 2
        fits.append(quick(step, random_seed=int(noncentered)).posterior)
    for name in ("Intercept", "1|g_sigma", "x|g_sigma"):
        assert_same_posterior(*(fit[name].values for fit in fits), least_ess=1000)


def test_variables_with_named_dimensions_are_reparameterized():
    from pymc import dims

    with pm.Model(coords={"a": range(3), "b": range(2)}):
        scale = dims.math.exp(dims.Normal("v", 0, 1.5, dims="b"))
        dims.Normal("x", 0, scale, dims=("a", "b"))
        dims.Normal(
            "y",
            scale * dims.Normal("z", dims=("b", "a")),
            1e9,
            observed=dims.Data("d", np.zeros((3, 2)), dims=("a", "b")),
            dims=("a", "b"),
        )
        step = DirectionalMetropolis()
    assert blocks_of(step) == {"x": "centred", "z": "non-centred"}
    posterior = quick(step).posterior
    assert_each_follows(posterior["v"], [stats.norm(0, 1.5)] * 2, least_ess=1000)
    assert_each_follows(posterior["x"] / np.exp(posterior["v"]), [stats.norm()] * 6)


@pytest.mark.parametrize(
    "options",
    [{"reparameterize": False}, {"metric": np.ones(10)}, {"metric": "identity"}, {"adapt": "none"}],
    ids=str,
)
def test_it_can_be_turned_off(options):
    assert not blocks_of(DirectionalMetropolis(model=eight_schools(True), **options))


def test_a_product_of_coefficients_is_no_block():
    with pm.Model():
        item, person = np.divmod(np.arange(12), 4)
        eta = pm.LogNormal("a", shape=3)[item] * pm.Normal("ability", shape=4)[person]
        pm.Bernoulli(
            "y", logit_p=eta + pm.Normal("b") * pm.Normal("c", shape=3)[item], observed=item % 2
        )
        assert not blocks_of(DirectionalMetropolis())


def test_the_scale_of_a_residual_makes_no_block():
    with pm.Model():
        residuals = EFFECTS - pm.Normal("a") - pm.Normal("b", shape=8)
        pm.Potential("y", -((residuals / pm.HalfNormal("s")) ** 2).sum())
        assert not blocks_of(DirectionalMetropolis())


def test_a_stuck_chain_names_what_was_not_recognised():
    with pm.Model():
        pm.NormalMixture("mixed", [0.5, 0.5], 0, pm.HalfNormal("s", shape=2), shape=3)
        with pytest.warns(UserWarning, match="not recognised as effects: mixed"):
            quick(DirectionalMetropolis(scale=1e4), draws=100, tune=10)


@pytest.mark.any_pymc
def test_beside_a_step_for_the_mean_and_with_new_data():
    with eight_schools(True) as model:
        steps = [DirectionalMetropolis([model["theta"], model["tau"]]), pm.Slice([model["mu"]])]
        pm.set_data({"effects": 2 * EFFECTS})
        assert blocks_of(steps[0])
        assert_follows(
            pymcs_sample(steps, draws=3000, tune=300).posterior["tau"], exact_tau(2 * EFFECTS), 100
        )


def test_one_step_follows_the_data_and_a_new_number_of_groups():
    with pm.Model():
        seen = pm.Data("seen", np.zeros(3))
        pm.Normal("y", pm.Normal("e", pm.Normal("mean"), 1, shape=seen.shape), 1, observed=seen)
        step = DirectionalMetropolis()
        for y in (np.full(3, 4.0), np.full(8, -2.0)):
            pm.set_data({"seen": y})
            precision = 1 + y.size / 2
            assert_follows(
                quick(step).posterior["mean"], stats.norm(y.sum() / 2 / precision, precision**-0.5)
            )


@pytest.mark.parametrize("mode", ["float32", "FAST_COMPILE"])
def test_single_precision_and_the_interpreted_loop(mode):
    with pytensor.config.change_flags(floatX="float32" if mode == "float32" else "float64"):
        kwargs = None if mode == "float32" else {"mode": mode}
        step = DirectionalMetropolis(model=eight_schools(True), compile_kwargs=kwargs)
        assert blocks_of(step)
        assert_follows(quick(step, chains=2, draws=700, cores=1).posterior["tau"], exact_tau())


@pytest.mark.any_pymc
def test_states_and_processes_give_the_very_same_draws():
    first, second = (schools_step(True, seed) for seed in range(2))
    model = first._sampler.model
    point = model.initial_point()
    for count in (1, 9, 30, 25):
        point = advance(first, point, count)[0][-1]
        second.sampling_state = pickle.loads(pickle.dumps(saved := first.sampling_state))
        np.testing.assert_equal(advance(second, point, 40), advance(first, point, 40))
        first.sampling_state = saved
    with pytest.raises(ValueError, match="reparameterize"):
        DirectionalMetropolis(model=model, reparameterize=False).sampling_state = saved
    with model:
        run = {"draws": 30, "tune": 50}
        assert_same_draws(
            pymcs_sample(first, cores=2, mp_ctx="spawn", **run), pymcs_sample(second, **run)
        )


def test_a_state_from_before_the_change_of_variables_goes_on_in_pymcs_coordinates():
    """The file holds 90 tuning draws of the first release. It must never be written again."""
    path = Path(__file__).parents[2] / "step/stored/format_1_hierarchy.pickle"
    saved, step = pickle.loads(path.read_bytes()), schools_step(False)
    step.sampling_state = saved
    step.stop_tuning()
    points, draws = advance(
        step, step._sampler.target.layout.unravel(saved.chain["walker.x"]), 3000
    )
    assert draws[0]["drift"] == np.exp(saved.chain["adapter.step_size.log_step"])
    np.testing.assert_equal(
        step.sampling_state.chain["adapter.metric.scales"], saved.chain["adapter.metric.scales"]
    )
    assert_follows(np.exp([[point["tau_log__"] for point in points]]), exact_tau())
    step.reset_tuning()
    assert blocks_of(step)


@pytest.mark.parametrize("version", [2, 3, 4, 5])
def test_a_stored_state_goes_on_in_its_own_coordinates(version):
    """The files hold 90 tuning draws of releases 0.2.0 to 0.5.0. Never write them again."""
    path = Path(__file__).parents[2] / f"step/stored/format_{version}_hierarchy.pickle"
    saved, step = pickle.loads(path.read_bytes()), schools_step(False)
    step.sampling_state = saved
    chain = step._sampler._chain
    assert chain.walker.evaluate(chain.walker.x).logp == pytest.approx(saved.chain["walker.logp"])
    step.stop_tuning()
    points, _ = advance(step, step._sampler.layout.unravel(chain.x), 3000)
    assert_follows(np.exp([[point["tau_log__"] for point in points]]), exact_tau())
