"""Transforms that learn from the data once and are then frozen: ``scale``, ``poly``, ``bs``, ``ns``.

Each learns from the finite values alone, since ``log(me(w))`` may be undefined at an observed ``w``,
and each is defined beyond the data, where the lattice of true values reaches. An empty ``_state`` means
that there is still everything to learn.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from formulaic.transforms import TRANSFORMS
from scipy.interpolate import BSpline

from .._arrays import Array
from ..exceptions import MEVSError
from ..smoothing.spline import continued_linearly
from .arguments import flag, unsupported, whole
from .arithmetic import number
from .values import State, Value

#: A basis at n values: a matrix (n, k), or its columns one by one as formulaic gives them.
Basis: TypeAlias = Array | dict[int, Array]

#: A column is constant if its SD is at most this share of its centre, where rounding error alone could explain it.
_CONSTANT_SD = 1e-14
#: The highest degree of a polynomial. Anyone who asks for more is better served by a spline.
_MAX_DEGREE = 50
#: The degree of a natural spline.
_CUBIC = 3


def scale(x: Value, center: Value = True, scale: Value = True, ddof: int = 1, *, _state: State) -> Array:
    """Each column of ``x``, less its centre and divided by its scale."""
    values = number(x)
    if not _state:
        origin, unit = _origin_and_unit(values, center, scale, ddof)
        _state.update(origin=np.ma.filled(origin, np.nan), unit=np.ma.filled(unit, np.nan))
    return (values - _state["origin"]) / _state["unit"]


def _origin_and_unit(values: Array, center: Value, scale: Value, ddof: int) -> tuple[Array, Array | float]:
    """What ``scale()`` subtracts and divides by. As in R, the SD is taken about the origin, whatever that is."""
    finite = np.ma.masked_invalid(values)
    for given in (center, scale):
        if not isinstance(given, bool) and np.size(given) != np.size(values[0]):
            raise MEVSError("center= and scale= must be TRUE, FALSE, or one number for each column.")
    origin = finite.mean(axis=0) if center is True else number(center)
    sum_of_squares = ((finite - origin) ** 2).sum(axis=0)
    sd = np.sqrt(sum_of_squares / (finite.count(axis=0) - ddof))
    if scale is False:
        return origin, 1.0
    if scale is not True:
        return origin, number(scale)
    if np.any(sd <= _CONSTANT_SD * abs(origin)):
        raise MEVSError("the column is constant, so it cannot be scaled. Remove the term.")
    return origin, sd


def center(x: Value, *, _state: State) -> Array:
    """patsy's ``center``."""
    return scale(x, scale=False, _state=_state)


def standardize(x: Value, center: bool = True, rescale: bool = True, ddof: int = 0, *, _state: State) -> Array:
    """patsy's ``standardize``, whose variance divides by n."""
    return scale(x, flag("center", center), flag("rescale", rescale), ddof, _state=_state)


def _column(x: Value) -> Array:
    values = number(x)
    if values.ndim != 1:
        raise MEVSError("a basis is made from one column. Give each variable its own term.")
    return values


def _where_finite(x: Value, basis: Callable[[Array], Basis]) -> Array:
    """The basis (n, k) of the finite values of ``x`` (n,), with NaN in the other rows."""
    values = _column(x)
    is_finite = np.isfinite(values)
    if not is_finite.any():
        return np.full((len(values), 1), np.nan)
    columns = _as_matrix(basis(values[is_finite]))
    full = np.full((len(values), columns.shape[1]), np.nan)
    full[is_finite] = columns
    return full


def _as_matrix(basis: Basis) -> Array:
    if isinstance(basis, dict):
        return np.column_stack(list(basis.values()))
    return np.asarray(basis)


def poly(
    x: Value, degree: int = 1, raw: bool = False, *, coefs: Value | None = None, simple: bool = False, _state: State
) -> Array:
    """Orthogonal polynomials, or raw powers. ``simple`` only strips attributes in R, and there are none here."""
    unsupported("Prediction reuses the fit's own", coefs=coefs)
    flag("simple", simple)
    if np.ndim(degree) or np.ndim(raw):
        raise MEVSError("poly() takes one variable and a whole degree. For two, write poly(a, 2)*poly(b, 2).")
    highest = whole("degree", degree, 1)
    if highest > _MAX_DEGREE:
        raise MEVSError("degree= is too high. For a flexible curve use ns() or s().")
    if flag("raw", raw):
        return _column(x)[:, None] ** np.arange(1, highest + 1)
    if not _state and len(np.unique(x)) <= highest:
        raise MEVSError(f"a polynomial of degree {degree} needs more distinct values. Lower the degree.")
    return _where_finite(x, lambda finite: TRANSFORMS["poly"](finite, highest, _state=_state))


