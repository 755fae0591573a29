"""Which refits of the change of variables a chain takes up."""

import numpy as np
import pytest

from pymc_dmh.adaptation.effects import refit as learner
from tests.support.multilevel import schools_step
from tests.support.running import advance


@pytest.mark.parametrize(("error", "is_taken"), [(1.2, True), (100, False)])
def test_a_refit_that_brings_a_funnel_back_is_dropped(monkeypatch, error, is_taken):
    """The likelihood is normal, so the first fit is exact. Too much curvature is a centred form."""
    step = schools_step(True)
    point = advance(step, step._sampler.model.initial_point(), 150)[0][-1]
    density = step._sampler._chain.effects
    exact = density.fit
    refit = exact._replace(curvature=error * exact.curvature)
    monkeypatch.setattr(learner, "fit_quadratic", lambda *_: refit)
    monkeypatch.setattr(learner, "_NEGLIGIBLE", 0.0)
    advance(step, point, 11)
    expected = refit if is_taken else exact
    np.testing.assert_array_equal(density.fit.curvature, expected.curvature)
