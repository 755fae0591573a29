"""The `log_likelihood` and `log_prior` of a result, against PyMC's own."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr

from pymc_dmh.sampling import densities
from tests.support.running import quick

SHORT = {"draws": 30, "tune": 30, "chains": 2, "compute_convergence_checks": False}


@pytest.fixture(scope="module")
def model():
    rng, coords = np.random.default_rng(0), {"row": list("abcde"), "kind": [3, 1, 2]}
    with pm.Model(coords=coords) as model:
        scale, p = pm.HalfNormal("scale"), pm.Dirichlet("p", np.ones(3), dims="kind")
        effects = pm.Normal("effects", 0, scale, dims="kind")
        y = pm.Data("data", rng.normal(size=(5, 3)), dims=("row", "kind"))
        pm.Normal("y", effects, pm.Uniform("noise", 0, scale + 1), observed=y, dims=("row", "kind"))
        counts = rng.multinomial(9, [0.2, 0.3, 0.5], 5)
        pm.Multinomial("counts", 9, p, observed=counts, dims=("row", "kind"))
        pm.Censored("wait", pm.Exponential.dist(scale), None, 1.0, observed=[0.3, 1.0])
        pm.Potential("extra", -(scale**2))
    return model


def test_both_groups_are_pymcs(model, monkeypatch):
    # Several chunks, of which the last is short.
    monkeypatch.setattr(densities, "_CHUNK", 150)
    idata = quick(None, model=model, log_likelihood=True, log_prior=True, **SHORT)
    options = {"model": model, "extend_inferencedata": False, "progressbar": False}
    options["compile_kwargs"] = {"mode": "FAST_COMPILE"}
    for group in densities.GROUPS:
        expected = getattr(pm.stats, f"compute_{group}")(idata, **options)
        assert set(idata[group].data_vars) == set(expected.data_vars)
        for name, values in expected.data_vars.items():
            xr.testing.assert_allclose(idata[group][name], values, rtol=1e-9)


def test_it_needs_no_traced_variable_and_takes_names_or_pymcs_keyword(model):
    whole = quick(None, model=model, log_likelihood=True, **SHORT)
    keywords = {"var_names": ["scale"], "idata_kwargs": {"log_likelihood": ["y"]}}
    part = quick(None, model=model, discard_tuned_samples=False, **keywords, **SHORT)
    assert list(part.log_likelihood.data_vars) == ["y"]
    xr.testing.assert_allclose(part.log_likelihood["y"], whole.log_likelihood["y"])


def test_an_unknown_name_is_refused(model):
    with pytest.raises(ValueError, match=r"`log_likelihood` is .*extra.*Potential"):
        quick(None, model=model, log_likelihood=["extra"])
