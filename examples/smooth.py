"""A smooth and a random walk, each fitted to the Nile's yearly flow, and plotted side by side.

The data are Cobb's (1978), from statsmodels. The plot goes to output/smooth.png.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from statsmodels.datasets import nile

import pymc_dmh


def smooth(years: np.ndarray) -> None:
    kernel = pm.gp.cov.Matern32(1, ls=pm.LogNormal("length", 3, 1))
    gp = pm.gp.HSGP(m=[60], c=2.0, cov_func=pm.HalfNormal("scale", 200) ** 2 * kernel)
    pm.Deterministic("flow", pm.Normal("mean", 1000, 300) + gp.prior("f", years[:, None]))


def walk(years: np.ndarray) -> None:
    first, scale = pm.Normal.dist(1000, 300), pm.HalfNormal("scale", 200)
    pm.GaussianRandomWalk("flow", sigma=scale, init_dist=first, shape=years.size)


def main() -> None:
    years, volume = nile.load().data[["year", "volume"]].to_numpy().T
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
    print("model", *(f"{name:>8}" for name in ("noise", "mcse", "ess", "rhat")))
    for define, panel in zip((smooth, walk), panels, strict=True):
        with pm.Model() as model:
            define(years)
            pm.Normal("y", model["flow"], pm.HalfNormal("noise", 200), observed=volume)
            idata = pymc_dmh.sample(random_seed=1, quiet=True)
        table = pymc_dmh.summary(idata, var_names=["scale", "noise", "flow"])
        noise, ess = idata.posterior["noise"].values, table["ess_bulk"].min()
        figures = noise.mean(), noise.std() / ess**0.5, ess, table["r_hat"].max()
        print(f"{define.__name__:6}", *(f"{number:8.3f}" for number in figures))

        low, middle, high = np.quantile(idata.posterior["flow"], [0.05, 0.5, 0.95], axis=(0, 1))
        panel.plot(years, volume, ".", color="0.5", label="Observed")
        panel.plot(years, middle, label="Posterior median")
        panel.fill_between(years, low, high, alpha=0.25, linewidth=0, label="90% interval")
        panel.set(title={smooth: "HSGP", walk: "Random walk"}[define], xlabel="Year")
    panels[0].set(ylabel="Flow at Aswan (10⁸ m³)")
    panels[1].legend(loc="lower right", frameon=False)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/smooth.png", dpi=100)


if __name__ == "__main__":
    main()
