"""The change of variables neither leaves a part of the support out, nor goes beyond it."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_dmh import DirectionalMetropolis
from pymc_dmh.audit.reference import Reference
from tests.support.coordinates import assert_exact_map
from tests.support.distributions import CONTINUOUS
from tests.support.montecarlo import assert_follows, marginals_on
from tests.support.running import quick
from tests.support.targets import blocks_of


def in_an_unused_branch(rho, form):
    z = pm.Normal("z", shape={"scale": 5, "factor": (4, 2), "process": 12}[form])
    if form == "scale":
        return z / pt.sqrt(1 - rho**2), z
    if form == "factor":
        return z @ pt.stacklists([[1.0, 0.0], [rho, pt.sqrt(1 - rho**2)]]).T, z
    return pt.linalg.cholesky(rho ** np.abs(np.subtract.outer(*[np.arange(12)] * 2))) @ z, z


@pytest.mark.parametrize("form", ["scale", "factor", "process"])
def test_a_scale_that_is_nan_where_it_is_not_used_is_no_wall(form):
    with pm.Model():
        rho = pm.Normal("rho", 0.2, 0.8)
        scaled, z = in_an_unused_branch(rho, form)
        effects = pt.switch(abs(rho) < 1, scaled, 2 * z)
        # These data say next to nothing, so that rho keeps its prior.
        pm.Normal("y", effects, 1e4, observed=np.zeros(z.type.shape))
        draws = quick(DirectionalMetropolis(), draws=2000).posterior["rho"]
    assert_follows(draws, stats.norm(0.2, 0.8), tails=(0.05, 0.8, 0.95))


@pytest.mark.parametrize("role", ["effects", "steps"])
@pytest.mark.parametrize("name", CONTINUOUS)
def test_the_map_of_each_distribution_has_the_models_support(name, role):
    """Far from the start too, in each direction and with each parameter learned."""
    with pm.Model() as model:
        given = {
            key: start * pm.LogNormal(key, 0, 0.3) for key, start in CONTINUOUS[name][1].items()
        }
        if role == "effects":
            getattr(pm, name)("u", **given, shape=3)
        else:
            steps = getattr(pm, name).dist(**given)
            pm.RandomWalk("u", init_dist=pm.Normal.dist(), innovation_dist=steps, steps=3)
        step = DirectionalMetropolis()
    sampler, reference, rng = step._sampler, Reference(model), np.random.default_rng(0)
    chain = sampler.new_chain()
    for y in rng.normal(0, 1.5, (40, sampler.layout.size)) if blocks_of(step) else ():
        x, logp = chain.density.as_given(point := chain.walker.evaluate(y))
        own = reference.judged(sampler.layout.unravel(x))
        # PyMC's formulas for the skewed families subtract numbers near 1, and lose their digits.
        if max(point.logp, own) > (-30 if name.startswith("Skew") else -500):
            assert (logp if np.isfinite(point.logp) else -np.inf) == pytest.approx(own, rel=1e-5)
    is_bounded = name in ("VonMises", "Uniform", "Gamma", "TruncatedNormal", "Wald")
    assert not (is_bounded and role == "steps" and blocks_of(step))


def test_a_walk_with_circular_steps_stays_inside_their_support():
    with pm.Model():
        steps = pm.VonMises.dist(pm.Normal("mu", 2, 0.5), 2)
        pm.RandomWalk("u", init_dist=pm.Normal.dist(), innovation_dist=steps, steps=2)
        draws = quick(DirectionalMetropolis(), draws=200).posterior
    assert np.abs(np.diff(draws["u"])).max() <= np.pi


@pytest.mark.parametrize("family", ["StudentT", "Laplace", "Logistic"])
def test_stand_ins_are_recognised_in_single_precision(family):
    with pytensor.config.change_flags(floatX="float32"), pm.Model():
        mean, scale = pm.Normal("m"), pm.HalfNormal("s")
        given = {"nu": 4, "mu": mean, "sigma": scale} if family == "StudentT" else {}
        getattr(pm, family)("u", *(() if given else (mean, scale)), **given, shape=4)
        assert blocks_of(DirectionalMetropolis()) == {"u": "centred stand-in"}


SERIES = np.array([0.3, 0.9, 0.7, 1.6, 1.4, 2.3, 2.1, 2.9, 3.4, 3.3])


def exact_coefficient():
    """By a Kalman filter, for steps of 0.5 and noise of 0.5."""
    edges = np.linspace(-1, 2.5, 2001)
    rho = (edges[1:] + edges[:-1]) / 2
    mean, variance, logp = 0 * rho, 1.0, stats.norm.logpdf(rho)
    for y in SERIES:
        logp += stats.norm.logpdf(y, mean, np.sqrt(variance + 0.25))
        gain = variance / (variance + 0.25)
        mean, variance = rho * (mean + gain * (y - mean)), rho**2 * gain * 0.25 + 0.25
    return marginals_on([edges], logp)[0]


@pytest.mark.filterwarnings("ignore:Data in y contains missing")
@pytest.mark.parametrize(
    ("horizon", "imputes"), [(0, False), (52, False), (400, False), (100, True)]
)
@pytest.mark.any_pymc
def test_the_horizon_of_a_forecast_makes_no_difference(horizon, imputes):
    with pm.Model():
        rho = pm.Normal("rho", shape=1)
        x = pm.AR("x", rho, 0.5, init_dist=pm.Normal.dist(), shape=10 + horizon)
        if imputes:
            pm.Normal("y", x, 0.5, observed=np.append(SERIES, np.full(horizon, np.nan)))
        else:
            pm.Normal("y", (x + 1)[:10], 0.5, observed=SERIES + 1)
        draws = quick(DirectionalMetropolis(), tune=350).posterior
    assert_follows(draws["rho"][..., 0], exact_coefficient(), 1000, (0.025, 0.975))
    if horizon:
        x = draws["x"].values
        assert_follows(x[..., 30] - draws["rho"].values[..., 0] * x[..., 29], stats.norm(0, 0.5))


@pytest.mark.parametrize("order", [1, 3])
def test_a_forecast_of_several_series_is_mapped_exactly(order):
    with pm.Model():
        rho = pm.Normal("rho", 0, 0.3, shape=(2, order + 1))
        first = pm.Normal.dist(shape=(2, order))
        x = pm.AR("x", rho, pm.HalfNormal("s"), constant=True, init_dist=first, shape=(2, 11))
        pm.Normal("y", x[[0, 0, 1], [1, 4, 7]], observed=[0.3, 0.5, -1])
        step = DirectionalMetropolis()
    assert blocks_of(step) == {"x": "autoregression with a forecast"}
    (block,) = step._sampler.target.findings.blocks
    assert block.is_forecast.sum(axis=1).tolist() == [6, 3]
    assert_exact_map(step, tolerance=1e-4)
