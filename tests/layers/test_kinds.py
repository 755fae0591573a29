"""For every kind of layer: its inverse, Jacobian and gradient, and a chain's invariance."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_dmh import DirectionalMetropolis
from pymc_dmh.kernel.metric import diagonal_metric
from pymc_dmh.kernel.proposal import Kernel
from pymc_dmh.layers import storage
from pymc_dmh.layers.corner import Corner
from pymc_dmh.layers.density import Fit
from pymc_dmh.layers.knee import Bounded
from pymc_dmh.layers.radial import Radial
from pymc_dmh.layers.stack import Stack
from tests.support import coordinates
from tests.support.montecarlo import assert_standard_normal

SIZE = 4
ARBITRARY = {
    "knee": lambda places, rng: coordinates.arbitrary_knee([Bounded(places[:2], 1)], rng),
    "corner": lambda places, rng: Corner(places[:2], np.array([2.0, -1.5]), rng.normal(size=1)),
    "marginal": coordinates.arbitrary_marginal,
    "linear": coordinates.arbitrary_linear,
    "bend": coordinates.arbitrary_bend,
    "flare": coordinates.arbitrary_flare,
    "radial": lambda places, rng: Radial(places[:3], rng.normal(size=3), rng.uniform(1, 3, 3)),
}
every_list = pytest.mark.parametrize(
    "kinds", [*([kind] for kind in storage.KINDS), list(storage.KINDS)], ids="+".join
)


def arbitrary(kinds, rng):
    return tuple(ARBITRARY[kind](rng.permutation(SIZE), rng) for kind in kinds)


@pytest.fixture(scope="module", params=[None, {"mode": "FAST_COMPILE"}], ids=["tape", "python"])
def step(request):
    with pm.Model():
        pm.Gamma("x", 2, 1, shape=SIZE)
        return DirectionalMetropolis(rng=1, compile_kwargs=request.param)


@every_list
def test_the_map_is_exact(step, kinds):
    coordinates.assert_exact_map(step, lambda _, rng: Fit(None, arbitrary(kinds, rng)))


@pytest.mark.any_pymc
@pytest.mark.parametrize("step", [None], indirect=True)
@every_list
def test_moves_leave_exact_draws_exact(step, kinds):
    chain, rng, exact = step._sampler.new_chain(), np.random.default_rng(2), stats.loggamma(2)
    chain.density.layers = arbitrary(kinds, rng)
    starts, ends = exact.rvs((4000, SIZE), random_state=rng), []
    # All kinds together make narrow spots, which only short steps get out of.
    kernel = Kernel(scale := 0.6 / len(kinds), scale**2 / 2, 1.0)
    for start in starts:
        chain.start(start)
        chain.walker.draw(kernel, diagonal_metric(np.ones(SIZE)), 1, 20 * len(kinds) ** 2)
        chain.walker.forget_log()
        ends.append(chain.x)
    assert np.mean(np.abs(ends - starts)) > 0.3
    assert_standard_normal(stats.norm.ppf(exact.cdf(ends)))


@pytest.mark.any_pymc
@every_list
def test_it_is_stored_whole(kinds):
    layers = arbitrary(kinds, np.random.default_rng(0))
    restored = storage.loaded_layers(storage.saved_layers(layers, "layers"), "layers")
    assert list(map(type, restored)) == list(map(type, layers))
    np.testing.assert_equal(restored, layers)


@pytest.mark.any_pymc
@pytest.mark.parametrize("kind", storage.KINDS)
def test_compiled_code_gets_no_layer_whose_arrays_do_not_fit(kind):
    (layer,) = arbitrary([kind], np.random.default_rng(0))
    first, last = layer._fields[0], layer._fields[-1]
    for change in ({first: layer[0] + SIZE}, {last: layer[-1][1:]}):
        with pytest.raises(ValueError, match="layers are for a model with other variables"):
            Stack((layer._replace(**change),), SIZE)
