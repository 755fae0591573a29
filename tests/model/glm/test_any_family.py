"""The loop that is compiled for a likelihood gives PyTensor's logp and gradient."""

import copy
import tracemalloc

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

from pymc_dmh import DirectionalMetropolis
from pymc_dmh.kernel import assembly
from pymc_dmh.model.glm import any_family
from tests.model.tape.test_graphs import random_graph
from tests.support.distributions import (
    BY_ROW,
    DISTRIBUTIONS,
    POSITIVE,
    REAL,
    UNIT,
    at,
    free,
    limited,
)
from tests.support.montecarlo import assert_each_follows, marginals_on
from tests.support.running import assert_same_draws, quick
from tests.support.tapes import GRAPHS, Pair, assert_agree_on_edges, every_loop
from tests.support.targets import assert_same_as_pymc, current_target, evaluate, is_fused

pytestmark = pytest.mark.filterwarnings("ignore")

WIDE = np.array([REAL, UNIT, POSITIVE, REAL[::-1]])
CASES = (
    BY_ROW
    | {
        f"{wrapper.__name__} {name}": limited(wrapper, name, by_row=True)
        for wrapper in (pm.Censored, pm.Truncated)
        for name in ("Exponential", "Gamma", "Logistic", "Normal", "Poisson", "StudentT", "Weibull")
    }
    | {name: DISTRIBUTIONS[name] for name in ("OrderedLogistic", "OrderedProbit", "CustomDist")}
    | {
        "HurdleGamma": lambda: pm.HurdleGamma(
            "x", free("psi", UNIT), free("a", 2.0), free("b", POSITIVE), observed=[0, 0.4, 2.5]
        ),
        "HurdleLogNormal": lambda: pm.HurdleLogNormal(
            "x", free("psi", 0.7), free("m", REAL), free("s", 1.2), observed=[0, 0.4, 2.5]
        ),
        "Multinomial": lambda: pm.Multinomial(
            "x", 4, pm.math.softmax(free("p", WIDE), axis=1), observed=[[0, 1, 3], [2, 2, 0]] * 2
        ),
        "Dirichlet": lambda: pm.Dirichlet(
            "x", free("a", np.abs(WIDE)), observed=special.softmax(WIDE, axis=1)
        ),
        "NormalMixture": lambda: pm.NormalMixture(
            "x", pm.Dirichlet("w", np.ones(3)), free("mu", WIDE), free("s", POSITIVE),
            observed=WIDE[:, 0],
        ),
        # A scale that fails in one row takes that component from all of them.
        "Mixture": lambda: at(
            pm.Mixture, POSITIVE, [0.3, 0.7],
            [pm.Normal.dist(0, free("s", POSITIVE)), pm.Laplace.dist(free("m", REAL), 1)],
        ),
        "weights in a potential": lambda: pm.Potential(
            "x", (UNIT * pm.logp(pm.Gumbel.dist(free("m", REAL), free("s", 1.2)), POSITIVE)).sum()
        ),
        "a table": lambda: pm.Beta(
            "x", free("a", np.ones((4, 1))), free("b", POSITIVE), observed=special.expit(WIDE)
        ),
    }
)  # fmt: skip


@pytest.mark.parametrize("name", CASES)
def test_it_agrees_at_ordinary_points_on_bounds_and_in_the_tails(name):
    with pm.Model() as model:
        CASES[name]()
    pair = Pair(model, in_loops=True)
    assert len(model.logp(sum=False)) - 1 in [loop.key for loop in pair.loops]
    assert_agree_on_edges(pair)


