"""Cubic spline bases, with a diagonal penalty on the integrated squared second derivative."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline, make_interp_spline

from .._arrays import Array, whitener

#: Functions in a basis, counting the constant, as in mgcv.
DEFAULT_SIZE = 10
#: A thin plate basis is built on at most this many distinct values.
MAX_THIN_PLATE_KNOTS = 1000
#: A shrinkage spline's straight line has this share of the penalty on its smoothest bend, as in mgcv.
SHRINKAGE = 0.1


def continued_linearly(spline: BSpline, x: Array) -> Array:
    """A spline basis between its boundary knots, and its tangent beyond them: (n, functions) at ``x`` (n,)."""
    first = spline.t[spline.k]
    last = spline.t[-spline.k - 1]
    inside = np.clip(x, first, last)
    values = spline(inside)
    beyond = (inside != x) & np.isfinite(x)
    if beyond.any():
        values[beyond] += (x - inside)[beyond, None] * spline(inside[beyond], nu=1)
    return values


@dataclass(frozen=True)
class Spline:
    """A basis whose columns have mean 0 and variance 1 in the data, from the smoothest to the most wiggly."""

    knots: Array
    coefficients: Array
    penalty: Array
    cyclic: bool = False

    @property
    def limits(self) -> tuple[float, float]:
        """The boundary knots."""
        return self.knots[3], self.knots[-4]

    def __call__(self, z: Array) -> Array:
        """The basis at ``z``, (n, columns)."""
        spline = BSpline(self.knots, self.coefficients, 3)
        if self.cyclic:
            return spline(z, extrapolate="periodic")
        return continued_linearly(spline, z)


def _quantiles(distinct: Array, count: int) -> Array:
    return np.quantile(distinct, np.linspace(0, 1, count))


# Each space gives ``size`` functions that add up to 1, or whose first is 1, from the sorted distinct values.
def b_splines(distinct: Array, size: int) -> BSpline:
    """Cubic B-splines with knots at quantiles."""
    breaks = _quantiles(distinct, size - 2)
    knots = np.pad(breaks, 3, mode="edge")
    return BSpline(knots, np.eye(size), 3)


def natural(distinct: Array, size: int) -> BSpline:
    """Natural cubic splines with knots at quantiles, each 1 at one knot and 0 at the others."""
    return make_interp_spline(_quantiles(distinct, size), np.eye(size), bc_type="natural")


def evenly_spaced(distinct: Array, size: int) -> BSpline:
    """Cubic B-splines with evenly spaced knots, which reach just past the data."""
    margin = 0.001 * np.ptp(distinct)
    step = (np.ptp(distinct) + 2 * margin) / (size - 3)
    knots = distinct[0] - margin + step * np.arange(-3, size + 1)
    return BSpline(knots, np.eye(size), 3)


def thin_plate(distinct: Array, size: int) -> BSpline:
    """Wood's (2003) truncation of the natural spline that has a knot at every value."""
    count = min(len(distinct), MAX_THIN_PLATE_KNOTS)
    picks = np.linspace(0, len(distinct) - 1, count)
    knots = distinct[picks.round().astype(int)]
    x = (knots - knots.mean()) / knots.std()
    radial_basis = np.abs(x[:, None] - x) ** 3
    values, vectors = np.linalg.eigh(radial_basis)
    leading = np.argsort(-np.abs(values))[:size]
    line = np.vander(x, 2, increasing=True)
    orthogonal_to_line = linalg.null_space(line.T @ vectors[:, leading])
    bends = vectors[:, leading] * values[leading] @ orthogonal_to_line
    return make_interp_spline(knots, np.column_stack([line, bends]), bc_type="natural")


def periodic(distinct: Array, size: int) -> BSpline:
    """Periodic cubic splines with knots at quantiles. The ends are one point, so there is one function fewer."""
    function_of_knot = np.arange(size) % (size - 1)
    at_knots = np.eye(size - 1)[function_of_knot]
    return make_interp_spline(_quantiles(distinct, size), at_knots, bc_type="periodic")


def _bends(raw: BSpline) -> Array:
    """A matrix B such that B'B is proportional to the integrated products of the second derivatives."""
    # The second derivative is piecewise linear, so two Gauss points an interval integrate its square exactly.
    gauss_points = 0.5 + np.array([-1, 1]) / np.sqrt(12)
    breaks = raw.t[3:-3]
    widths = np.diff(breaks)
    points = breaks[:-1, None] + widths[:, None] * gauss_points
    root_weights = np.sqrt(widths.repeat(2))
    return raw(points.ravel(), nu=2) * root_weights[:, None]


def learn_spline(
    z: Array,
    weights: Array,
    size: int,
    space: Callable[[Array, int], BSpline] = b_splines,
    ends: Array | None = None,
) -> Spline:
    """A centred, orthonormal basis for ``z`` (n,) with ``weights`` (n,), which reaches any ``ends``.

    ``size`` counts the constant, as mgcv's k does. Knots at quantiles of the distinct values span any gaps.
    """
    covered = z
    if ends is not None:
        covered = np.append(z, ends)
    raw = space(np.unique(covered), size)
    basis = raw(z)
    size = raw.c.shape[1]
    weights = weights / weights.sum()

    # The combination of the raw functions that equals 1.
    constant = np.ones(size)
    if space is thin_plate:
        constant[1:] = 0.0
    means = weights @ basis
    centred = (np.eye(size) - np.outer(constant, means))[:, 1:]
    gram = centred.T @ (basis.T * weights) @ basis @ centred
    ridge = 1e-12 * np.trace(gram) * np.eye(size - 1)
    centred = centred @ whitener(gram + ridge)

    _, roughness, rotation = np.linalg.svd(_bends(raw) @ centred)
    cyclic = space is periodic
    # A straight line has no penalty, and a periodic basis has no straight line.
    lines = 0 if cyclic else 1
    rising = roughness[: size - 1 - lines][::-1]
    penalty = np.append(np.zeros(lines), (rising / rising[0]) ** 2)
    coefficients = raw.c @ centred @ rotation[::-1].T
    return Spline(raw.t, coefficients, penalty, cyclic)
