"""Fits a model through another library under `as_default`, and checks it against NUTS.

`scripts/libraries` makes an environment for each, and runs this.
"""

import argparse
import contextlib
import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any, NamedTuple

import arviz as az
import measure
import numpy as np
import pandas as pd
from tables import figure, table
from threadpoolctl import threadpool_limits

import pymc_dmh

# As libraries ask it of NUTS. Our step ignores `target_accept`.
RUN = {"chains": 4, "cores": 2, "progressbar": False, "target_accept": 0.95}
MAX_Z = 4.5


class Fit(NamedTuple):
    idata: Any
    # The library's own results, as functions: a summary, and predictions by (chain, draw).
    summarise: Callable[[], Any]
    predict: Callable[[], Any]


def marketing(seed: int) -> Fit:
    """Three years of simulated weekly sales, with channels that are idle in some weeks."""
    from pymc_marketing.mmm import MMM, GeometricAdstock, LogisticSaturation

    rng, weeks = np.random.default_rng(0), 156
    spend = rng.gamma(2, 1, (2, weeks)) * (rng.random((2, weeks)) < 0.7)
    carried = [
        np.convolve(row, rate ** np.arange(8))[:weeks]
        for row, rate in zip(spend, (0.6, 0.2), strict=True)
    ]
    price, season = rng.normal(size=weeks), np.sin(2 * np.pi * np.arange(weeks) / 52.2)
    sales = 10 + 4 * np.tanh(carried[0] / 5) + 3 * np.tanh(carried[1] / 3) - price / 2 + season
    dates = pd.date_range("2021-01-04", periods=weeks, freq="W-MON")
    data = pd.DataFrame({"date": dates, "tv": spend[0], "search": spend[1], "price": price})
    mmm = MMM(
        date_column="date",
        channel_columns=["tv", "search"],
        control_columns=["price"],
        adstock=GeometricAdstock(l_max=8),
        saturation=LogisticSaturation(),
        yearly_seasonality=2,
    )
    idata = mmm.fit(data, pd.Series(rng.normal(sales, 0.4), name="y"), random_seed=seed, **RUN)
    options = {"combined": False, "extend_idata": False, "progressbar": False, "random_seed": seed}
    return Fit(
        idata,
        mmm.compute_mean_contributions_over_time,
        lambda: mmm.sample_posterior_predictive(data[:10], **options)["y"],
    )


def causalpy(seed: int) -> Fit:
    """Carpenter and Dobkin's deaths around the legal drinking age, as a discontinuity."""
    import causalpy as cp

    data = cp.load_data("drinking").rename(columns={"agecell": "age"}).dropna()
    experiment = cp.RegressionDiscontinuity(
        data.assign(treated=data["age"] > 21, age=data["age"] - 21),
        formula="all ~ 1 + age + treated",
        running_variable_name="age",
        treatment_threshold=0,
        model=cp.pymc_models.LinearRegression(sample_kwargs=RUN | {"random_seed": seed}),
    )
    return Fit(
        experiment.idata,
        lambda: experiment.effect_summary().table,
        lambda: experiment.discontinuity_at_threshold,
    )


def bambi(seed: int) -> Fit:
    """Simulated reaction times, with an intercept and a slope for each subject."""
    import bambi

    rng, (subject, day) = np.random.default_rng(0), np.divmod(np.arange(180), 10)
    mean = rng.normal(250, 25, 18)[subject] + rng.normal(10, 6, 18)[subject] * day
    data = pd.DataFrame({"reaction": rng.normal(mean, 25), "day": day, "subject": subject})
    model = bambi.Model("reaction ~ day + (day | subject)", data)
    idata = model.fit(random_seed=seed, **RUN)

    def predict() -> Any:
        found = model.predict(idata, data=data[:3], inplace=False)
        return found["predictions" if "predictions" in found.children else "posterior"]["mu"]

    return Fit(
        idata, lambda: bambi.interpret.slopes(model, idata, "day", average_by="all"), predict
    )


LIBRARIES = {"pymc-marketing": marketing, "causalpy": causalpy, "bambi": bambi}


def columns(*arrays: Any) -> np.ndarray:
    """Shaped (chain, draw, component)."""
    parts = (array.transpose("chain", "draw", ...).values for array in arrays)
    return np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=-1)


def largest_z(ours: np.ndarray, theirs: np.ndarray) -> float:
    """Among the means, the variances and both tails, in units of Monte Carlo error."""
    low, middle, high = np.quantile(theirs, [0.05, 0.5, 0.95], axis=(0, 1))
    found = []
    for statistic in (lambda x: x, lambda x: (x - middle) ** 2, low.__gt__, high.__lt__):
        pair = [statistic(draws).astype(float) for draws in (ours, theirs)]
        sizes = (az.ess(az.convert_to_dataset({"x": x}), method="mean")["x"].values for x in pair)
        variance = sum(x.var(axis=(0, 1)) / size for x, size in zip(pair, sizes, strict=True))
        found.append(np.abs(pair[0].mean(axis=(0, 1)) - pair[1].mean(axis=(0, 1))) / variance**0.5)
    return float(np.max(found))


def timed(fit: Callable[[int], Fit], context: Callable[[], Any]) -> tuple[Fit, float]:
    """The second call, which compiles nothing that is cached."""
    for seed in (1, 2):
        began = time.perf_counter()
        with context(), threadpool_limits(1, "blas"):
            result = fit(seed)
    return result, time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("library", choices=list(LIBRARIES))
    name = parser.parse_args().library
    contexts = {"DMH": pymc_dmh.as_default, "NUTS": contextlib.nullcontext}
    (ours, our_seconds), (theirs, their_seconds) = (
        timed(LIBRARIES[name], context) for context in contexts.values()
    )
    assert "stretch" in ours.idata["sample_stats"]
    assert "stretch" not in theirs.idata["sample_stats"]
    for label, fit in zip(contexts, (ours, theirs), strict=True):
        print(f"{name}'s own summary, under {label}:\n{fit.summarise()}\n")

    # Those with a value for each row follow from the rest.
    names = [k for k, v in ours.idata["posterior"].data_vars.items() if v[0, 0].size <= 20]
    draws = [columns(*(fit.idata["posterior"][k] for k in names)) for fit in (ours, theirs)]
    zs = largest_z(*draws), largest_z(columns(ours.predict()), columns(theirs.predict()))
    rhat = float(az.rhat(az.convert_to_dataset({"x": draws[0]}))["x"].max())
    speeds = measure.least_ess(draws[0]) / our_seconds, measure.least_ess(draws[1]) / their_seconds
    flags = (int(fit.idata["sample_stats"]["diverging"].sum()) for fit in (ours, theirs))
    header = ["Library", "PyMC", "R-hat", "z: parameters", "predictions", "Flagged: DMH, NUTS"]
    row = [f"{name} {version(name)}", version("pymc"), f"{rhat:.3f}", *(f"{z:.1f}" for z in zs)]
    row += [", ".join(map(str, flags)), *map(figure, speeds)]
    print(table([*header, "ESS per second: DMH", "NUTS"], [row]))
    if not (max(zs) < MAX_Z and rhat <= measure.MAX_RHAT):
        raise SystemExit("The two samplers disagree, or ours has not converged.")


if __name__ == "__main__":
    main()