@pytest.mark.parametrize("seed", range(GRAPHS // 2))
def test_a_term_whose_rows_only_look_independent(seed):
    rng = np.random.default_rng(seed)
    with pm.Model() as model:
        rows = random_graph(
            rng, free("v", np.ones(5)), free("m", np.ones((5, 5))), np.arange(7) % 5, True
        )
        pm.Potential("p", pt.tanh(rows))
    pair = Pair(model, in_loops=True)
    assert [loop.key for loop in pair.loops] == [2]
    for _ in range(3):
        assert np.isfinite(pair.assert_agree(rng.normal(0, 0.3, pair.start.size)))


def ordinal_data(rows, levels=4, seed=0):
    rng = np.random.default_rng(seed)
    x, group = rng.normal(size=(rows, 3)), rng.integers(6, size=rows)
    y = np.digitize(x[:, 0] + rng.logistic(size=rows), np.linspace(-1, 1, levels - 1))
    return {"x": x, "group": group, "levels": y}


def ordinal(rows, levels=4):
    with pm.Model() as model:
        x, group, y = (pm.Data(*item) for item in ordinal_data(rows, levels).items())
        eta = x @ pm.Normal("b", shape=3) + pm.Normal("u", 0, pm.HalfNormal("s"), shape=6)[group]
        cuts = np.linspace(-1, 1, levels - 1) * pm.HalfNormal("width")
        pm.OrderedLogistic("y", eta, cuts, observed=y, compute_p=False)
    return model


@pytest.mark.parametrize("levels", [3, 16])
def test_new_data_of_any_length(levels):
    with every_loop():
        step = DirectionalMetropolis(model=(model := ordinal(100, levels)))
        for rows in (700, 256, 15, 257):
            pm.set_data(ordinal_data(rows, levels, seed=rows), model=model)
            assert is_fused(step)
            assert_same_as_pymc(step)


def test_the_logits_of_categories_share_one_copy_of_their_design():
    rng, rows = np.random.default_rng(0), 20_000
    with pm.Model():
        logits = rng.normal(size=(rows, 20)) @ pm.Normal("b", shape=(20, 4))
        pm.Categorical("y", logit_p=logits + pm.Normal("a", shape=4), observed=np.arange(rows) % 4)
        step = DirectionalMetropolis()
    assert current_target(step).likelihoods[0].sweep.bytes_read < 1.1 * rows * 20 * 8
    assert_same_as_pymc(step)


def test_only_many_rows_are_compiled(monkeypatch):
    compiled = []
    monkeypatch.setattr(assembly.Assembly, "__init__", lambda *a: compiled.append(a))
    assert not is_fused(DirectionalMetropolis(model=ordinal(900)))
    with pm.Model():
        # The tape computes these once for each group.
        rate = pm.math.exp(pm.Normal("u", shape=5))[np.arange(5000) % 5]
        waits = np.random.default_rng(0).uniform(size=5000)
        pm.Truncated("y", pm.Gamma.dist(pm.HalfNormal("a"), rate), upper=1, observed=waits)
        assert not is_fused(DirectionalMetropolis())
    assert not compiled


@pytest.mark.any_pymc
def test_more_rows_than_the_tape_takes_keep_one_copy_of_the_data():
    model = ordinal(rows := any_family.MAX_ROWS + 1)
    DirectionalMetropolis(model=ordinal(10))
    tracemalloc.start()
    step = DirectionalMetropolis(model=model)
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert "y (compiled rows)" in repr(step)
    assert "runs on a tape" in repr(step)
    assert kept < 1.5 * rows * 5 * 8


def test_equal_rows_are_computed_once():
    rng, y = np.random.default_rng(0), np.arange(3000) % 4
    with pm.Model(), every_loop():
        rate = pm.math.exp(pm.Normal("a") + pm.Normal("u", shape=5)[rng.integers(5, size=3000)])
        pm.ZeroInflatedPoisson("y", pm.Beta("psi", 2, 2), rate, observed=y)
        step = DirectionalMetropolis()
        assert current_target(step).likelihoods[0].sweep.count == 20
        assert_same_as_pymc(step)


def test_a_copy_and_a_pickle_draw_alike():
    step = DirectionalMetropolis(model=ordinal(3000))
    assert is_fused(step)
    first = quick(step, draws=20, tune=20, chains=1)
    for twin in (copy.deepcopy(step), cloudpickle.loads(cloudpickle.dumps(step))):
        assert_same_draws(first, quick(twin, draws=20, tune=20, chains=1))


@pytest.mark.any_pymc
def test_the_posterior_of_censored_waits():
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    waits = np.minimum(np.exp(x / 2) * rng.weibull(1.5, x.size), 2.0)
    with pm.Model():
        scale = pm.math.exp(pm.Flat("b") * x)
        law = pm.Weibull.dist(pm.math.exp(pm.Flat("log_shape")), scale)
        pm.Censored("y", law, None, 2.0, observed=waits)
        step = DirectionalMetropolis()
    assert is_fused(step)
    edges = np.linspace(0.42, 0.58, 101), np.linspace(0.32, 0.5, 101)
    slopes, shapes = ((own[1:] + own[:-1]) / 2 for own in edges)
    logp, k = [], np.exp(shapes)[:, None]
    for slope in slopes:
        logs = k * (np.log(waits) - slope * x)
        logp.append(((waits < 2) * (np.log(k) + logs) - np.exp(logs)).sum(axis=1))
    draws = quick(step).posterior
    both = np.stack([draws["b"], draws["log_shape"]], axis=-1)
    assert_each_follows(both, marginals_on(edges, np.array(logp)))


def test_a_categorical_stays_finite_far_out():
    with pm.Model(), every_loop():
        logits = pm.Flat("b", shape=3) * np.arange(1.0, 5)[:, None]
        pm.Categorical("y", logit_p=logits, observed=[0, 1, 2, 0])
        ours, on_tape = DirectionalMetropolis(), DirectionalMetropolis(gradient="autodiff")
        assert is_fused(ours)
        x = [900, 0, -900]
        for found, expected in zip(evaluate(ours, x), evaluate(on_tape, x), strict=True):
            np.testing.assert_allclose(found, expected)
