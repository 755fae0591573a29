"""A fault planted in each shortcut is caught: when the step is built, or at a draw."""

import pickle

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

from benchmarks.shape_models import banana, funnel, three_cauchys
from pymc_dmh import DirectionalMetropolis
from pymc_dmh.audit.checks import Audit
from pymc_dmh.audit.reference import Reference
from pymc_dmh.kernel.effects import dense
from pymc_dmh.kernel.effects.records import ProcessFactor, Quadratic
from pymc_dmh.layers import density
from pymc_dmh.model import shortcuts, target
from pymc_dmh.model.effects import block, process, rewriting, series, stand_in
from pymc_dmh.model.glm import any_family, axes, links, op, own_family, predictor
from pymc_dmh.model.tape import draft, fusing, operations
from pymc_dmh.model.tape.reading import Reading
from pymc_dmh.model.tape.rules import scalars
from pymc_dmh.sampling import recorder
from tests.support.montecarlo import assert_follows
from tests.support.multilevel import eight_schools, every_kind, exact_tau, schools_step
from tests.support.priors import gaussian_process, heavy_schools, synthetic_control
from tests.support.running import advance, assert_same_draws, pymcs_sample, quick
from tests.support.tapes import every_loop
from tests.support.targets import assert_same_as_pymc, blocks_of, is_fused

_rng = np.random.default_rng(0)
X, GROUP, COUNTS = _rng.integers(2, size=60), np.arange(60) % 4, _rng.poisson(3, 60)


def counts_model():
    with pm.Model() as model:
        centred = pm.Normal("u", pm.Normal("a", 0, 1.23456), pm.HalfNormal("s"), shape=4)
        eta = (centred + pm.HalfNormal("t") * pm.Normal("z", shape=4).cumsum())[GROUP]
        rate = pm.math.exp(eta + pm.Normal("b") * pm.Data("x", X * 1.0)) * (1.0 + X)
        pm.Poisson("y", rate, observed=COUNTS)
    return model


def altered(owner, name, change):
    """A fault that passes the result of a function through `change`."""

    def plant(monkeypatch):
        right = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: change(right(*a, **k)))

    return plant


def failing(_):
    raise KeyError("planted")


def added_to_logp(term):
    """A fault that adds a term to the logp that the step runs."""
    return altered(target, "stabilised", lambda outputs: [outputs[0] + term, *outputs[1:]])


def wrong_exp(monkeypatch):
    monkeypatch.setitem(scalars.SCALARS, "Exp", lambda site, x: scalars.exp(site, site.add(x, x)))


def wrong_slopes(monkeypatch):
    monkeypatch.setattr(operations, "MULTIPLY_SLOPES", operations.ADD)


def reversed_cells(found):
    return found and found._replace(cells=found.cells[::-1])


def one_more(rows):
    return rows._replace(numbers=[numbers + 1 for numbers in rows.numbers])


PULLBACK = "pullback" if hasattr(pytensor.graph.Op, "pullback") else "L_op"
FAULTS = {
    "merging": (altered(own_family, "merged", one_more), "logp"),
    "link": (altered(links, "factorised", lambda p: p._replace(data=None)), "logp"),
    "predictor": (altered(predictor, "_scaled", lambda t: t._replace(weight=-t.weight)), "logp"),
    "reading": (
        altered(Reading, "locate", lambda held: held._replace(places=np.flip(held.places))),
        "logp",
    ),
    "gradient": (altered(op.GlmLogp, PULLBACK, lambda g: [1.1 * g[0], g[1]]), "gradient"),
    "deviations": (altered(block.Independent, "deviation", lambda u: 1.1 * u), "logp"),
    "jacobian": (altered(block.Independent, "log_jacobian", lambda j: 0.9 * j), "Jacobian"),
    "prior in u": (
        altered(block.Independent, "log_prior", lambda p: p if p is None else 1.1 * p),
        "logp",
    ),
    "levels": (altered(series, "summed", lambda levels: levels[::-1]), "logp"),
    "finding effects": (altered(shortcuts, "find_effects", failing), "planted"),
    "finding likelihoods": (altered(shortcuts, "find_likelihoods", failing), "planted"),
    "compiling effects": (altered(rewriting.Deviations, "effects", failing), "planted"),
}


def test_the_model_of_these_tests_takes_every_shortcut():
    step = DirectionalMetropolis(model=counts_model())
    assert is_fused(step)
    assert blocks_of(step) == {"u": "centred", "z": "non-centred random walk"}


