"""The test that a spline has no effect."""

import numpy as np
from scipy import stats

from .._arrays import Array


def no_effect_test(
    columns: Array, coefs: Array, cov: Array, rank: float, clusters: int | None
) -> tuple[float, int, float]:
    """Wood's (2013) Wald test on the fitted curve, with a whole ``rank``: the statistic, its df and p.

    Directions that the penalty has flattened are left out; they would only dilute the test. A covariance
    from a number of ``clusters`` is noisy and too small, so the statistic is then referred to an F law
    that has lost a cluster for the constant, and two for each direction: one to fit it and one to invert it.
    """
    root = np.asarray(np.linalg.qr(columns, mode="r"))
    variances, directions = np.linalg.eigh(root @ cov @ root.T)
    df = int(np.clip(np.ceil(rank - 0.05), 1, min(len(coefs), (clusters or np.inf) - 1)))
    statistic = float(((root @ coefs @ directions[:, -df:]) ** 2 / variances[-df:]).sum())
    if clusters:
        spare = max(clusters - 1 - 2 * df, 1)
        return statistic, df, float(stats.f.sf(statistic * spare / (clusters * df), df, spare))
    return statistic, df, float(stats.chi2.sf(statistic, df))
