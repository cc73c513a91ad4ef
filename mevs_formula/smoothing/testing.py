"""The test that a spline has no effect."""

import numpy as np
from scipy import stats

from .._arrays import Array

#: A rank this little above a whole number is rounded down to it, since the last direction is then all but flat.
NEGLIGIBLE_RANK = 0.05


def no_effect_test(
    columns: Array, coefs: Array, cov: Array, rank: float, design_df: float | None
) -> tuple[float, int, float]:
    """Wood's (2013) Wald test on the fitted curve, with a whole ``rank``: the statistic, its df and p.

    ``columns`` are the curve's, (n, k), and ``coefs`` and ``cov`` their estimates. Directions that the penalty has
    flattened are left out; they would only dilute the test. A covariance with few degrees of freedom, ``design_df``,
    is noisy and too small. The statistic is then referred to an F distribution that has lost two of those for each
    direction: one to fit it and one to invert it.
    """
    root = np.asarray(np.linalg.qr(columns, mode="r"))
    variances, directions = np.linalg.eigh(root @ cov @ root.T)
    most = min(len(coefs), design_df or len(coefs))
    df = int(np.clip(np.ceil(rank - NEGLIGIBLE_RANK), 1, most))
    along_directions = root @ coefs @ directions[:, -df:]
    statistic = float((along_directions**2 / variances[-df:]).sum())
    if design_df is None:
        return statistic, df, float(stats.chi2.sf(statistic, df))
    spare = max(design_df - 2 * df, 1)
    ratio = statistic * spare / ((design_df + 1) * df)
    return statistic, df, float(stats.f.sf(ratio, df, spare))