@pytest.mark.parametrize("name", FAULTS)
@pytest.mark.any_pymc
def test_a_faulty_shortcut_is_not_taken(name, monkeypatch, fallbacks):
    plant, named = FAULTS[name]
    plant(monkeypatch)
    step = DirectionalMetropolis(model=(model := counts_model()), rng=1)
    advance(step, model.initial_point(), 1)
    assert named in fallbacks.pop()
    assert not is_fused(step)
    assert not blocks_of(step)
    assert_same_as_pymc(step)


ROW_FAULTS = {
    "strata": (altered(any_family, "_strata", lambda strata: strata[1:] + strata[:1] * 2), "logp"),
    "axes": (altered(axes.RowAxes, "columns", lambda own: [np.sort(c) for c in own]), "logp"),
    "digamma": (
        lambda monkeypatch: monkeypatch.setitem(fusing._FORMS, "psi", fusing._FORMS["lgamma"]),
        "gradient",
    ),
}


@pytest.mark.parametrize(
    "name",
    [*(pytest.param(name, marks=pytest.mark.any_pymc) for name in ("strata", "axes")), "digamma"],
)
def test_a_faulty_loop_over_rows_is_not_taken(name, monkeypatch, fallbacks):
    with pm.Model(), every_loop():
        rate = pm.math.exp(pm.Normal("b") * np.arange(60) / 60 + pm.Normal("u", shape=4)[GROUP])
        pm.ZeroInflatedNegativeBinomial("y", 0.8, rate, pm.HalfNormal("a"), observed=COUNTS)
        assert is_fused(DirectionalMetropolis())
        ROW_FAULTS[name][0](monkeypatch)
        assert not is_fused(DirectionalMetropolis())
    assert ROW_FAULTS[name][1] in fallbacks.pop()


def doubled_products(found):
    return {product: 2 * new for product, new in found.items()}


PRIOR_FAULTS = {
    "stand-in": (heavy_schools, altered(stand_in.StandIn, "log_prior", lambda p: 1.1 * p), "logp"),
    "process": (
        gaussian_process,
        altered(dense.DenseDensity, "_log_prior", lambda p: 1.1 * p),
        "logp",
    ),
    "factor": (
        gaussian_process,
        altered(ProcessFactor, "factor_in", lambda f: f.T),
        "gave another",
    ),
    "product": (
        lambda _: gaussian_process(False),
        altered(process.Process, "products_in", doubled_products),
        "logp",
    ),
}


@pytest.mark.parametrize("name", PRIOR_FAULTS)
def test_a_faulty_block_of_another_kind_is_not_taken(name, monkeypatch, fallbacks):
    build, plant, named = PRIOR_FAULTS[name]
    plant(monkeypatch)
    step = DirectionalMetropolis(model=build(True), compile_kwargs={"mode": "FAST_COMPILE"})
    assert named in fallbacks.pop()
    assert not blocks_of(step)


def without_layers(monkeypatch):
    """A fault in the way back from the layers, which is then not what the chain moves by."""
    monkeypatch.setattr(density.LayeredDensity, "coordinates_of", lambda _, x: x)


LAYER_FAULTS = {
    "knee": (synthetic_control, without_layers, "change of variables"),
    "bend": (banana, without_layers, "change of variables"),
    "marginal": (three_cauchys, without_layers, "change of variables"),
    "Jacobian": (
        funnel,
        altered(density.LayeredDensity, "inside", lambda p: p._replace(logp=p.logp + 0.5)),
        "logp",
    ),
}


@pytest.mark.parametrize("name", LAYER_FAULTS)
@pytest.mark.filterwarnings("ignore:The posterior of", "ignore:A chain")
@pytest.mark.any_pymc
def test_a_faulty_layer_is_dropped(name, monkeypatch, fallbacks):
    """Tuning learns these, so only a draw can show the fault."""
    build, plant, named = LAYER_FAULTS[name]
    step = DirectionalMetropolis(model=(model := build()), rng=1)
    point = advance(step, model.initial_point(), 170)[0][-1]
    plant(monkeypatch)
    step.stop_tuning()
    advance(step, point, 1)
    assert f"another {named}" in fallbacks.pop()
    assert step._sampler._chain.density.is_plain


TAPE_FAULTS = {
    "a rule": (wrong_exp, "logp"),
    "slopes": (wrong_slopes, "gradient"),
    "merging": (altered(draft, "equal_rows", reversed_cells), "gave another"),
}


