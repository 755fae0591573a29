"""Random models, held to PyMC's logp and gradient. DMH_MODELS sets how many."""

import os

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_dmh import DirectionalMetropolis
from tests.support.targets import assert_same_as_pymc

MODELS = int(os.environ.get("DMH_MODELS", "40"))
INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
DTYPES = ["bool", *INTEGERS, "float32", "float64"]
exp = pm.math.exp


class Composer:
    def __init__(self, seed):
        self.rng, self.names = np.random.default_rng(seed), (f"v{k}" for k in range(1000))
        self.rows = int(self.pick([1, 7, 40, 300]))

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def stored(self, array):
        """As an array, or as pm.Data."""
        is_data = self.rng.random() < 0.3 and 1 not in array.shape
        return pm.Data(next(self.names), array) if is_data else array

    def numbers(self, shape, low=-3, high=3, dtypes=DTYPES):
        dtype = np.dtype(self.pick(dtypes))
        if dtype.kind == "f":
            values = self.rng.uniform(low, high, shape)
        else:
            low = max(low, 0) if dtype.kind in "ub" else low
            values = self.rng.integers(low, 2 if dtype.kind == "b" else high + 1, shape)
        return self.stored(np.asarray(values).astype(dtype))

    def normal(self, *shape):
        # A prior that is not typed, as Bambi's are not.
        scale = self.pick([1, 2.5, self.rng.uniform(1, 3)])
        return pm.Normal(next(self.names), 0, scale, shape=shape)

    def positive(self):
        name = next(self.names)
        return self.pick(
            [
                lambda: pm.HalfNormal(name),
                lambda: pm.Gamma(name, 2, 1),
                lambda: pm.Uniform(name, 0, 3),
                lambda: exp(pm.Normal(name)),
            ]
        )()

    def effects(self, count):
        name, scale = next(self.names), self.positive()
        series = {"init_dist": self.pick([pm.Normal, pm.Laplace]).dist(1, 2), "shape": count}
        return self.pick(
            [
                lambda: self.normal(count),
                lambda: pm.Normal(name, self.normal(), scale, shape=count),
                lambda: pm.Normal(name, self.numbers(count) * self.normal(), tau=scale),
                lambda: scale * self.normal(count),
                lambda: self.normal() + pm.Normal(name, 1, 2, shape=count) / scale,
                lambda: (scale * self.normal(count) * self.numbers(count, 1)).cumsum(),
                lambda: pt.concatenate([[0], self.normal(count - 1)]) * scale,
                lambda: pm.GaussianRandomWalk(name, self.normal(), scale, **series),
                lambda: pm.AR(name, self.normal(2) / 3, scale, constant=True, **series),
                lambda: pm.StudentT(
                    name, nu=self.positive(), mu=self.normal(), sigma=scale, shape=count
                ),
                lambda: scale * pm.Gumbel(name, 1, 2, shape=count),
                lambda: pt.log(pm.Gamma(name, 1 + scale, self.positive(), shape=count)),
                lambda: pm.Beta(name, 1 + scale, 2, shape=count),
                lambda: (self.kernel_factor(scale) @ pm.Normal(name, shape=12))[:count],
                lambda: pm.ZeroSumNormal(name, scale, shape=count),
                lambda: pt.log(pm.LogNormal(name, self.normal(), scale, shape=count)),
                lambda: pm.MvNormal(name, self.normal(2), self.covariance(), shape=(count, 2))[
                    :, 1
                ],
            ]
        )()

    def kernel_factor(self, scale):
        return pt.linalg.cholesky(scale * np.eye(12) + 0.5)

    def covariance(self):
        return self.positive() * np.eye(2) + 0.5

    def term(self):
        rows, width = self.rows, int(self.pick([1, 2, 6]))
        group = self.numbers(rows, 0, 2, INTEGERS[:-1])
        return self.pick(
            [
                lambda: self.normal() * self.numbers(rows),
                lambda: (
                    self.normal() * self.numbers(rows, 1, 100) / self.numbers((), 50, 120, INTEGERS)
                ),
                lambda: pm.math.dot(self.numbers((rows, width)), self.normal(width)),
                lambda: self.normal(width) @ pt.as_tensor(self.numbers((width, rows))),
                lambda: (self.normal(width) * self.numbers((rows, width))).sum(axis=1),
                lambda: self.normal(2)[1] * self.numbers(rows) - self.numbers(rows),
                lambda: self.effects(3)[group],
                lambda: self.effects(3)[group] * self.numbers(rows),
                lambda: self.positive() * self.normal(3)[group],
                lambda: self.normal(3, 2)[group, self.numbers(rows, 0, 1, INTEGERS[:-1])],
                lambda: pt.tanh(self.normal() * self.numbers(rows)),
            ]
        )()

    def predictor(self):
        eta = self.term()
        for _ in range(self.rng.integers(3)):
            eta = self.pick([pt.add, pt.sub])(eta, self.term())
        eta = self.pick(
            [
                lambda: eta,
                lambda: self.normal() + eta,
                lambda: -eta / 2,
                lambda: pm.Deterministic(next(self.names), eta),
                lambda: eta[:, None] - self.normal(3),
            ]
        )()
        return eta, (self.rows, 3)[: eta.ndim]

    def rate(self, eta, shape):
        def factor():
            return self.numbers(self.pick([(), shape]), 1, 120)

        return self.pick(
            [
                lambda: exp(eta),
                lambda: exp(eta) * factor() * factor(),
                lambda: factor() * exp(eta) / factor(),
                lambda: self.positive() * exp(eta) * 60 * 60,
                lambda: 1 / exp(-eta),
                lambda: pt.softplus(eta),
            ]
        )()

    def chance(self, eta):
        return self.pick(
            [
                {"logit_p": eta},
                {"p": pm.math.sigmoid(eta)},
                {"p": 1 / (1 + exp(-eta))},
                {"p": pm.math.invprobit(eta / 10)},
            ]
        )

    def noise(self, shape):
        return self.pick(
            [
                lambda: self.positive(),
                lambda: self.numbers((), 1, 120, DTYPES[1:]),
                lambda: self.positive() * self.numbers(shape, 1, 120) * self.numbers((), 1, 120),
            ]
        )()

    def likelihood(self):
        (eta, shape), name = self.predictor(), next(self.names)

        def counts(low=0, high=120):
            return self.numbers(shape, low, high, ["bool", *INTEGERS[:-1]])

        def reals(low=-3):
            return self.numbers(shape, low, 120)

        self.pick(
            [
                lambda: pm.Bernoulli(name, **self.chance(eta), observed=counts(0, 1)),
                lambda: pm.Binomial(name, 120, **self.chance(eta), observed=counts()),
                lambda: pm.Poisson(name, self.rate(eta, shape), observed=counts()),
                lambda: pm.NegativeBinomial(
                    name, self.rate(eta, shape), self.positive(), observed=counts()
                ),
                lambda: pm.Gamma(
                    name, a := self.positive(), a / self.rate(eta, shape), observed=reals(1)
                ),
                lambda: pm.Normal(name, eta, self.noise(shape), observed=reals()),
                lambda: pm.Normal(name, eta, tau=self.positive(), observed=reals()),
                lambda: pm.StudentT(
                    name, self.positive(), eta, sigma=self.noise(shape), observed=reals()
                ),
            ]
        )()


def composed(seed):
    composer = Composer(seed)
    with pm.Model() as model:
        for _ in range(composer.pick([1, 1, 2])):
            composer.likelihood()
    return model


# PyTensor computes with small integers and float32 data in single precision, and we do not.
PRECISION = 2e-6


@pytest.mark.parametrize("seed", range(MODELS))
def test_on_the_tape(seed):
    step = DirectionalMetropolis(model=composed(seed))
    assert_same_as_pymc(step, seed=seed, precision=PRECISION)


@pytest.mark.parametrize("seed", range(MODELS, MODELS + MODELS // 20))
def test_compiled(seed):
    step = DirectionalMetropolis(model=composed(seed), tape=False)
    assert_same_as_pymc(step, seed=seed, precision=PRECISION)
