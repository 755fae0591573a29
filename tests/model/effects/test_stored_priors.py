"""States of models with other priors than the normal. Never write their files again."""

import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pytest

from pymc_dmh import DirectionalMetropolis
from tests.support import priors
from tests.support.running import advance
from tests.support.targets import blocks_of

# Each file holds 90 tuning draws, of release 0.3.0 for format 3 and of 0.4.0 for format 4.
STORED = {
    "3_heavy_tails": (lambda: priors.heavy_schools(True), {}),
    "3_process": (priors.beside_normal_effects, {"u": "centred"}),
    "4_heavy_tails": (lambda: priors.heavy_schools(True), {"theta": "centred stand-in"}),
    "4_process": (
        lambda: priors.gaussian_process(False),
        {"f_rotated_": "non-centred Gaussian process"},
    ),
    "4_knees": (priors.synthetic_control, {}),
}


def stored(name):
    return pickle.loads((Path(__file__).with_name("stored") / f"format_{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", STORED)
@pytest.mark.filterwarnings("ignore:.*was stuck", "error:.*another form of the model")
def test_a_stored_state_goes_on_in_its_own_coordinates(name):
    build, blocks = STORED[name]
    saved = stored(name)
    step = DirectionalMetropolis(model=build())
    step.sampling_state = saved
    chain = step._sampler._chain
    point = chain.walker.evaluate(chain.walker.x)
    assert point.logp == pytest.approx(saved.chain["walker.logp"])
    np.testing.assert_allclose(point.gradient, saved.chain["walker.gradient"], 1e-5, 1e-5)
    step.stop_tuning()
    advance(step, step._sampler.layout.unravel(chain.x), 20)
    assert blocks_of(step) == blocks
    np.testing.assert_equal(chain.adapter.metric.scales, saved.chain["adapter.metric.scales"])
    assert step._sampler._chain is chain


@pytest.mark.filterwarnings("ignore:.*was stuck", "ignore:.*another form of the model")
def test_a_state_with_a_shear_tunes_again_before_its_next_draw():
    saved, model = stored("4_shear"), priors.trading_off(np.arange(20))[0]
    step = DirectionalMetropolis(model=model)
    step.sampling_state = dataclasses.replace(saved, tune=False)
    size = saved.chain["walker.x"].size
    point = step._sampler.layout.unravel(saved.chain["walker.extras"][2 * size : 3 * size])
    stats = advance(step, point, 20)[1]
    assert blocks_of(step) == {"z": "non-centred"}
    assert step.sampling_state.chain["adapter.draws"] >= saved.chain["adapter.draws"]
    assert len({(one["scale"], one["n_moves"]) for one in stats}) == 1