@pytest.mark.parametrize("name", TAPE_FAULTS)
@pytest.mark.any_pymc
def test_a_faulty_tape_is_not_run(name, monkeypatch, fallbacks):
    with pm.Model():
        pm.Laplace("y", pm.Normal("a", shape=4)[GROUP], pm.HalfNormal("b"), observed=COUNTS % 2)
        options = {"gradient": "autodiff", "reparameterize": False}
        assert "tape of" in repr(DirectionalMetropolis(**options))
        plant, named = TAPE_FAULTS[name]
        plant(monkeypatch)
        step = DirectionalMetropolis(**options)
    assert named in fallbacks.pop()
    assert "compiled by PyTensor" in repr(step)
    assert_same_as_pymc(step)


def test_a_faulty_tape_computes_no_deterministic(monkeypatch, fallbacks):
    with pm.Model():
        pm.Deterministic("rate", pm.math.exp(pm.Normal("a")))
        step = DirectionalMetropolis()
    wrong_exp(monkeypatch)
    draws = quick(step, draws=20, quiet=False, progressbar=False).posterior
    assert "another rate" in fallbacks.pop()
    np.testing.assert_allclose(draws["rate"], np.exp(draws["a"]))


@pytest.mark.parametrize("name", ["merging", "error"])
def test_a_fault_that_new_data_bring_out(name, monkeypatch, fallbacks):
    with pm.Model() as model:
        rate = pm.math.exp(pm.Normal("a", 0, 100))
        pm.Poisson("y", rate * np.ones(60), observed=pm.Data("counts", COUNTS))
        step = DirectionalMetropolis()
        assert is_fused(step)
        (FAULTS["merging"][0] if name == "merging" else altered(own_family, "merged", failing))(
            monkeypatch
        )
        for counts in (2 * COUNTS, 3 * COUNTS):
            pm.set_data({"counts": counts}, model=model)
            draws = quick(step, quiet=False, progressbar=False).posterior["a"]
            assert_follows(np.exp(draws), stats.gamma(counts.sum(), scale=1 / 60))
    assert "PyTensor's own graph" in fallbacks.pop()


def test_a_small_term_is_not_hidden_by_a_large_likelihood(monkeypatch, fallbacks):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a"), 1, observed=np.tile([-1000.0, 1000.0], 500))
    (a,) = model.value_vars
    added_to_logp(a / 10)(monkeypatch)
    DirectionalMetropolis(model=model)
    assert "another logp" in fallbacks.pop()


FAR_FAULTS = {
    "a wrong term": (lambda a: pt.maximum(a, 20) - 20, "logp"),
    "a wall": (lambda a: pt.switch(a > 50.3, -np.inf, 0.0), "support"),
}


def far_from_its_start():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a", 0, 1e4), 1, observed=[49.0, 51.0])
    return model


def only_in_shortcuts(monkeypatch, change):
    """Plant `change` of logp in every target but the one that takes no shortcut."""
    right = target.Target._differentiate

    def differentiate(self, deviations):
        with monkeypatch.context() as patch:
            if self.request.replaces_likelihoods:
                altered(target, "stabilised", lambda o: [change(o[0]), *o[1:]])(patch)
            return right(self, deviations)

    monkeypatch.setattr(target.Target, "_differentiate", differentiate)


@pytest.mark.parametrize("name", FAR_FAULTS)
@pytest.mark.parametrize(("run", "tune"), [(pymcs_sample, 100), (pymcs_sample, 0), (quick, 100)])
def test_a_fault_that_shows_only_in_the_bulk_is_dropped(run, tune, name, monkeypatch, fallbacks):
    term, named = FAR_FAULTS[name]
    with far_from_its_start() as model:
        only_in_shortcuts(monkeypatch, lambda logp: logp + term(model.value_vars[0]))
        step = DirectionalMetropolis()
        assert is_fused(step)
        idata = run(step, tune=tune, quiet=False, progressbar=False)
    assert f"another {named}" in fallbacks.pop()
    assert_follows(idata.posterior["a"], stats.norm(50, 0.5**0.5))


def test_draws_outside_the_support_are_seen(monkeypatch, fallbacks):
    with far_from_its_start() as model:
        pm.Potential("wall", pt.switch(model["a"] > 48, -np.inf, 0.0))
        (a,) = model.value_vars
        only_in_shortcuts(monkeypatch, lambda _: -((a - 50) ** 2))
        monkeypatch.setattr(Audit, "around", lambda *_: None)
        draws = quick(DirectionalMetropolis(), quiet=False, progressbar=False).posterior["a"]
    assert "another logp" in fallbacks.pop()
    assert draws.max() <= 48


