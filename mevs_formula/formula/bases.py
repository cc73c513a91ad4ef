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
from .arguments import flag, unsupported, whole
from .arithmetic import number
from .levels import State


def _column(x: Any) -> Array:
    if np.ndim(x := number(x)) != 1:
        raise MEVSError("a basis is made from one column. Give each variable its own term.")
    return x


def scale(x: Any, center: Any = True, scale: Any = True, ddof: int = 1, *, _state: State) -> Array:
    """Each column by itself."""
    x = number(x)
    if not _state:
        known = np.ma.masked_invalid(x)
        if any(np.size(given) != np.size(x[0]) for given in (center, scale) if not isinstance(given, bool)):
            raise MEVSError("center= and scale= must be TRUE, FALSE, or one number for each column.")
        origin = known.mean(axis=0) if center is True else number(center)
        sd = np.sqrt(((known - origin) ** 2).sum(axis=0) / (known.count(axis=0) - ddof))
        if scale is True and np.any(sd <= 1e-14 * abs(origin)):
            raise MEVSError("the column is constant, so it cannot be scaled. Remove the term.")
        unit = sd if scale is True else 1.0 if scale is False else number(scale)
        _state.update(origin=np.ma.filled(origin, np.nan), unit=np.ma.filled(unit, np.nan))
    return (x - _state["origin"]) / _state["unit"]


def center(x: Any, *, _state: State) -> Array:
    return scale(x, scale=False, _state=_state)


def standardize(x: Any, center: bool = True, rescale: bool = True, ddof: int = 0, *, _state: State) -> Array:
    return scale(x, flag("center", center), flag("rescale", rescale), ddof, _state=_state)


def _where_finite(x: Any, basis: Callable[[Array], Any]) -> Array:
    x = _column(x)
    finite = np.isfinite(x)
    if not finite.any():
        return np.full((len(x), 1), np.nan)
    columns = basis(x[finite])
    columns = np.column_stack(list(columns.values())) if isinstance(columns, dict) else np.asarray(columns)
    full = np.full((len(x), columns.shape[1]), np.nan)
    full[finite] = columns
    return full


def poly(x: Any, degree: Any = 1, raw: Any = False, *, coefs: Any = None, simple: Any = False, _state: State) -> Array:
    """``simple`` only strips attributes in R, and there are none here."""
    unsupported("Prediction reuses the fit's own", coefs=coefs)
    flag("simple", simple)
    if np.ndim(degree) or np.ndim(raw):
        raise MEVSError("poly() takes one variable and a whole degree. For two, write poly(a, 2)*poly(b, 2).")
    if whole("degree", degree, 1) > 50:
        raise MEVSError("degree= is too high. For a flexible curve use ns() or s().")
    if flag("raw", raw):
        return _column(x)[:, None] ** np.arange(1, int(degree) + 1)
    if not _state and len(np.unique(x)) <= degree:
        raise MEVSError(f"a polynomial of degree {degree} needs more distinct values. Lower the degree.")
    return _where_finite(x, lambda known: TRANSFORMS["poly"](known, int(degree), _state=_state))


def _knots(known: Array, df: Any, fixed: int, knots: Any, boundary: Any) -> tuple[float, Array, float]:
    """The boundary knots and, between them, those given or else df - ``fixed`` at quantiles of the values inside."""
    if boundary is not None and np.size(boundary) != 2:
        raise MEVSError("Boundary.knots= must be two numbers.")
    low, high = (known.min(), known.max()) if boundary is None else np.sort(number(boundary))
    if knots is None:
        count = 0 if df is None else whole("df", df, max(fixed, 1)) - fixed
        if count >= len(inside := known[(known >= low) & (known <= high)]):
            raise MEVSError("there are too few values for so many knots. Lower df.")
        knots = np.quantile(inside, np.linspace(0, 1, count + 2)[1:-1])
    return low, np.sort(np.atleast_1d(number(knots))), high


def bs(
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: Any = False,
    boundary_knots: Any = None,
    *,
    lower_bound: Any = None,
    upper_bound: Any = None,
    extrapolation: str = "extend",
    _state: State,
) -> Array:
    degree, intercept = whole("degree", degree, 0), flag("intercept", intercept)

    def basis(known: Array) -> Any:
        low, inner, high = None, np.zeros(0), None
        if not _state:
            ends = [
                known.min() if lower_bound is None else lower_bound,
                known.max() if upper_bound is None else upper_bound,
            ]
            low, inner, high = _knots(
                known, df, degree + intercept, knots, ends if boundary_knots is None else boundary_knots
            )
            if ((inner < low) | (inner > high)).any():
                raise MEVSError("knots= lie outside the boundary knots. Move them.")
        return TRANSFORMS["bs"](known, None, inner.tolist(), degree, intercept, low, high, extrapolation, _state=_state)

    return _where_finite(x, basis)


def _regression_spline(name: str) -> Callable[..., Array]:
    """patsy's ``cr`` or ``cc``."""

    def basis(
        x: Any,
        df: Any = None,
        knots: Any = None,
        lower_bound: Any = None,
        upper_bound: Any = None,
        constraints: Any = None,
        *,
        extrapolation: str = "extend",
        cyclic: Any = name == "cc",
        _state: State,
    ) -> Array:
        if df is None and knots is None:
            raise MEVSError(f"{name}() needs df= or knots=.")
        args = (None if df is None else whole("df", df, 1), knots, lower_bound, upper_bound, constraints)
        options = {"extrapolation": extrapolation, "cyclic": flag("cyclic", cyclic), "_state": _state}
        return _where_finite(x, lambda known: TRANSFORMS[name](known, *args, **options))

    return basis


cr, cc = _regression_spline("cr"), _regression_spline("cc")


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
            low, inner, high = _knots(known, df, 1 + flag("intercept", intercept), knots, boundary_knots)
            if (np.diff([low, *inner, high]) <= 0).any():
                raise MEVSError("the knots coincide or lie outside the data. Lower df or move the knots.")
            _state["knots"] = np.concatenate([[low] * 4, inner, [high] * 4]).astype(float)
        sequence = _state["knots"]
        coefficients = np.eye(len(sequence) - 4)[:, 0 if intercept else 1 :]
        curvature = BSpline(sequence, coefficients, 3)(sequence[[0, -1]], nu=2)
        straight_at_ends = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
        return continued_linearly(BSpline(sequence, coefficients @ straight_at_ends, 3), known)

    return _where_finite(x, basis)
