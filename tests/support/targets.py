"""Evaluating a step's model directly."""

import numpy as np


def evaluate(step, x):
    """logp and its gradient under the current data, for a step with no change of variables."""
    target = step._target
    target.condition_on({}, thorough=True)
    gradient = np.empty(target.layout.size)
    return target(np.asarray(x, dtype=float), gradient), gradient


def is_fused(step):
    """Whether the current data goes through our own likelihood."""
    step._target.condition_on({}, thorough=True)
    likelihoods = step._target.likelihoods
    return bool(likelihoods) and all(likelihood.sweep for likelihood in likelihoods)
