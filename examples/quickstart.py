"""A logistic regression on raw predictors: who voted for Dole in 1996?

The data are the American National Election Studies', as statsmodels ships them.
"""

import arviz as az
import pymc as pm
import statsmodels.api as sm

from pymc_dmh import DirectionalMetropolis


def main() -> None:
    survey = sm.datasets.anes96.load_pandas().data
    predictors = sm.add_constant(survey[["PID", "selfLR", "age", "educ", "income", "popul"]])

    with pm.Model(coords={"predictor": predictors.columns}):
        beta = pm.Normal("beta", 0, 10, dims="predictor")
        pm.Bernoulli("vote", logit_p=predictors.to_numpy() @ beta, observed=survey["vote"])
        idata = pm.sample(step=DirectionalMetropolis(), chains=4, random_seed=1)

    table = az.summary(idata, round_to="none")[["mean", "sd", "ess_bulk", "ess_tail", "r_hat"]]
    likeliest = sm.Logit(survey["vote"], predictors).fit(disp=False)
    table.insert(0, "mle", likeliest.params.to_numpy())
    table.insert(2, "mle_se", likeliest.bse.to_numpy())
    print(table.to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    main()
