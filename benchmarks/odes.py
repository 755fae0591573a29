"""Differential equations solved by SciPy, behind Ops with no gradient."""

import multiprocessing
from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from posteriors import Columns, Posterior
from pytensor.compile.ops import wrap_py
from scipy.integrate import odeint

# Forked chains share it.
calls = multiprocessing.Value("q", 0)


def _solved(
    slope: Callable[..., tuple], start: np.ndarray, times: np.ndarray, rates: np.ndarray
) -> np.ndarray:
    with calls.get_lock():
        calls.value += 1
    path, report = odeint(slope, start, times, tuple(rates.tolist()), full_output=True)
    return path if report["message"] == "Integration successful." else np.full_like(path, np.nan)


def _predation(
    state: np.ndarray, _: float, birth: float, loss: float, death: float, gain: float
) -> tuple:
    prey, predators = state.tolist()
    return (birth - loss * predators) * prey, (gain * prey - death) * predators


def _lynx_hare(data: Columns) -> None:
    times = np.append(0.0, data["ts"])

    @wrap_py(itypes=[pt.dvector, pt.dvector], otypes=[pt.dmatrix])
    def solve(rates: np.ndarray, start: np.ndarray) -> np.ndarray:
        return _solved(_predation, start, times, rates)

    theta = pm.TruncatedNormal("theta", [1, 0.05, 1, 0.05], [0.5, 0.05, 0.5, 0.05], lower=0)
    path = solve(theta, pm.LogNormal("z_init", np.log(10), 1, shape=2))
    noise = pm.LogNormal("sigma", -1, 1, shape=2)
    pm.LogNormal("y", pt.log(path), noise, observed=np.vstack([data["y_init"], data["y"]]))


LYNX_HARE = Posterior("ODE", "hudson_lynx_hare", _lynx_hare, "hudson_lynx_hare-lotka_volterra")


def ridge() -> pm.Model:
    """Saturating elimination, seen where it hardly saturates: only V/K is well known."""
    times = np.arange(13.0)

    @wrap_py(itypes=[pt.dvector], otypes=[pt.dmatrix])
    def solve(rates: np.ndarray) -> np.ndarray:
        return _solved(lambda c, _, v, k: (-v * c[0] / (k + c[0]),), np.array([5.0]), times, rates)

    seen = np.random.default_rng(0).normal(
        solve(pt.as_tensor([2.0, 6.0])).eval(mode="FAST_COMPILE"), 0.15
    )
    with pm.Model() as model:
        path = solve(pm.HalfNormal("rates", [10, 30]))
        pm.Normal("y", path, pm.HalfNormal("noise"), observed=seen)
    return model