def test_a_wall_of_the_models_own_is_no_fault():
    with far_from_its_start() as model:
        pm.Potential("wall", pt.log(model["a"] < 50))
        draws = quick(DirectionalMetropolis()).posterior["a"]
    assert_follows(draws, stats.truncnorm(-np.inf, 0, 50, 0.5**0.5))


@pytest.mark.parametrize("logit", [34.0, 35.2, 36.5])
def test_digits_that_only_the_reference_loses_are_no_fault(logit):
    """NumPy rounds 1 − p to a few steps there, and nearby points all round alike."""
    with pm.Model():
        pm.Beta("p", 2, pm.HalfNormal("b"))
        start = {"b_log__": np.array(-3.0), "p_logodds__": np.array(logit)}
        assert "tape of" in repr(DirectionalMetropolis(initial_point=start))


def test_pytensor_is_the_judge_where_numpy_overflows_as_the_tape_does(monkeypatch, fallbacks):
    monkeypatch.setattr(target, "stabilised", list)
    with pm.Model():
        a = pm.Normal("a", 800)
        pm.Normal("y", pt.log(1 + pt.exp(a)), observed=800.0)
        step = DirectionalMetropolis()
    assert "another logp" in fallbacks.pop()
    assert "compiled by PyTensor" in repr(step)


def test_and_of_a_deterministic_that_overflows_only_at_the_draws(monkeypatch, fallbacks):
    monkeypatch.setattr(recorder, "stabilised", list)
    with far_from_its_start() as model:
        pm.Deterministic("soft", pt.log(1 + pt.exp(20 * model["a"])))
        draws = quick(DirectionalMetropolis(), quiet=False, progressbar=False).posterior
    assert "another soft" in fallbacks.pop()
    np.testing.assert_allclose(draws["soft"], 20 * draws["a"])


def faulty_after_tuning(monkeypatch):
    right = Audit.of_draws

    def of_draws(self, points, walker, done, are_kept):
        is_late = are_kept and done + len(points.x) > 20
        return "logp" if is_late else right(self, points, walker, done, are_kept)

    monkeypatch.setattr(Audit, "of_draws", of_draws)


def test_a_late_fault_restarts_a_whole_run_and_its_checkpoint(monkeypatch, fallbacks, tmp_path):
    run = {"draws": 400, "checkpoint": tmp_path, "quiet": False, "progressbar": False}
    plain = {"gradient": "autodiff", "reparameterize": False, "tape": False}
    with far_from_its_start():
        expected = quick(DirectionalMetropolis(**plain), draws=500)
        with monkeypatch.context() as patch:
            faulty_after_tuning(patch)
            first = quick(DirectionalMetropolis(), **run)
        assert "The run begins again" in fallbacks.pop()
        longer = quick(DirectionalMetropolis(), **run | {"draws": 500})
    assert_same_draws(longer, expected)
    np.testing.assert_array_equal(first.posterior["a"], expected.posterior["a"][:, :400])


def test_a_late_fault_in_pm_sample_keeps_the_draws_and_warns(monkeypatch):
    faulty_after_tuning(monkeypatch)
    warns = pytest.warns(UserWarning, match='may be wrong.*gradient="autodiff", tape=False')
    with far_from_its_start(), warns:
        assert (
            pymcs_sample(DirectionalMetropolis(), tune=20, draws=50).posterior.sizes["draw"] == 50
        )


def test_a_change_of_variables_that_loses_digits_is_dropped(monkeypatch, fallbacks):
    """A far centre leaves the map as it is, and logp right, but for what rounding takes."""

    def far_centre(quadratic, chosen):
        return quadratic._replace(centre=1e16 * (chosen & (quadratic.centre != 0)))

    step = DirectionalMetropolis(model=eight_schools(False), rng=1)
    point = advance(step, step._sampler.model.initial_point(), 50)[0][-1]
    tuned = step._sampler._chain
    fit = tuned.density.fit
    curvature = fit.quadratic.curvature * (fit.quadratic.rows == fit.quadratic.columns)
    curvature *= fit.quadratic.latents[fit.quadratic.rows] == 0
    tuned.effects.fit = fit.quadratic._replace(curvature=curvature)
    monkeypatch.setattr(Quadratic, "recentred", far_centre)
    tuned.walker.place(tuned.walker.evaluate(tuned.walker.x))
    step.stop_tuning()
    step.step(point | step._sampler.layout.unravel(tuned.x))
    assert "another change of variables" in fallbacks.pop()


