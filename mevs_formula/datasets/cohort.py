"""A simulated heart-disease cohort."""

import numpy as np
import pandas as pd
from scipy.special import expit

#: The variance of the error in ``sbp``.
ERROR_VARIANCE = 0.0126


def heart(n: int = 4000, seed: int | np.random.Generator = 0) -> pd.DataFrame:
    """A simulated heart-disease cohort; no real person is in it.

    ``sbp`` is log(systolic pressure - 50), measured with error of variance 0.0126. The log odds of ``chd`` are linear
    in the true ``sbp`` (slope 2.5), ``chol``, ``age`` and ``smoke``, and U-shaped in ``z``, a body mass index.

    Parameters
    ----------
    n : int, default 4000
        The number of rows.
    seed : int or Generator, default 0
        The same seed gives the same data.

    Returns
    -------
    DataFrame
        ``chd, sbp, chol, age, smoke, z``.
    """
    random = np.random.default_rng(seed)
    age = random.integers(32, 66, n)
    smoke = random.binomial(1, 0.55, n)
    chol = np.round(random.normal(228 + 0.5 * (age - 48), 40))
    z = np.round(18 + 20 * random.beta(2.2, 3.0, n), 1)
    true_sbp = random.normal(4.36 + 0.004 * (age - 48) + 0.008 * (z - 26), 0.185)
    linear_part = -2.3 + 2.5 * (true_sbp - 4.36) + 0.01 * (chol - 228) + 0.06 * (age - 48) + 0.7 * smoke
    u_shape = 1.5 * (1 - np.exp(-(((z - 25) / 7) ** 2)))
    log_odds = linear_part + u_shape - 0.3
    chd = random.binomial(1, expit(log_odds))
    sbp = true_sbp + random.normal(0, np.sqrt(ERROR_VARIANCE), n)
    return pd.DataFrame({"chd": chd, "sbp": sbp, "chol": chol, "age": age, "smoke": smoke, "z": z})
