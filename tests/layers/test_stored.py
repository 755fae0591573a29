"""States of release 0.5.0 with each kind of layer. The files must never be written again."""

import pickle
from pathlib import Path

import numpy as np
import pytest

from benchmarks import shape_models as shapes
from pymc_dmh import DirectionalMetropolis
from pymc_dmh.layers.storage import KINDS
from tests.support import priors

MODELS = {
    "funnel": shapes.funnel,
    "two_variances": shapes.two_variances,
    "separated_sum": shapes.separated_sum,
    "multivariate_t": shapes.multivariate_t,
    "synthetic_control": priors.synthetic_control,
}


def stored(name):
    path = Path(__file__).with_name("stored") / f"format_5_{name}.pickle"
    return pickle.loads(path.read_bytes())


def test_the_files_have_every_kind():
    assert {kind for name in MODELS for kind in stored(name).chain["layers.kinds"]} == set(KINDS)


@pytest.mark.parametrize("name", MODELS)
def test_a_stored_chain_has_the_density_that_it_had(name):
    step = DirectionalMetropolis(model=MODELS[name]())
    step.sampling_state = saved = stored(name)
    point = (walker := step._sampler._chain.walker).evaluate(walker.x)
    assert point.logp == pytest.approx(saved.chain["walker.logp"])
    np.testing.assert_allclose(point.gradient, saved.chain["walker.gradient"], 1e-6, 1e-6)
