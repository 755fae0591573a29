"""Eight real posteriors from posteriordb (the Stan developers, BSD-3-Clause), as PyMC models.

The predictors are used raw: their poor scaling is part of the test.
"""

import json
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm

Columns = dict[str, np.ndarray]


def _design(*columns: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(columns[0])), *columns])


def _nes2000_design(data: Columns) -> np.ndarray:
    ages = [data["age_discrete"] == group for group in (2, 3, 4)]
    rest = [data[name] for name in ("educ1", "gender", "income")]
    return _design(data["real_ideo"], data["race_adj"], *ages, *rest)


def _mesquite_design(data: Columns) -> np.ndarray:
    sizes = ("diam1", "diam2", "canopy_height", "total_height", "density")
    return _design(*(np.log(data[name]) for name in sizes), data["group"])


# From a regression's data to its design and its response.
DESIGNS: dict[str, Callable[[Columns], tuple[np.ndarray, np.ndarray]]] = {
    "kidiq": lambda d: (
        _design(d["mom_hs"], d["mom_iq"], d["mom_hs"] * d["mom_iq"]),
        d["kid_score"],
    ),
    "nes2000": lambda d: (_nes2000_design(d), d["partyid7"].astype(float)),
    "mesquite": lambda d: (_mesquite_design(d), np.log(d["weight"])),
    "wells": lambda d: (
        _design(d["dist"], d["arsenic"], d["educ"], d["dist"] * d["arsenic"]),
        d["switched"],
    ),
    "poisson": lambda d: (_design(*(d["year"] ** power for power in (1, 2, 3))), d["C"]),
}


def _flat_regression(name: str, data: Columns) -> None:
    design, response = DESIGNS[name](data)
    beta = pm.Flat("beta", shape=design.shape[1])
    pm.Normal("y", design @ beta, pm.HalfFlat("sigma"), observed=response)


def _kidiq(data: Columns) -> None:
    design, response = DESIGNS["kidiq"](data)
    pm.Normal(
        "y", design @ pm.Flat("beta", shape=4), pm.HalfCauchy("sigma", 2.5), observed=response
    )


def _diamonds(data: Columns) -> None:
    centred = data["X"][:, 1:] - data["X"][:, 1:].mean(axis=0)
    slopes = pm.Normal("b", 0, 1, shape=centred.shape[1])
    intercept = pm.StudentT("Intercept", nu=3, mu=8, sigma=10)
    sigma = pm.HalfStudentT("sigma", nu=3, sigma=10)
    pm.Normal("y", intercept + centred @ slopes, sigma, observed=data["Y"])


def _wells(data: Columns) -> None:
    design, response = DESIGNS["wells"](data)
    pm.Bernoulli("y", logit_p=design @ pm.Flat("beta", shape=5), observed=response)


def _poisson(data: Columns) -> None:
    design, response = DESIGNS["poisson"](data)
    pm.Poisson("y", pm.math.exp(design @ pm.Normal("beta", 0, 10, shape=4)), observed=response)


def _eight_schools(data: Columns) -> None:
    mu = pm.Normal("mu", 0, 5)
    tau = pm.HalfCauchy("tau", 5)
    theta = pm.Deterministic("theta", mu + tau * pm.Normal("offset", shape=len(data["y"])))
    pm.Normal("y", theta, data["sigma"], observed=data["y"].astype(float))


def _radon(data: Columns) -> None:
    mean = pm.Normal("mu_alpha", 0, 10)
    spread = pm.HalfNormal("sigma_alpha", 1)
    alpha = mean + spread * pm.Normal("offset", shape=int(data["J"]))
    expected = alpha[data["county_idx"] - 1] + pm.Normal("beta", 0, 10) * data["floor_measure"]
    pm.Normal("y", expected, pm.HalfNormal("sigma_y", 1), observed=data["log_radon"])


def _read_zipped_json(folder: Path, relative: str) -> Any:
    path = folder / "posterior_database" / f"{relative}.json.zip"
    if not path.exists():
        raise SystemExit(f"{path} is missing: pass the top folder of a clone of posteriordb.")
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read(path.stem))


@dataclass(frozen=True)
class Posterior:
    """A model, with the names of its data and reference draws in posteriordb."""

    group: str
    data_name: str
    define: Callable[[Columns], None]
    reference_name: str | None = None

    def data(self, folder: Path) -> Columns:
        data = _read_zipped_json(folder, f"data/data/{self.data_name}")
        return {name: np.asarray(column) for name, column in data.items()}

    def model_of(self, data: Columns) -> pm.Model:
        with pm.Model() as model:
            self.define(data)
        return model

    def model(self, folder: Path) -> pm.Model:
        return self.model_of(self.data(folder))

    def reference_draws(self, folder: Path) -> Columns:
        """Draws shaped (chain, draw), under 1-based names such as `beta[2]`."""
        relative = f"reference_posteriors/draws/draws/{self.reference_name}"
        chains = _read_zipped_json(folder, relative)
        return {name: np.array([chain[name] for chain in chains]) for name in chains[0]}


POSTERIORS = {
    "kidiq": Posterior("GLM", "kidiq", _kidiq, "kidiq-kidscore_interaction"),
    "nes2000": Posterior("GLM", "nes2000", partial(_flat_regression, "nes2000"), "nes2000-nes"),
    "mesquite": Posterior(
        "GLM", "mesquite", partial(_flat_regression, "mesquite"), "mesquite-logmesquite"
    ),
    "diamonds": Posterior("GLM", "diamonds", _diamonds, "diamonds-diamonds"),
    "wells": Posterior("GLM", "wells_data", _wells),
    "poisson": Posterior("GLM", "GLM_Poisson_Data", _poisson),
    "eight_schools": Posterior(
        "hierarchy", "eight_schools", _eight_schools, "eight_schools-eight_schools_noncentered"
    ),
    "radon": Posterior("hierarchy", "radon_mn", _radon),
}
