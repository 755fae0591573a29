"""Eight real posteriors from posteriordb (the Stan developers, BSD-3-Clause), as PyMC models.

The predictors are used raw: their poor scaling is part of the test.
"""

import json
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm

Columns = dict[str, np.ndarray]


def _design(*columns: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(columns[0])), *columns])


def _flat_regression(design: np.ndarray, response: np.ndarray) -> None:
    beta = pm.Flat("beta", shape=design.shape[1])
    pm.Normal("y", design @ beta, pm.HalfFlat("sigma"), observed=response)


def _kidiq(data: Columns) -> None:
    design = _design(data["mom_hs"], data["mom_iq"], data["mom_hs"] * data["mom_iq"])
    beta = pm.Flat("beta", shape=4)
    pm.Normal("y", design @ beta, pm.HalfCauchy("sigma", 2.5), observed=data["kid_score"])


def _nes2000(data: Columns) -> None:
    ages = [data["age_discrete"] == group for group in (2, 3, 4)]
    rest = [data[name] for name in ("educ1", "gender", "income")]
    design = _design(data["real_ideo"], data["race_adj"], *ages, *rest)
    _flat_regression(design, data["partyid7"].astype(float))


def _mesquite(data: Columns) -> None:
    sizes = ("diam1", "diam2", "canopy_height", "total_height", "density")
    design = _design(*(np.log(data[name]) for name in sizes), data["group"])
    _flat_regression(design, np.log(data["weight"]))


def _diamonds(data: Columns) -> None:
    centred = data["X"][:, 1:] - data["X"][:, 1:].mean(axis=0)
    slopes = pm.Normal("b", 0, 1, shape=centred.shape[1])
    intercept = pm.StudentT("Intercept", nu=3, mu=8, sigma=10)
    sigma = pm.HalfStudentT("sigma", nu=3, sigma=10)
    pm.Normal("y", intercept + centred @ slopes, sigma, observed=data["Y"])


def _wells(data: Columns) -> None:
    dist, arsenic = data["dist"], data["arsenic"]
    design = _design(dist, arsenic, data["educ"], dist * arsenic)
    pm.Bernoulli("y", logit_p=design @ pm.Flat("beta", shape=5), observed=data["switched"])


def _poisson(data: Columns) -> None:
    design = _design(*(data["year"] ** power for power in (1, 2, 3)))
    pm.Poisson("y", pm.math.exp(design @ pm.Normal("beta", 0, 10, shape=4)), observed=data["C"])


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

    def model(self, folder: Path) -> pm.Model:
        data = _read_zipped_json(folder, f"data/data/{self.data_name}")
        with pm.Model() as model:
            self.define({name: np.asarray(column) for name, column in data.items()})
        return model

    def reference_draws(self, folder: Path) -> Columns:
        """Draws shaped (chain, draw), under 1-based names such as `beta[2]`."""
        relative = f"reference_posteriors/draws/draws/{self.reference_name}"
        chains = _read_zipped_json(folder, relative)
        return {name: np.array([chain[name] for chain in chains]) for name in chains[0]}


POSTERIORS = {
    "kidiq": Posterior("GLM", "kidiq", _kidiq, "kidiq-kidscore_interaction"),
    "nes2000": Posterior("GLM", "nes2000", _nes2000, "nes2000-nes"),
    "mesquite": Posterior("GLM", "mesquite", _mesquite, "mesquite-logmesquite"),
    "diamonds": Posterior("GLM", "diamonds", _diamonds, "diamonds-diamonds"),
    "wells": Posterior("GLM", "wells_data", _wells),
    "poisson": Posterior("GLM", "GLM_Poisson_Data", _poisson),
    "eight_schools": Posterior(
        "hierarchy", "eight_schools", _eight_schools, "eight_schools-eight_schools_noncentered"
    ),
    "radon": Posterior("hierarchy", "radon_mn", _radon),
}
