"""Multilevel posteriors from posteriordb, with their effects written centred and non-centred."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from posteriors import Columns, Posterior

FORMS = ("centred", "non-centred")
ELECTION_FACTORS = ("age", "edu", "age_edu", "state", "region_full")


def _effects(form: str, name: str, mean: Any, scale: Any, count: int) -> Any:
    if form == "centred":
        return pm.Normal(name, mean, scale, shape=int(count))
    return pm.Deterministic(name, mean + scale * pm.Normal(f"{name}_z", shape=int(count)))


def _eight_schools(form: str, data: Columns) -> None:
    theta = _effects(form, "theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), data["J"])
    pm.Normal("y", theta, data["sigma"], observed=data["y"].astype(float))


def _radon(form: str, data: Columns) -> None:
    a, b = (
        _effects(form, k, pm.Normal(f"mu_{k}", 0, 10), pm.HalfNormal(f"sigma_{k}", 1), data["J"])
        for k in "ab"
    )
    county = data["county_idx"] - 1
    expected = a[county] + b[county] * data["floor_measure"]
    pm.Normal("y", expected, pm.HalfNormal("sigma_y", 1), observed=data["log_radon"])


def _seeds(form: str, data: Columns) -> None:
    x1, x2 = data["x1"], data["x2"]
    design = np.column_stack([np.ones(len(x1)), x1, x2, x1 * x2])
    precision = pm.Gamma("precision", 0.001, 0.001, initval=1.0)
    plates = _effects(form, "plates", 0, precision**-0.5, len(x1))
    logits = design @ pm.Normal("alpha", 0, 1000, shape=4) + plates
    pm.Binomial("y", data["N"], logit_p=logits, observed=data["n"])


def _peregrines(form: str, data: Columns) -> None:
    design = np.vander(data["year"], 4, increasing=True)
    years = _effects(form, "years", 0, pm.Uniform("sigma", 0, 5), len(design))
    trend = design @ pm.Uniform("beta", -20, 20, shape=4)
    pm.Poisson("y", pm.math.exp(trend + years), observed=data["C"])


def election_design(data: Columns) -> np.ndarray:
    black, female = data["black"], data["female"]
    columns = [np.ones(len(black)), black, female, data["v_prev_full"], female * black]
    return np.column_stack(columns)


def _election(form: str, data: Columns) -> None:
    logits = election_design(data) @ pm.Normal("beta", 0, 100, shape=5)
    for factor in ELECTION_FACTORS:
        scale = pm.Uniform(f"sigma_{factor}", 0, 100)
        logits += _effects(form, factor, 0, scale, data[f"n_{factor}"])[data[factor] - 1]
    pm.Bernoulli("y", logit_p=logits, observed=data["y"])


def _bym2(data: Columns) -> None:
    count = int(data["N"])
    rho, phi = pm.Beta("rho", 0.5, 0.5), pm.Flat("phi", shape=count)
    differences = phi[data["node1"] - 1] - phi[data["node2"] - 1]
    pm.Potential("icar", -0.5 * pm.math.sum(differences**2))
    pm.Potential("centring", pm.logp(pm.Normal.dist(0, 0.001 * count), phi.sum()))
    theta = pm.Normal("theta", shape=count)
    mixed = pm.math.sqrt(1 - rho) * theta + pm.math.sqrt(rho / data["scaling_factor"]) * phi
    rate = pm.math.exp(pm.Normal("beta") + pm.HalfNormal("sigma", 1) * mixed)
    pm.Poisson("y", data["E"] * rate, observed=data["y"])


_DEFINITIONS = {
    "eight_schools": ("eight_schools", _eight_schools),
    "radon_mn": ("radon_mn", _radon),
    "radon_all": ("radon_all", _radon),
    "seeds": ("seeds_data", _seeds),
    "peregrines": ("GLMM_Poisson_data", _peregrines),
    "election88": ("election88", _election),
}
MULTILEVEL = {
    name: {form: Posterior("hierarchy", data_name, partial(define, form)) for form in FORMS}
    for name, (data_name, define) in _DEFINITIONS.items()
}
BYM2 = Posterior("hierarchy", "traffic_accident_nyc", _bym2)
