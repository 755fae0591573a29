"""posteriordb's models in Stan, with the priors and the forms of our PyMC ones."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from multilevel_models import ELECTION_FACTORS, election_design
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


def _election_data(columns: Columns) -> dict[str, Any]:
    """The levels of all five factors, numbered in one run."""
    design, counts = election_design(columns), [int(columns[f"n_{k}"]) for k in ELECTION_FACTORS]
    firsts = np.cumsum([0, *counts[:-1]])
    level = np.array([columns[k] for k in ELECTION_FACTORS]) + firsts[:, None]
    effects = {"J": sum(counts), "factor": np.repeat(np.arange(1, 6), counts), "level": level}
    return {"N": len(design), "X": design, "y": columns["y"], **effects}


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
_DIAMONDS = """
data { int N; int K; matrix[N, K] X; vector[N] Y; }
transformed data {
  matrix[N, K - 1] centred;
  for (k in 2:K) centred[:, k - 1] = X[:, k] - mean(X[:, k]);
}
parameters { vector[K - 1] b; real a; real<lower=0> sigma; }
model {
  b ~ std_normal(); a ~ student_t(3, 8, 10); sigma ~ student_t(3, 0, 10);
  Y ~ normal_id_glm(centred, a, b, sigma);
}
"""
_ELECTION = """
data {
  int N; matrix[N, 5] X; array[N] int y; int J; array[J] int factor; array[5, N] int level;
}
parameters { vector[5] beta; vector<lower=0, upper=100>[5] sigma; vector[J] z; }
transformed parameters { vector[J] u = sigma[factor] .* z; }
model {
  beta ~ normal(0, 100); z ~ std_normal();
  y ~ bernoulli_logit_glm(
    X, u[level[1]] + u[level[2]] + u[level[3]] + u[level[4]] + u[level[5]], beta
  );
}
"""
_BYM2 = """
data {
  int N; int N_edges; array[N_edges] int node1; array[N_edges] int node2;
  array[N] int y; vector[N] E; real scaling_factor;
}
transformed data { vector[N] offsets = log(E); }
parameters {
  real beta; real<lower=0> sigma; real<lower=0, upper=1> rho; vector[N] theta; vector[N] phi;
}
model {
  beta ~ std_normal(); sigma ~ std_normal(); rho ~ beta(0.5, 0.5); theta ~ std_normal();
  target += -0.5 * dot_self(phi[node1] - phi[node2]);
  sum(phi) ~ normal(0, 0.001 * N);
  vector[N] mixed = sqrt(1 - rho) * theta + sqrt(rho / scaling_factor) * phi;
  y ~ poisson_log(offsets + beta + sigma * mixed);
}
"""
_LYNX_HARE = """
functions {
  vector predation(real t, vector z, vector theta) {
    return [(theta[1] - theta[2] * z[2]) * z[1], (theta[4] * z[1] - theta[3]) * z[2]]';
  }
}
data { int N; array[N] real ts; vector[2] y_init; array[N] vector[2] y; }
parameters { vector<lower=0>[4] theta; vector<lower=0>[2] z_init; vector<lower=0>[2] sigma; }
model {
  array[N] vector[2] z = ode_rk45(predation, z_init, 0, ts, theta);
  theta ~ normal([1, 0.05, 1, 0.05]', [0.5, 0.05, 0.5, 0.05]');
  z_init ~ lognormal(log(10), 1); sigma ~ lognormal(-1, 1);
  y_init ~ lognormal(log(z_init), sigma);
  for (n in 1:N) y[n] ~ lognormal(log(z[n]), sigma);
}
"""
_RADON_PROGRAM = StanProgram(_RADON, _only("N", "J", "county_idx", "floor_measure", "log_radon"))

# The multilevel ones are non-centred, which suits NUTS best.
SMALL_PROGRAMS = {
    "kidiq": _regression("kidiq", _REAL, _SIGMA, f"sigma ~ cauchy(0, 2.5); {_LINEAR}"),
    "nes2000": _regression("nes2000", _REAL, _SIGMA, _LINEAR),
    "mesquite": _regression("mesquite", _REAL, _SIGMA, _LINEAR),
    "wells": _regression("wells", _COUNTS, "", "y ~ bernoulli_logit_glm(X, 0, beta);"),
    "poisson": _regression(
        "poisson", _COUNTS, "", "beta ~ normal(0, 10); y ~ poisson_log_glm(X, 0, beta);"
    ),
    "eight_schools": StanProgram(_EIGHT_SCHOOLS, _only("J", "y", "sigma")),
    "radon_mn": _RADON_PROGRAM,
    "seeds": StanProgram(_SEEDS, _seeds_data),
    "peregrines": StanProgram(_PEREGRINES, _only("n", "year", "C")),
}
COSTLY_PROGRAMS = {
    "diamonds": StanProgram(_DIAMONDS, _only("N", "K", "X", "Y")),
    "radon_all": _RADON_PROGRAM,
    "election88": StanProgram(_ELECTION, _election_data),
    "BYM2": StanProgram(_BYM2, _only("N", "N_edges", "node1", "node2", "y", "E", "scaling_factor")),
    "Lynx and hare": StanProgram(_LYNX_HARE, _only("N", "ts", "y_init", "y")),
}
