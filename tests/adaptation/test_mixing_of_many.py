"""A window of a very large model has few rows."""

import numpy as np

from pymc_dmh.adaptation.mixing import moves_to_forget


def test_chance_among_many_coordinates_is_not_taken_for_slow_mixing():
    rows = np.random.default_rng(0).normal(size=(40, 100_000))
    assert moves_to_forget(rows, 10) < 10
    rows[:, 7] = np.arange(40)
    assert moves_to_forget(rows, 10) > 30
