"""The fitted curves of the smooth terms."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._arrays import Array
from ..design.curves import Curve
from ..exceptions import MEVSError, warn_of
from ..formula.syntax import text_of
from ..labels import find_label
from .intervals import critical_value, standard_errors
from .record import Record

GRID_POINTS = 100


def find_curves(curves: list[Curve], term: str | None) -> list[Curve]:
    """One curve by its label, or all the curves of a term with a ``by=`` factor. A lone term need not be named."""
    terms = list(dict.fromkeys(curve.term.label for curve in curves))
    if not terms:
        raise MEVSError("The model has no s() term.")
    if term is not None:
        labels = list(dict.fromkeys(terms + [curve.label for curve in curves]))
        label = labels[find_label(term, labels, "smooth()")]
    elif len(terms) == 1:
        label = terms[0]
    else:
        raise MEVSError(f"Name one of the smooths: {', '.join(terms)}.")
    return [curve for curve in curves if label in (curve.label, curve.term.label)]


def curve_frame(curve: Curve, record: Record, at: ArrayLike | None, alpha: float) -> pd.DataFrame:
    """One curve with its pointwise band."""
    z = _checked_points(curve, at)
    warn_of(extrapolation_cautions(curve, z))
    fit = curve.at(z, record.coefs)
    columns = curve.columns(z)
    cov = record.cov[np.ix_(curve.indices, curve.indices)]
    se = standard_errors(columns, cov)
    margin = critical_value(alpha, record.reference.among(curve.indices).df(columns, cov)) * se
    return pd.DataFrame({"z": z, "fit": fit, "se": se, "lower": fit - margin, "upper": fit + margin})


def _checked_points(curve: Curve, at: ArrayLike | None) -> Array:
    if at is None:
        return np.linspace(*curve.basis.limits, GRID_POINTS)
    try:
        z = np.array(at, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        z = np.zeros(0)
    if z.ndim > 1 or not len(z) or not np.isfinite(z).all():
        raise MEVSError(f"at= must be one or more finite values of {text_of(curve.term.variable)}.")
    return z


def extrapolation_cautions(curve: Curve, z: Array) -> list[str]:
    """A caution if any of ``z`` (n,) lie outside the range that the curve was fitted on."""
    if curve.is_cyclic:
        return []
    low, high = curve.basis.limits
    outside = np.count_nonzero((z < low) | (z > high))
    if not outside:
        return []
    beyond = "held level" if curve.is_kernel else "continued as a straight line"
    return [
        f"{outside} values of {text_of(curve.term.variable)} lie outside the fitted range of {curve.label}, {low:.4g} "
        f"to {high:.4g}. There the curve is {beyond}."
    ]
