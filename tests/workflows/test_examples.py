"""Every example at a small size, and the README's code."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import expit, logsumexp, softmax
from statsmodels.datasets import nile

from pymc_dmh import DirectionalMetropolis
from tests.support.montecarlo import Z_LIMIT, assert_expectation

ROOT = Path(__file__).parents[2]


@pytest.fixture
def run_example(monkeypatch, capsys, tmp_path):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def numbers(output, label):
    """The rows of a printed table whose labels start with `label`."""
    rows = [line.split()[1:] for line in output.splitlines() if line.startswith(label)]
    return np.array(rows, dtype=float)


def test_quickstart(run_example):
    mle, mean, mle_se, sd, bulk, tail, rhat = numbers(run_example("quickstart.py"), "beta[").T
    assert len(mle) == 7
    # With 944 rows the posterior is close to the likelihood's normal approximation.
    assert (np.abs(mean - mle) < 0.5 * mle_se).all()
    np.testing.assert_allclose(sd, mle_se, rtol=0.1)
    assert min(*bulk, *tail) > 1000
    assert rhat.max() <= 1.01


def ode_posterior():
    """The rates' means and standard deviations, and the ESS, by importance sampling."""
    example = runpy.run_path(str(ROOT / "examples/ode_likelihood.py"))
    solve, truth = example["log_counts"], np.array(list(example["TRUE_RATES"].values()))
    rng = np.random.default_rng(0)
    observed, noises = rng.normal(solve(truth), example["TRUE_NOISE"]), np.linspace(0.03, 0.6, 100)

    def misfit(logs):
        return (solve(np.exp(logs)) - observed).ravel()

    def logp(logs):
        fits = stats.norm.logpdf(misfit(logs)[:, None], 0, noises).sum(axis=0) - 2 * noises**2
        return logsumexp(fits) + stats.norm.logpdf(logs, np.log([0.7, 0.03] * 2), 0.5).sum()

    best = optimize.least_squares(misfit, np.log(truth), diff_step=1e-4)
    proposal = stats.multivariate_t(
        best.x, best.fun.var() * np.linalg.inv(best.jac.T @ best.jac), 8
    )
    draws = proposal.rvs(1500, random_state=rng)
    weights = softmax([*map(logp, draws)] - proposal.logpdf(draws))
    mean = weights @ np.exp(draws)
    return mean, np.sqrt(weights @ (np.exp(draws) - mean) ** 2), 1 / (weights @ weights)


@pytest.mark.any_pymc
def test_ode_likelihood(run_example):
    output = run_example("ode_likelihood.py", "--draws", "200")
    _, mean, sd, bulk, tail, rhat = numbers(output, "rates[").T
    assert len(mean) == 4
    true_mean, true_sd, size = ode_posterior()
    assert min(*bulk, *tail, size) > 100
    error = Z_LIMIT * np.sqrt(1 / np.minimum(bulk, tail) + 1 / size)
    assert (np.abs(mean - true_mean) / true_sd < error).all()
    assert (np.abs(sd / true_sd - 1) < error / 2**0.5).all()
    assert rhat.max() < 1.05


def test_glm_workflow(run_example, tmp_path):
    output = run_example("glm_workflow.py", "--rows", "300", "--draws", "200")
    assert "The negative binomial fit is in" in output
    assert len(output.split("== Prediction for new rows")[1].strip().splitlines()) == 6
    assert {path.name for path in (tmp_path / "output").iterdir()} == {"visits.png", "visits.nc"}


@pytest.mark.any_pymc
def test_multilevel(run_example):
    output = run_example("multilevel.py")
    mean, error, _, bulk, tail, rhat = numbers(output, ("centred", "non-centred", "Bambi")).T
    assert len(mean) == 3
    assert np.ptp(mean) < Z_LIMIT * np.sqrt(2) * error.max()
    assert min(*bulk, *tail) > 1000
    assert rhat.max() <= 1.01


@pytest.mark.any_pymc
def test_smooth(run_example, tmp_path):
    noise, error, ess, rhat = numbers(run_example("smooth.py"), ("smooth", "walk")).T
    # The walk's noise, by quadrature.
    flow, grid = nile.load().data["volume"].to_numpy() - 1000, np.linspace(1, 220, 100)
    logps = []
    for scale in grid:
        variances, vectors = np.linalg.eigh(300**2 + scale**2 * np.minimum.outer(*[range(100)] * 2))
        widths = np.sqrt(variances + grid[:, None] ** 2)
        logps.append(stats.norm.logpdf(flow @ vectors, 0, widths).sum(axis=1))
    weights = softmax(logps - np.add.outer(grid**2, grid**2) / 2 / 200**2).sum(axis=0)
    assert abs(noise[1] - weights @ grid) < Z_LIMIT * error[1]
    assert ess.min() > 1000
    assert rhat.max() <= 1.01
    assert (tmp_path / "output/smooth.png").stat().st_size > 10_000


@pytest.mark.any_pymc
def test_synthetic_control(run_example, tmp_path):
    ((effect, spread, ess, rhat),) = numbers(run_example("synthetic_control.py"), "effect")
    # The mean of 30 weeks has noise of its own.
    assert abs(effect - 2) < Z_LIMIT * np.hypot(spread, 0.3 / 30**0.5) < 1
    assert ess > 1000
    assert rhat <= 1.01
    assert (tmp_path / "output/control.png").stat().st_size > 10_000


@pytest.mark.any_pymc
def test_cross_validation(run_example, tmp_path):
    output = run_example("cross_validation.py")
    plain, corrected = numbers(output, ("PSIS", "refits")).ravel()
    # With an effect for each row, PSIS cannot undo what a row has taught the fit.
    assert corrected < plain - 1
    assert (tmp_path / "output/cross_validation.png").exists()


@pytest.mark.any_pymc
def test_paper(run_example, tmp_path):
    output = run_example("paper", "--quick")
    assert len(re.findall(r" (RWMH|MALA|unstretched|A?DMH|default) +\d", output)) == 3 * 3 * 6
    assert len(list((tmp_path / "output").glob("*.png"))) == 5


@pytest.mark.parametrize(
    ("family", "mean"), [("Normal", lambda eta: eta), ("Bernoulli", expit), ("Poisson", np.exp)]
)
def test_gradients_equal_the_papers_closed_forms(family, mean):
    ridge = runpy.run_path(str(ROOT / "examples/paper/ridge.py"))
    design, response = ridge["simulate"](family, 1)
    target = DirectionalMetropolis(
        model=ridge["ridge_model"](family, design, response)
    )._sampler.target
    for beta in np.random.default_rng(0).normal(size=(5, 6)):
        target(beta, gradient := np.empty(6))
        expected = design.T @ (response - mean(design @ beta)) - beta / ridge["PRIOR_VARIANCE"]
        np.testing.assert_allclose(gradient, expected)


def test_the_readmes_code():
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
    exec(code, names := {})
    # Three observations with mean 1 and sd 1, under a Normal(0, 10) prior.
    assert_expectation(names["idata"].posterior["mu"], 3 / 3.01)
