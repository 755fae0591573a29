"""The tape gives PyTensor's logp and gradient for every distribution and transform."""

import numpy as np
import pymc as pm
import pytest
from pymc.distributions import transforms

from pymc_dmh.model.variables.starts import Start
from tests.support.distributions import DISTRIBUTIONS, LEFT_OUT, LIMITED, TRANSFORMS
from tests.support.tapes import Pair, assert_agree_on_edges

pytestmark = pytest.mark.filterwarnings("ignore")

CASES = DISTRIBUTIONS | LIMITED | TRANSFORMS


def test_each_of_pymcs_distributions_and_transforms_is_listed():
    assert set(pm.distributions.__all__) - set(DISTRIBUTIONS) == set(LEFT_OUT)
    kinds = (kind for kind in vars(transforms).values() if isinstance(kind, type))
    names = {kind.__name__ for kind in kinds if issubclass(kind, transforms.Transform)}
    assert names - set(TRANSFORMS) == {"Transform", "ChainedTransform"}


@pytest.mark.parametrize("name", CASES)
def test_it_agrees_at_ordinary_points_on_bounds_and_in_the_tails(name):
    with pm.Model() as model:
        CASES[name]()
    np.testing.assert_equal(Start(model)(0), model.initial_point(0))
    # PyMC 5 builds this one's factor in float32, and the tape keeps more digits.
    assert_agree_on_edges(Pair(model), precision=1e-5 if name == "WishartBartlett" else 1e-7)
