"""Takes every way of sampling once, on a small multilevel GLM, and checks that they agree."""

import tempfile

import numpy as np
import pymc as pm
from distributed import Client

import pymc_dmh

if __name__ == "__main__":
    run = {"draws": 500, "tune": 200, "chains": 4, "random_seed": 1}
    with pm.Model(), tempfile.TemporaryDirectory() as folder:
        effects = pm.Normal("effects", pm.Normal("mean"), pm.HalfNormal("scale"), shape=4)
        pm.Poisson("y", pm.math.exp(effects), observed=[3, 1, 4, 2])
        step = pymc_dmh.DirectionalMetropolis()
        expected = pm.sample(step=step, cores=2, progressbar=False, **run)
        with pymc_dmh.as_default():
            by_default = pm.sample(cores=1, progressbar=False, target_accept=0.9, **run)
        pymc_dmh.sample(step=step, checkpoint=folder, **run | {"draws": 100})
        resumed = pymc_dmh.sample(step=step, checkpoint=folder, target_ess=100, **run)
        with Client(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
            remote = pymc_dmh.sample(client=client, **run)
    for idata in (by_default, resumed, remote):
        np.testing.assert_array_equal(idata.posterior["scale"], expected.posterior["scale"])
    assert pymc_dmh.summary(expected)["ess_bulk"].min() > 400
