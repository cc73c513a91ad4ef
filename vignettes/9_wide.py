# %% [markdown]
# # More covariates than rows
#
# These simulated data have 200 rows and 500 covariates. Five have an effect, neighbours are correlated, and every one
# is measured with an error variance of 0.25.

# %%
import numpy as np
import pandas as pd

import mevs_formula as mf

random, n, p = np.random.default_rng(0), 200, 500
names = [f"x{j + 1}" for j in range(p)]
correlation = 0.5 ** np.abs(np.subtract.outer(range(p), range(p)))
true = pd.DataFrame(random.normal(size=(n, p)) @ np.linalg.cholesky(correlation).T, columns=names)
slopes = pd.Series({"x1": 3, "x2": 1.5, "x5": 2, "x10": -1.5, "x20": 1})
data = (true + random.normal(0, 0.5, (n, p))).assign(y=true[slopes.index] @ slopes + random.normal(size=n))

# %% [markdown]
# `error_cov=` declares all the errors at once, and `.` means every other column. No option is needed: with too many
# terms to fit together, a forward search first screens them, and EBIC, a criterion that allows for that search, chooses
# among those that pass.

# %%
results = mf.mevs("y ~ .", data, error_cov=dict.fromkeys(names, 0.25)).fit()
print(results.summary())

# %% [markdown]
# All five effects are found, and the naive column shows what ignoring the error would have cost. `x113` is a mistake:
# it is the luckiest of 495 columns without an effect, and its p-value does not allow for that search.

# %%
figure = results.plot_coefs()

# %% [markdown]
# ## How sure is the selection?
#
# The standard errors above take the selected terms as given, and a term that only just made it is overestimated. The
# bootstrap repeats the search in each resample. Repeated rows make chance correlations look stronger there, so read the
# frequencies as a ranking. Here `x113` falls below all five real effects.

# %%
draws = results.bootstrap(50, seed=1)
figure = draws.plot()

# %% [markdown]
# For a term that you named beforehand, `all_terms()` gives an interval whether or not it was selected. It fits the term
# beside those that predict the response or the term itself. `x3` has no effect, and is next to one that has.

# %%
print(results.all_terms(["x2", "x3"])[["term", "estimate", "conf.low", "conf.high", "selected"]].round(2))
