"""posteriordb's small models in Stan, with the priors and the forms of our PyMC ones."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from posteriors import DESIGNS, Columns


class StanProgram(NamedTuple):
    code: str
    # From posteriordb's data to the program's.
    data: Callable[[Columns], dict[str, Any]]


def _regression(name: str, response: str, parameters: str, model: str) -> StanProgram:
    def data(columns: Columns) -> dict[str, Any]:
        design, y = DESIGNS[name](columns)
        return {"N": len(design), "K": design.shape[1], "X": design, "y": y}

    declared = f"data {{ int N; int K; matrix[N, K] X; {response} y; }}"
    return StanProgram(
        f"{declared} parameters {{ vector[K] beta; {parameters} }} model {{ {model} }}", data
    )


def _only(*names: str) -> Callable[[Columns], dict[str, Any]]:
    return lambda columns: {name: columns[name] for name in names}


def _seeds_data(columns: Columns) -> dict[str, Any]:
    x1, x2 = columns["x1"], columns["x2"]
    design = np.column_stack([np.ones(len(x1)), x1, x2, x1 * x2])
    return {"I": len(x1), "X": design, "n": columns["n"], "N": columns["N"]}


_REAL, _COUNTS, _SIGMA = "vector[N]", "array[N] int", "real<lower=0> sigma;"
_LINEAR = "y ~ normal_id_glm(X, 0, beta, sigma);"
_EIGHT_SCHOOLS = """
data { int J; vector[J] y; vector[J] sigma; }
parameters { real mu; real<lower=0> tau; vector[J] z; }
transformed parameters { vector[J] theta = mu + tau * z; }
model { mu ~ normal(0, 5); tau ~ cauchy(0, 5); z ~ std_normal(); y ~ normal(theta, sigma); }
"""
_RADON = """
data { int N; int J; array[N] int county_idx; vector[N] floor_measure; vector[N] log_radon; }
parameters { vector[2] mu; vector<lower=0>[3] sigma; vector[J] a_z; vector[J] b_z; }
transformed parameters {
  vector[J] a = mu[1] + sigma[1] * a_z;
  vector[J] b = mu[2] + sigma[2] * b_z;
}
model {
  mu ~ normal(0, 10); sigma ~ std_normal(); a_z ~ std_normal(); b_z ~ std_normal();
  log_radon ~ normal(a[county_idx] + b[county_idx] .* floor_measure, sigma[3]);
}
"""
_SEEDS = """
data { int I; matrix[I, 4] X; array[I] int n; array[I] int N; }
parameters { vector[4] alpha; real<lower=0> tau; vector[I] z; }
transformed parameters { vector[I] plates = z / sqrt(tau); }
model {
  alpha ~ normal(0, 1000); tau ~ gamma(0.001, 0.001); z ~ std_normal();
  n ~ binomial_logit(N, X * alpha + plates);
}
"""
_PEREGRINES = """
data { int n; vector[n] year; array[n] int C; }
transformed data {
  matrix[n, 4] X = append_col(append_col(rep_vector(1, n), year), append_col(year .^ 2, year .^ 3));
}
parameters { vector<lower=-20, upper=20>[4] beta; real<lower=0, upper=5> sigma; vector[n] z; }
transformed parameters { vector[n] years = sigma * z; }
model { z ~ std_normal(); C ~ poisson_log(X * beta + years); }
"""

# The multilevel ones are non-centred, which suits NUTS best.
STAN_PROGRAMS = {
    "kidiq": _regression("kidiq", _REAL, _SIGMA, f"sigma ~ cauchy(0, 2.5); {_LINEAR}"),
    "nes2000": _regression("nes2000", _REAL, _SIGMA, _LINEAR),
    "mesquite": _regression("mesquite", _REAL, _SIGMA, _LINEAR),
    "wells": _regression("wells", _COUNTS, "", "y ~ bernoulli_logit_glm(X, 0, beta);"),
    "poisson": _regression(
        "poisson", _COUNTS, "", "beta ~ normal(0, 10); y ~ poisson_log_glm(X, 0, beta);"
    ),
    "eight_schools": StanProgram(_EIGHT_SCHOOLS, _only("J", "y", "sigma")),
    "radon_mn": StanProgram(_RADON, _only("N", "J", "county_idx", "floor_measure", "log_radon")),
    "seeds": StanProgram(_SEEDS, _seeds_data),
    "peregrines": StanProgram(_PEREGRINES, _only("n", "year", "C")),
}
