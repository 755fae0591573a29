"""The paper's three ridge GLMs, on simulated data."""

from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy.special import expit

FAMILIES = ("Normal", "Bernoulli", "Poisson")
COEFFICIENTS = ("u", "β1", "β2", "β3", "β4", "β5")
ROWS = 100
PRIOR_VARIANCE = 10.0
# ψ′ and ψ″ of each family's cumulant function.
_MOMENTS = {
    "Normal": (lambda eta: eta, np.ones_like),
    "Bernoulli": (expit, lambda eta: expit(eta) * expit(-eta)),
    "Poisson": (np.exp, np.exp),
}


class Problem(NamedTuple):
    model: pm.Model
    mode: np.ndarray
    # The scale that all the fixed kernels share.
    scale: float


def simulate(family: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A design whose first column is the intercept's, and a response."""
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.ones(ROWS), rng.normal(size=(ROWS, len(COEFFICIENTS) - 1))])
    mean = _MOMENTS[family][0](design @ rng.uniform(-1, 1, len(COEFFICIENTS)))
    draw = {"Normal": rng.normal, "Bernoulli": lambda p: rng.binomial(1, p), "Poisson": rng.poisson}
    return design, draw[family](mean)


def ridge_model(family: str, design: np.ndarray, response: np.ndarray) -> pm.Model:
    # As data, so that every data set shares one compiled graph.
    with pm.Model(coords={"coefficient": COEFFICIENTS}) as model:
        beta = pm.Normal("beta", 0, PRIOR_VARIANCE**0.5, dims="coefficient")
        eta, observed = pm.Data("design", design) @ beta, pm.Data("response", response)
        if family == "Normal":
            pm.Normal("y", eta, 1, observed=observed)
        elif family == "Bernoulli":
            pm.Bernoulli("y", logit_p=eta, observed=observed)
        else:
            pm.Poisson("y", pm.math.exp(eta), observed=observed)
    return model


def problem(family: str, seed: int) -> Problem:
    """The scale is the random walk's best for the Gaussian fitted at the mode."""
    design, response = simulate(family, seed)
    mean, variance = _MOMENTS[family]
    mode = np.zeros(len(COEFFICIENTS))
    for _ in range(100):
        eta = design @ mode
        curvature = design.T * variance(eta) @ design + np.eye(mode.size) / PRIOR_VARIANCE
        slope = design.T @ (response - mean(eta)) - mode / PRIOR_VARIANCE
        newton = np.linalg.solve(curvature, slope)
        mode += newton / max(1, 2 * np.linalg.norm(newton))
    return Problem(ridge_model(family, design, response), mode, 2.38 / np.trace(curvature) ** 0.5)
