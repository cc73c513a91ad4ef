# %% [markdown]
# # Why correct
#
# Error in a covariate does more than shrink its slope. Anything correlated with the true value carries information
# that the measurement lost, so it looks like a predictor, and a larger sample only makes that more certain.
#
# ## Ignoring the error selects a proxy
#
# In these simulated data the outcome depends on `x` alone, with slope 1.2. We see `w`, which is `x` plus error, and a
# `proxy` that is correlated 0.7 with `x` and has no effect.

# %%
import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

import mevs_formula as mf

random, n = np.random.default_rng(0), 4000
x = random.normal(size=n)
data = pd.DataFrame(
    {
        "y": random.binomial(1, expit(1.2 * x)),
        "w": x + random.normal(0, 0.6, n),
        "proxy": 0.7 * x + random.normal(0, 0.71, n),
    }
)
formula = "y ~ me(w, sd=0.6) + proxy"
fits = {method: mf.mevs(formula, data, "binomial", method=method).fit() for method in ("naive", "auto")}
print(pd.DataFrame({method: fit.params for method, fit in fits.items()}).round(3))

# %% [markdown]
# ## Replicates
#
# The error's size is seldom known. A second reading on some rows is enough to estimate it, and the standard errors
# then allow for that estimate.

# %%
data["again"] = np.where(random.uniform(size=n) < 0.15, x + random.normal(0, 0.6, n), np.nan)
replicated = mf.mevs("y ~ me(cbind(w, again)) + proxy", data, "binomial").fit()
print(replicated.summary())

# %% [markdown]
# ## When the size is a guess
#
# statsmodels ships an extract of the 1996 American National Election Study. `selfLR` is where 944 respondents place
# themselves on a seven-point scale from left to right, and `vote` is 1 for Dole. One survey question measures ideology
# imperfectly, and these data cannot say how imperfectly. So we ask how the conclusions depend on its
# *reliability*, the share of the answers' variance that is real.
# Additive normal error is only an approximation for a seven-point scale. The warning says that BIC has dropped some
# weaker effects too.

# %%
survey = sm.datasets.anes96.load_pandas().data
votes = mf.mevs("vote ~ me(selfLR, reliability=0.85) + ClinLR + DoleLR + age + educ + income", survey, "binomial")
outcome = votes.fit().refit().sensitivity("selfLR", reliability=[1, 0.95, 0.9, 0.85, 0.8])
print(outcome)
print(outcome.selected.map(", ".join).to_string())
figure = outcome.plot()

# %% [markdown]
# Reliability 1 is the ordinary logistic regression. The slope of ideology grows as the assumed reliability
# falls, and so does its interval, so a report should give the range and not one figure.
