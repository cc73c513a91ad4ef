"""The test that a spline has no effect."""

import numpy as np
from scipy import stats

from .._arrays import Array


def no_effect_test(columns: Array, coefs: Array, cov: Array, rank: float) -> tuple[float, int, float]:
    """Wood's (2013) Wald test on the fitted curve, with a whole ``rank``: the statistic, its df and p.

    Directions that the penalty has flattened are left out; they would only dilute the test.
    """
    root = np.asarray(np.linalg.qr(columns, mode="r"))
    variances, directions = np.linalg.eigh(root @ cov @ root.T)
    df = int(np.clip(np.ceil(rank - 0.05), 1, len(coefs)))
    statistic = float(((root @ coefs @ directions[:, -df:]) ** 2 / variances[-df:]).sum())
    return statistic, df, float(stats.chi2.sf(statistic, df))
