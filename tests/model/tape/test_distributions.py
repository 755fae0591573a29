"""The tape gives PyTensor's logp and gradient for every distribution and transform."""

from functools import partial

import numpy as np
import pymc as pm
import pytest
from pymc.distributions import transforms

from pymc_dmh.model.variables.starts import Start
from tests.support.distributions import DISTRIBUTIONS, LEFT_OUT, LIMITED, TRANSFORMS
from tests.support.tapes import Pair

pytestmark = pytest.mark.filterwarnings("ignore")

CASES = DISTRIBUTIONS | LIMITED | TRANSFORMS
# The usual bounds and the models' own, beyond them, and far into the tails.
EDGES = (0.0, 1.0, -1.0, -2.0, 3.0, 1e-3, 40.0, -40.0, 800.0, -800.0)


def test_each_of_pymcs_distributions_and_transforms_is_listed():
    assert set(pm.distributions.__all__) - set(DISTRIBUTIONS) == set(LEFT_OUT)
    kinds = (kind for kind in vars(transforms).values() if isinstance(kind, type))
    names = {kind.__name__ for kind in kinds if issubclass(kind, transforms.Transform)}
    assert names - set(TRANSFORMS) == {"Transform", "ChainedTransform"}


@pytest.mark.parametrize("name", CASES)
def test_it_agrees_at_ordinary_points_on_bounds_and_in_the_tails(name):
    with pm.Model() as model:
        CASES[name]()
    pair, rng = Pair(model), np.random.default_rng(0)
    np.testing.assert_equal(Start(model)(0), model.initial_point(0))
    # PyMC 5 builds this one's factor in float32, and the tape keeps more digits.
    assert_agree = partial(pair.assert_agree, precision=1e-5 if name == "WishartBartlett" else 1e-7)
    assert np.isfinite(assert_agree(pair.start))
    for _ in range(3):
        assert_agree(pair.start + rng.uniform(-0.09, 0.09, pair.start.size))
    for _, place, _, _ in pair.layout.parts:
        for edge in EDGES:
            x = pair.start.copy()
            x[rng.integers(place.start, place.stop)] = edge
            assert_agree(x)
