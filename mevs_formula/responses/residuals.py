"""The residuals of a response that has a variance function."""

import numpy as np

from .._arrays import Array
from ..families.family import Family


@np.errstate(all="ignore")
def scaled_residuals(
    kind: str, family: Family, observed: Array, fitted: Array, weights: Array, dispersion: float
) -> Array:
    """The "pearson", "deviance" or "working" residuals. All the arrays are (n,)."""
    raw = observed - fitted
    if kind == "working":
        scaled = raw / family.rate(family.link(fitted), fitted)
    elif kind == "pearson":
        scaled = raw * np.sqrt(weights / family.variance(fitted, dispersion))
    else:
        scaled = np.sqrt(weights) * family.deviance_residuals(observed, fitted, dispersion)
    # A row whose mean is 0 has no variance to divide by.
    return np.where(raw == 0, 0.0, scaled)
