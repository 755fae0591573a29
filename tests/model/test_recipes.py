"""A graph that was seen before is not rewritten again, and no other is taken for it."""

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_dmh import DirectionalMetropolis
from pymc_dmh.model import compiled, recipes
from tests.support.targets import evaluate


def logp_of(shift=1.0, first=2.0, second=3.0, swapped=False, function=pm.math.exp, **model_options):
    with pm.Model(**model_options):
        a, b = pm.Data("a", first), pm.Data("b", second)
        x = pm.Normal("x", shift)
        pm.Potential("p", (b * x + a if swapped else a * x + b) * function(x))
        pm.Normal("y", 0, x, observed=0.0)
        step = DirectionalMetropolis(gradient="autodiff")
    return evaluate(step, [0.5])[0], step


def expected(shift=1.0, first=2.0, second=3.0, swapped=False, function=np.exp):
    line = second / 2 + first if swapped else first / 2 + second
    return stats.norm(shift).logpdf(0.5) + line * function(0.5) + stats.norm(0, 0.5).logpdf(0)


def test_the_second_build_rewrites_nothing_and_reads_its_own_data(monkeypatch):
    work = logp_of()[1]._sampler.target.posterior.work
    monkeypatch.delattr(compiled, "_compile")
    logp, step = logp_of(first=5.0, second=-1.0)
    assert logp == pytest.approx(expected(first=5.0, second=-1.0))
    assert step._sampler.target.posterior.work == work
    assert evaluate(cloudpickle.loads(cloudpickle.dumps(step)), [0.5])[0] == logp


def test_any_change_of_the_graph_is_another_graph():
    logp_of()
    assert logp_of(shift=1.5)[0] == pytest.approx(expected(shift=1.5))
    assert logp_of(swapped=True)[0] == pytest.approx(expected(swapped=True))
    assert logp_of(function=pm.math.sin)[0] == pytest.approx(expected(function=np.sin))
    assert evaluate(logp_of()[1], [-0.5])[0] == -np.inf
    assert np.isnan(evaluate(logp_of(check_bounds=False)[1], [-0.5])[0])


def test_a_recipe_whose_code_is_gone_is_passed_over(monkeypatch):
    logp_of()
    recall = recipes.Signature.recall
    monkeypatch.setattr(recipes.Signature, "recall", lambda self: recall(self)._replace(key="gone"))
    assert logp_of()[0] == pytest.approx(expected())
