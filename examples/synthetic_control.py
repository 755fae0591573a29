"""A synthetic control: one region's sales as a weighted mean of eight others, before a campaign.

The data are simulated, and the campaign adds 2 a week. The plot goes to output/control.png.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_dmh

WEEKS, BEFORE, TRUE_EFFECT = 100, 70, 2.0
TRUE_WEIGHTS = np.array([0.45, 0.3, 0.2, 0.05, 0, 0, 0, 0])


def simulate() -> tuple[np.ndarray, np.ndarray]:
    rng, regions = np.random.default_rng(0), TRUE_WEIGHTS.size
    trends = rng.normal(0.1, 0.5, (WEEKS, 3)).cumsum(axis=0) @ rng.uniform(0.3, 1.2, (3, regions))
    donors = rng.normal(30 + rng.normal(0, 3, regions) + trends, 0.3)
    return donors, rng.normal(
        donors @ TRUE_WEIGHTS + TRUE_EFFECT * (np.arange(WEEKS) >= BEFORE), 0.3
    )


def main() -> None:
    donors, sales = simulate()
    with pm.Model():
        weights = pm.Dirichlet("weights", np.ones(TRUE_WEIGHTS.size))
        pm.Normal("y", donors[:BEFORE] @ weights, pm.HalfNormal("noise"), observed=sales[:BEFORE])
        idata = pymc_dmh.sample(random_seed=1, quiet=True)
    drawn, table = idata.posterior["weights"].values, pymc_dmh.summary(idata)
    control = drawn @ donors.T
    effect = (sales - control)[..., BEFORE:].mean(axis=-1)
    figures = effect.mean(), effect.std(), table["ess_bulk"].min(), table["r_hat"].max()
    print("      ", *(f"{name:>8}" for name in ("mean", "sd", "ess", "rhat")))
    print("effect", *(f"{number:8.3f}" for number in figures))

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    low, middle, high = np.quantile(control, [0.05, 0.5, 0.95], axis=(0, 1))
    left.plot(sales, ".", color="0.4", label="Observed")
    left.plot(middle, label="Synthetic control")
    left.fill_between(range(WEEKS), low, high, alpha=0.25, linewidth=0, label="90% interval")
    left.axvline(BEFORE - 0.5, color="0.7", linestyle="--", label="Campaign starts")
    left.set(xlabel="Week", ylabel="Sales")
    left.legend(frameon=False)
    right.violinplot(drawn.reshape(-1, TRUE_WEIGHTS.size), showextrema=False)
    right.plot(np.arange(TRUE_WEIGHTS.size) + 1, TRUE_WEIGHTS, "k_", markersize=14, label="Truth")
    right.set(xlabel="Donor region", ylabel="Weight")
    right.legend(frameon=False)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/control.png", dpi=100)


if __name__ == "__main__":
    main()
