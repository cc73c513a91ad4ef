"""Intervals and tests, by the normal or the t distribution."""

import numpy as np
from scipy import stats

from .._arrays import Array
from ..exceptions import MEVSError, shown


def check_alpha(alpha: float) -> None:
    """Refuse an ``alpha`` that is not one less the level of an interval."""
    if not (isinstance(alpha, float | np.floating) and 0 < alpha < 1):
        raise MEVSError(f"alpha={shown(alpha)} must lie between 0 and 1; 0.05 gives a 95% interval.")


def critical_value(alpha: float, df: Array | float) -> Array | float:
    """The half-width, in SEs, of an interval of level 1 - ``alpha``. An infinite ``df`` gives the normal one."""
    check_alpha(alpha)
    if np.isinf(df).all():
        return float(stats.norm.isf(alpha / 2))
    return stats.t.isf(alpha / 2, df)


def two_sided_pvalues(statistics: Array, df: Array | float) -> Array:
    """The p-value of each statistic."""
    if np.isinf(df).all():
        return 2 * stats.norm.sf(np.abs(statistics))
    return 2 * stats.t.sf(np.abs(statistics), df)


def standard_errors(gradient: Array, cov: Array) -> Array:
    """The delta method's SEs (n,), from ``gradient`` (n, p) and the coefficients' ``cov`` (p, p)."""
    variances = ((gradient @ cov) * gradient).sum(axis=1)
    return np.sqrt(np.maximum(variances, 0.0))


def coefficient_ses(cov: Array) -> Array:
    """The SEs (p,) that a covariance (p, p) gives."""
    return np.sqrt(np.abs(np.diag(cov)))
