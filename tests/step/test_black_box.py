"""Likelihoods with no gradient."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import stats

from pymc_dmh import DirectionalMetropolis
from pymc_dmh.adaptation import layering
from tests.support.coordinates import layers_of
from tests.support.densities import banded
from tests.support.montecarlo import assert_each_follows, assert_follows, assert_gaussian
from tests.support.ops import BlackBox
from tests.support.running import advance, quick, sample


def behind(op, size):
    with pm.Model() as model:
        pm.Potential("likelihood", op(pm.Flat("x", shape=size)))
    return model


def test_a_gaussian_is_sampled_at_one_call_a_move_and_every_call_is_counted():
    covariance = banded(5, 0.9)
    precision = np.linalg.inv(covariance)
    op = BlackBox(lambda x: -x @ precision @ x / 2)
    with behind(op, 5):
        idata = sample(DirectionalMetropolis(), discard_tuned_samples=False)
    assert_gaussian(idata.posterior["x"], 0, covariance, least_ess=1000)
    kept, tuning = idata.sample_stats, idata.warmup_sample_stats
    assert (kept["n_steps"] == kept["n_moves"]).all()
    assert kept["n_steps"].sum() + tuning["n_steps"].sum() == op.calls


@pytest.mark.parametrize(
    ("logp", "marginal"),
    [
        (lambda x: np.sum(2 * x - np.exp(x)), stats.loggamma(2)),
        (lambda x: -3 * np.log1p(x @ x / 3), stats.t(3)),
        (lambda x: -x @ x / 2 if (x > -0.5).all() else -np.inf, stats.truncnorm(-0.5, np.inf)),
    ],
    ids=["skewed", "heavy-tailed", "bounded"],
)
@pytest.mark.any_pymc
def test_shapes_that_the_surrogate_misses(logp, marginal):
    with behind(BlackBox(logp), 3):
        draws = sample(DirectionalMetropolis(), draws=2000).posterior["x"]
    assert_each_follows(draws, [marginal] * 3)


@pytest.mark.any_pymc
@pytest.mark.filterwarnings("error:The posterior of")
def test_a_cauchy_tail_is_reached():
    with behind(BlackBox(lambda x: -np.log1p(x[0] ** 2) - x[1] ** 2 / 2), 2):
        draws = quick(DirectionalMetropolis(), draws=3000, cores=1).posterior["x"].values
    assert_follows(draws[..., 0], stats.cauchy(), 2000, tails=(0.003, 0.01, 0.99, 0.997))
    assert_follows(draws[..., 1], stats.norm())


@pytest.mark.any_pymc
def test_a_heavy_tail_that_is_found_late_ends_the_surrogate(monkeypatch):
    with behind(BlackBox(lambda x: -np.log1p(x[0] ** 2) - x[1] ** 2 / 2), 2) as model:
        step = DirectionalMetropolis(rng=1)
    with monkeypatch.context() as blind:
        blind.setattr(layering, "_DRAWS", ())
        points, _ = advance(step, model.initial_point(), 100)
    assert (box := step._sampler._chain.black_box).uses_surrogate
    advance(step, points[-1], 70)
    assert layers_of(step)
    assert not box.uses_surrogate


@pytest.mark.parametrize("options", [{"gradient": "numeric"}, {"adapt": "none"}], ids=str)
@pytest.mark.any_pymc
def test_differences_cost_one_more_call_a_coordinate(options):
    with behind(BlackBox(lambda x: -x @ x / 2), 2):
        idata = sample(DirectionalMetropolis(**options), tune=200)
    assert_gaussian(idata.posterior["x"], 0, np.eye(2))
    assert (idata.sample_stats["n_steps"] == 3 * idata.sample_stats["n_moves"]).all()


def test_only_some_variables_pass_through_the_box(caplog):
    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
    def simulator(value):
        return np.asarray(2 * value)

    with pm.Model():
        pm.Normal("b", simulator(pm.Normal("a")), 1, shape=2)
        pm.Gamma("s", 3, 2)
        # As a block of effects, b would have no need of the box's gradient.
        step = DirectionalMetropolis(reparameterize=False)
        idata = sample(step, cores=2, discard_tuned_samples=False)
    draws = np.dstack([idata.posterior["a"], idata.posterior["b"]])
    assert_gaussian(draws, 0, np.outer([1, 2, 2], [1, 2, 2]) + np.diag([0, 1, 1]))
    assert_follows(idata.posterior["s"], stats.gamma(3, scale=0.5))
    early = idata.warmup_sample_stats.isel(draw=5)
    assert (early["n_steps"] == 2 * early["n_moves"]).all()
    start, notice = [record.message for record in caplog.records if record.name == "pymc.dmh"]
    assert "searches for a start" in start
    assert "simulator" in notice
    assert "respect to a. Using finite differences" in notice


def test_autodiff_refuses_and_names_the_op():
    with behind(BlackBox(np.sum), 2), pytest.raises(ValueError, match="BlackBox has no gradient"):
        DirectionalMetropolis(gradient="autodiff")


class SolverFailed(Exception):
    def __init__(self, message, code=None):
        super().__init__(message)
        self.code = code


@pytest.mark.parametrize("compile_kwargs", [None, {"mode": "NUMBA"}, {"mode": "FAST_COMPILE"}])
@pytest.mark.parametrize("failing_call", [1, 5, 400])
def test_an_exception_of_the_op_reaches_the_user_unchanged(compile_kwargs, failing_call):
    def logp(x):
        if op.calls == failing_call:
            raise SolverFailed("too stiff", code=7)
        return -x @ x / 2

    op = BlackBox(logp)
    with behind(op, 2), pytest.raises(SolverFailed) as raised:
        sample(DirectionalMetropolis(compile_kwargs=compile_kwargs))
    assert (str(raised.value), raised.value.code) == ("too stiff", 7)


@pytest.mark.parametrize("error", [np.linalg.LinAlgError, OverflowError, FloatingPointError])
def test_a_numerical_error_rejects_the_proposal_and_is_reported(error):
    def logp(x):
        if x[0] > 1:
            raise error("no good")
        return -x @ x / 2

    with behind(BlackBox(logp), 1), pytest.warns(UserWarning, match="raised .*no good"):
        draws = sample(DirectionalMetropolis()).posterior["x"]
    assert_each_follows(draws, [stats.truncnorm(-np.inf, 1)])


def test_a_division_by_zero_in_python_is_not_excused():
    with behind(BlackBox(lambda x: 1 / int(x[0] < 1) - x @ x), 1), pytest.raises(ZeroDivisionError):
        sample(DirectionalMetropolis())


@pytest.mark.any_pymc
def test_once_starts_disagree_the_prior_leads_to_the_main_mode():
    """Around the start are only minor modes, of unlike masses."""

    def logp(x):
        centres = np.append(-3.5, np.linspace(-0.6, 1.4, 9))
        return np.max(np.append(60, -15.0 * np.arange(9)) - ((x[0] - centres) / 0.02) ** 2 / 2)

    with pm.Model():
        pm.Potential("modes", BlackBox(logp)(pm.Normal("x", -3, 1, shape=1, initval=[0.4])))
        draws = sample(DirectionalMetropolis(), chains=4, draws=300, tune=100).posterior["x"]
    assert_each_follows(draws, [stats.norm((-3.5 * 2500 - 3) / 2501, 2501**-0.5)])


def with_idle_weeks(has_effects):
    spend, sales = np.array([0.0, 1, 2, 4, 0, 3]), np.array([0.1, 1.2, 1.3, 2.1, -0.2, 1.6])
    with pm.Model() as model:
        # As spend ** power, which only PyTensor 3 can differentiate at 0.
        mean = pt.exp(pm.Beta("power", 2, 2) * pt.log(pm.Data("spend", spend)))
        pm.Normal("sales", mean, 0.3, observed=sales)
        pm.Normal("e", 0, pm.HalfNormal("s") if has_effects else 1, shape=2)
    edges = np.linspace(0, 1, 1001)
    powers = (edges[1:] + edges[:-1]) / 2
    heights = stats.norm(spend ** powers[:, None], 0.3).pdf(sales).prod(axis=1)
    return model, stats.rv_histogram((heights * powers * (1 - powers), edges))


@pytest.mark.any_pymc
@pytest.mark.parametrize("has_effects", [False, True])
def test_a_gradient_that_is_nan_everywhere_is_replaced_by_differences(has_effects, caplog):
    model, exact = with_idle_weeks(has_effects)
    with model, warnings.catch_warnings():
        # The effects are left as written, and so is their funnel.
        warnings.filterwarnings("ignore", "A chain of")
        assert_follows(sample(DirectionalMetropolis(tape=False)).posterior["power"], exact)
    assert caplog.text.count("not finite for power. Using finite differences") == 1


def test_on_the_tape_that_gradient_is_right_as_it_is(caplog):
    model, exact = with_idle_weeks(False)
    with model:
        assert_follows(sample(DirectionalMetropolis()).posterior["power"], exact)
    assert "finite differences" not in caplog.text


def test_so_it_is_when_new_data_bring_that_about(caplog):
    model, exact = with_idle_weeks(False)
    with model:
        spend = model["spend"].get_value()
        pm.set_data({"spend": spend + 1})
        step = DirectionalMetropolis(tape=False)
        assert "finite differences" not in caplog.text
        pm.set_data({"spend": spend})
        assert_follows(sample(step).posterior["power"], exact)
    assert caplog.text.count("finite differences") == 1


@pytest.mark.any_pymc
def test_on_a_curved_ridge_a_random_walk_takes_over_and_is_right():
    """The second coordinate is normal around a parabola of the first."""
    op = BlackBox(lambda x: -(x[0] ** 2) / 2 - ((x[1] - x[0] ** 2 / 2) / 0.1) ** 2 / 2)
    with behind(op, 2):
        idata = sample(DirectionalMetropolis(), tune=350, chains=4, cores=2)
    assert (idata.sample_stats["drift"] == 0).any()
    # The first draw also pays for the last look at the tails.
    walks = (idata.sample_stats["drift"].values == 0) & (np.arange(1000) > 0)
    assert (idata.sample_stats["n_steps"] == idata.sample_stats["n_moves"]).values[walks].all()
    first, second = np.moveaxis(idata.posterior["x"].values, -1, 0)
    assert_each_follows(np.dstack([first, (second - first**2 / 2) / 0.1]), [stats.norm()] * 2)
