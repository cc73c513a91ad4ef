"""Normal intervals and tests."""

import numpy as np
from scipy import stats

from .._arrays import Array
from ..exceptions import MEVSError, shown


def critical_value(alpha: float) -> float:
    """The half-width, in SEs, of an interval of level 1 - ``alpha``. It refuses an ``alpha`` that is no such thing."""
    if not (isinstance(alpha, float | np.floating) and 0 < alpha < 1):
        raise MEVSError(f"alpha={shown(alpha)} must lie between 0 and 1; 0.05 gives a 95% interval.")
    return float(stats.norm.isf(alpha / 2))


def two_sided_pvalues(z: Array) -> Array:
    """The normal p-value of each statistic."""
    return 2 * stats.norm.sf(np.abs(z))


def standard_errors(gradient: Array, cov: Array) -> Array:
    """The delta method's SEs (n,), from ``gradient`` (n, p) and the coefficients' ``cov`` (p, p)."""
    variances = ((gradient @ cov) * gradient).sum(axis=1)
    return np.sqrt(np.maximum(variances, 0.0))


def coefficient_ses(cov: Array) -> Array:
    """The SEs (p,) that a covariance (p, p) gives."""
    return np.sqrt(np.abs(np.diag(cov)))