def _knots(
    finite: Array, df: int | None, df_without_knots: int, knots: Value | None, boundary: Value | None
) -> tuple[float, Array, float]:
    """The lower boundary knot, the interior knots and the upper boundary knot.

    Unless they are given, the interior knots are at quantiles of the values inside the boundary, as many as make up df.
    """
    if boundary is None:
        low, high = finite.min(), finite.max()
    elif np.size(boundary) == 2:
        low, high = np.sort(number(boundary))
    else:
        raise MEVSError("Boundary.knots= must be two numbers.")
    if knots is None:
        count = 0
        if df is not None:
            count = whole("df", df, max(df_without_knots, 1)) - df_without_knots
        inside = finite[(finite >= low) & (finite <= high)]
        if count >= len(inside):
            raise MEVSError("there are too few values for so many knots. Lower df.")
        knots = np.quantile(inside, np.linspace(0, 1, count + 2)[1:-1])
    return low, np.sort(np.atleast_1d(number(knots))), high


def _bounds(finite: Array, lower_bound: float | None, upper_bound: float | None) -> list[float]:
    """The boundary knots from patsy's two arguments, which default to the range of the data."""
    if lower_bound is None:
        lower_bound = finite.min()
    if upper_bound is None:
        upper_bound = finite.max()
    return [lower_bound, upper_bound]


def bs(
    x: Value,
    df: int | None = None,
    knots: Value | None = None,
    degree: int = 3,
    intercept: bool = False,
    boundary_knots: Value | None = None,
    *,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "extend",
    _state: State,
) -> Array:
    """B-splines, with R's arguments and then patsy's."""
    degree = whole("degree", degree, 0)
    intercept = flag("intercept", intercept)
    df_without_knots = degree
    if intercept:
        df_without_knots += 1

    def learn_knots(finite: Array) -> tuple[float, list[float], float]:
        boundary = boundary_knots
        if boundary is None:
            boundary = _bounds(finite, lower_bound, upper_bound)
        low, interior, high = _knots(finite, df, df_without_knots, knots, boundary)
        if ((interior < low) | (interior > high)).any():
            raise MEVSError("knots= lie outside the boundary knots. Move them.")
        return low, interior.tolist(), high

    def basis(finite: Array) -> Basis:
        # Once formulaic has the knots in the state, it looks nowhere else.
        low, high = None, None
        interior: list[float] = []
        if not _state:
            low, interior, high = learn_knots(finite)
        return TRANSFORMS["bs"](finite, None, interior, degree, intercept, low, high, extrapolation, _state=_state)

    return _where_finite(x, basis)


def _regression_spline(name: str, is_cyclic: bool) -> Callable[..., Array]:
    """patsy's cubic regression spline ``cr``, or its cyclic form ``cc``."""

    def spline(
        x: Value,
        df: int | None = None,
        knots: Value | None = None,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        constraints: Value | None = None,
        *,
        extrapolation: str = "extend",
        cyclic: bool = is_cyclic,
        _state: State,
    ) -> Array:
        if df is None and knots is None:
            raise MEVSError(f"{name}() needs df= or knots=.")
        if df is not None:
            df = whole("df", df, 1)
        args = (df, knots, lower_bound, upper_bound, constraints)
        options = {"extrapolation": extrapolation, "cyclic": flag("cyclic", cyclic), "_state": _state}
        return _where_finite(x, lambda finite: TRANSFORMS[name](finite, *args, **options))

    return spline


cr = _regression_spline("cr", is_cyclic=False)
cc = _regression_spline("cc", is_cyclic=True)


def ns(
    x: Value,
    df: int | None = None,
    knots: Value | None = None,
    intercept: bool = False,
    boundary_knots: Value | None = None,
    *,
    _state: State,
) -> Array:
    """Natural cubic splines in R's basis, so that the coefficients are R's too."""

    def basis(finite: Array) -> Array:
        if not _state:
            df_without_knots = 1
            if flag("intercept", intercept):
                df_without_knots += 1
            low, interior, high = _knots(finite, df, df_without_knots, knots, boundary_knots)
            _state["knots"] = _cubic_knot_sequence(low, interior, high)
        return continued_linearly(_natural_spline(_state["knots"], intercept), finite)

    return _where_finite(x, basis)


def _cubic_knot_sequence(low: float, interior: Array, high: float) -> Array:
    """All the knots of cubic B-splines, which repeat each boundary knot four times."""
    if (np.diff([low, *interior, high]) <= 0).any():
        raise MEVSError("the knots coincide or lie outside the data. Lower df or move the knots.")
    repeats = _CUBIC + 1
    return np.concatenate([np.full(repeats, low), interior, np.full(repeats, high)]).astype(float)


def _natural_spline(knot_sequence: Array, intercept: bool) -> BSpline:
    """The combinations of cubic B-splines that have no curvature at either boundary knot."""
    coefficients = np.eye(len(knot_sequence) - _CUBIC - 1)
    if not intercept:
        coefficients = coefficients[:, 1:]
    ends = knot_sequence[[0, -1]]
    curvature = BSpline(knot_sequence, coefficients, _CUBIC)(ends, nu=2)
    rotation, _ = np.linalg.qr(curvature.T, mode="complete")
    straight_at_ends = rotation[:, len(ends) :]
    return BSpline(knot_sequence, coefficients @ straight_at_ends, _CUBIC)
