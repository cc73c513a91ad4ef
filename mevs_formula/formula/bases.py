"""Transforms that learn from the data once and are then frozen: ``scale``, ``poly``, ``bs``, ``ns``.

Each learns from the finite values alone, since ``log(me(w))`` may be undefined at an observed ``w``,
and each is defined beyond the data, where the lattice of true values reaches.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS
from scipy.interpolate import BSpline

from .._arrays import Array
from ..exceptions import MEVSError
from ..smoothing.spline import continued_linearly
from .categorical import State


def _numbers(x: Any) -> Array:
    return np.asarray(x, dtype=float)


def scale(x: Any, center: Any = True, scale: Any = True, ddof: int = 1, *, _state: State) -> Array:
    x = _numbers(x)
    if not _state:
        known = x[np.isfinite(x)]
        origin = known.mean() if center is True else float(center)
        spread = np.sqrt(((known - origin) ** 2).sum() / (len(known) - ddof))
        if scale is True and spread <= 1e-14 * abs(origin):
            raise MEVSError("the column is constant, so it cannot be scaled. Remove the term.")
        _state.update(origin=float(origin), unit=float(spread) if scale is True else float(scale) or 1.0)
    return (x - _state["origin"]) / _state["unit"]


def center(x: Any, *, _state: State) -> Array:
    return scale(x, scale=False, _state=_state)


def standardize(x: Any, center: bool = True, rescale: bool = True, ddof: int = 0, *, _state: State) -> Array:
    return scale(x, center, rescale, ddof, _state=_state)


def _where_finite(x: Any, basis: Callable[[Array], Any]) -> Array:
    x = _numbers(x)
    finite = np.isfinite(x)
    if not finite.any():
        return np.full((len(x), 1), np.nan)
    columns = basis(x[finite])
    columns = np.column_stack(list(columns.values())) if isinstance(columns, dict) else np.asarray(columns)
    full = np.full((len(x), columns.shape[1]), np.nan)
    full[finite] = columns
    return full


def poly(x: Any, degree: int = 1, raw: bool = False, *, _state: State) -> Array:
    if np.ndim(degree) or degree < 1 or degree != int(degree):
        raise MEVSError("poly() takes one variable and a whole degree. For two, write poly(a, 2)*poly(b, 2).")
    if raw:
        return _numbers(x)[:, None] ** np.arange(1, int(degree) + 1)
    if not _state and len(np.unique(x)) <= degree:
        raise MEVSError(f"a polynomial of degree {degree} needs more distinct values. Lower the degree.")
    return _where_finite(x, lambda known: TRANSFORMS["poly"](known, int(degree), _state=_state))


def bs(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    intercept: bool = False,
    boundary_knots: Any = None,
    *,
    _state: State,
    **options: Any,
) -> Array:
    options = {"include_intercept": intercept, "extrapolation": "extend", **options}
    if boundary_knots is not None:
        options["lower_bound"], options["upper_bound"] = boundary_knots
    knots = None if knots is None else sorted(np.atleast_1d(knots).tolist())
    return _where_finite(x, lambda known: TRANSFORMS["bs"](known, df, knots, degree, _state=_state, **options))


def cr(x: Any, *args: Any, _state: State, **options: Any) -> Array:
    return _where_finite(x, lambda known: TRANSFORMS["cr"](known, *args, _state=_state, **options))


def cc(x: Any, *args: Any, _state: State, **options: Any) -> Array:
    return _where_finite(x, lambda known: TRANSFORMS["cc"](known, *args, _state=_state, **options))


def ns(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    boundary_knots: Any = None,
    *,
    _state: State,
) -> Array:
    """Natural cubic splines in R's basis, so that the coefficients are R's too."""

    def basis(known: Array) -> Array:
        if not _state:
            low, high = (known.min(), known.max()) if boundary_knots is None else boundary_knots
            levels = np.linspace(0, 1, max(int(df or 1) + 1 - intercept, 2))[1:-1]
            inner = np.quantile(known[(known >= low) & (known <= high)], levels) if knots is None else knots
            inner = np.sort(np.atleast_1d(inner))
            if (np.diff([low, *inner, high]) <= 0).any():
                raise MEVSError("the knots coincide or lie outside the data. Lower df or move the knots.")
            _state["knots"] = np.concatenate([[low] * 4, inner, [high] * 4]).astype(float)
        sequence = _state["knots"]
        coefficients = np.eye(len(sequence) - 4)[:, 0 if intercept else 1 :]
        curvature = BSpline(sequence, coefficients, 3)(sequence[[0, -1]], nu=2)
        straight_at_ends = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
        return continued_linearly(BSpline(sequence, coefficients @ straight_at_ends, 3), known)

    return _where_finite(x, basis)