def test_it_changes_no_draw_and_no_count(monkeypatch):
    step, run = schools_step(True), {"discard_tuned_samples": False}
    audited, calls = quick(step, **run), []
    altered(Audit, "of_draw", calls.append)(monkeypatch)
    quick(step, chains=1, **run)
    assert len(calls) == 3
    monkeypatch.setattr(Audit, "of_draws", lambda *_: None)
    monkeypatch.setattr(Audit, "of_tuning", lambda *_: None)
    unaudited = quick(step, **run)
    assert_same_draws(audited, unaudited)
    for group in ("sample_stats", "warmup_sample_stats"):
        np.testing.assert_array_equal(audited[group]["n_steps"], unaudited[group]["n_steps"])


def test_a_state_with_effects_goes_on_in_a_step_that_had_to_drop_them(monkeypatch, fallbacks):
    first, model = schools_step(False), eight_schools(False)
    point = advance(first, model.initial_point(), 50)[0][-1]
    FAULTS["finding effects"][0](monkeypatch)
    step = DirectionalMetropolis(model=model)
    fallbacks.pop()
    with pytest.warns(UserWarning, match="tunes again"):
        step.sampling_state = pickle.loads(pickle.dumps(first.sampling_state))
    point = advance(step, point, 300)[0][-1]
    step.stop_tuning()
    points, _ = advance(step, point, 3000)
    assert_follows(np.exp([[point["tau_log__"] for point in points]]), exact_tau())


def with_a_scan():
    with pm.Model() as model:
        steps = pm.Normal("steps", shape=5)
        path = pytensor.scan(lambda e, x: x / 2 + e, steps, pt.zeros(()), return_updates=False)
        pm.Normal("y", pytensor.ifelse(steps[0] > 0, path, -path), observed=np.ones(5))
    return model


def with_named_dimensions():
    from pymc import dims

    with pm.Model(coords={"a": range(3)}) as model:
        dims.Normal("x", dims.Normal("m"), dims.HalfNormal("s"), dims="a")
    return model


def with_symbolic_distributions():
    with pm.Model() as model:
        chol, *_ = pm.LKJCholeskyCov("c", n=3, eta=2, sd_dist=pm.Exponential.dist(1))
        e = pm.MvNormal("e", np.zeros(3), chol=chol, shape=(2, 3))
        pm.Truncated("t", pm.Gamma.dist(2, pt.softplus(e[0, 0])), upper=4, observed=[1.0, 2.0])
        pm.OrderedLogistic("o", e[1, 1], np.array([-1.0, 1.0]), observed=[0, 2])
        pm.AR("r", e[1, :1], init_dist=pm.Normal.dist(), shape=4)
    return model


def with_one_tensor_in_two_potentials():
    with pm.Model() as model:
        tilt = 2 * pm.Normal("x")
        pm.Potential("first", tilt)
        pm.Potential("second", tilt)
    return model


def test_one_tensor_in_two_potentials_counts_twice():
    draws = quick(DirectionalMetropolis(model=with_one_tensor_in_two_potentials())).posterior
    assert_follows(draws["x"], stats.norm(4))


@pytest.mark.parametrize(
    "build",
    [
        lambda: every_kind()[0],
        with_one_tensor_in_two_potentials,
        with_a_scan,
        with_named_dimensions,
        with_symbolic_distributions,
    ],
)
def test_the_reference_is_pymcs_logp_and_gradient(build):
    model, rng = build(), np.random.default_rng(0)
    point = {k: v + rng.uniform(-1, 1, v.shape) for k, v in model.initial_point().items()}
    reference, expected = Reference(model), model.compile_logp(mode="FAST_COMPILE")(point)
    for stabilised in (False, True, False):
        assert reference.values(point, stabilised)[0].sum() == pytest.approx(expected)
    for name, slopes in reference.gradient(point).items():
        shift = 1e-6 * rng.normal(size=point[name].shape)
        up, down = (reference.values(point | {name: point[name] + s})[0] for s in (shift, -shift))
        assert (up - down).sum() == pytest.approx(2 * np.sum(slopes * shift), rel=1e-4, abs=1e-10)
