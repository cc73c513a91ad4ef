"""Cubic spline bases, with a diagonal penalty on the integrated squared second derivative."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline, make_interp_spline

from .._arrays import Array, whitener

DEFAULT_SIZE = 10
#: A thin plate basis is built on at most this many distinct values.
MAX_THIN_PLATE_KNOTS = 1000
#: A shrinkage spline's straight line has this share of the penalty on its smoothest bend, as in mgcv.
SHRINKAGE = 0.1


def continued_linearly(spline: BSpline, x: Array) -> Array:
    """A spline basis between its boundary knots, and its tangent beyond them."""
    inside = np.clip(x, spline.t[spline.k], spline.t[-spline.k - 1])
    values = spline(inside)
    if (beyond := (inside != x) & np.isfinite(x)).any():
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
        return self.knots[3], self.knots[-4]

    def __call__(self, z: Array) -> Array:
        spline = BSpline(self.knots, self.coefficients, 3)
        return spline(z, extrapolate="periodic") if self.cyclic else continued_linearly(spline, z)


# Each space gives ``size`` functions that add up to 1, or whose first is 1, from the sorted distinct values.
def b_splines(distinct: Array, size: int) -> BSpline:
    breaks = np.quantile(distinct, np.linspace(0, 1, size - 2))
    return BSpline(np.concatenate([breaks[:1].repeat(3), breaks, breaks[-1:].repeat(3)]), np.eye(size), 3)


def natural(distinct: Array, size: int) -> BSpline:
    return make_interp_spline(np.quantile(distinct, np.linspace(0, 1, size)), np.eye(size), bc_type="natural")


def evenly_spaced(distinct: Array, size: int) -> BSpline:
    margin = 0.001 * np.ptp(distinct)
    step = (np.ptp(distinct) + 2 * margin) / (size - 3)
    return BSpline(distinct[0] - margin + step * np.arange(-3, size + 1), np.eye(size), 3)


def thin_plate(distinct: Array, size: int) -> BSpline:
    """Wood's (2003) truncation of the natural spline that has a knot at every value."""
    knots = distinct[np.linspace(0, len(distinct) - 1, min(len(distinct), MAX_THIN_PLATE_KNOTS)).round().astype(int)]
    x = (knots - knots.mean()) / knots.std()
    values, vectors = np.linalg.eigh(np.abs(x[:, None] - x) ** 3)
    leading, line = np.argsort(-np.abs(values))[:size], np.vander(x, 2, increasing=True)
    bends = vectors[:, leading] * values[leading] @ linalg.null_space(line.T @ vectors[:, leading])
    return make_interp_spline(knots, np.column_stack([line, bends]), bc_type="natural")


def periodic(distinct: Array, size: int) -> BSpline:
    """The ends are one point, so there is one function fewer."""
    knots = np.quantile(distinct, np.linspace(0, 1, size))
    return make_interp_spline(knots, np.eye(size - 1)[np.arange(size) % (size - 1)], bc_type="periodic")


def learn_spline(
    z: Array,
    weights: Array,
    size: int,
    space: Callable[[Array, int], BSpline] = b_splines,
    ends: Array | None = None,
) -> Spline:
    """``size`` counts the constant, as mgcv's k does. Knots at quantiles of the distinct values span any gaps."""
    raw = space(np.unique(z if ends is None else np.append(z, ends)), size)
    basis, size, breaks = raw(z), raw.c.shape[1], raw.t[3:-3]
    weights = weights / weights.sum()
    constant = np.eye(size)[0] if space is thin_plate else np.ones(size)
    centred = (np.eye(size) - np.outer(constant, weights @ basis))[:, 1:]
    # The second derivative is piecewise linear, so two Gauss points an interval integrate its square exactly.
    widths = np.diff(breaks)
    points = breaks[:-1, None] + widths[:, None] * (0.5 + np.array([-1, 1]) / np.sqrt(12))
    bends = raw(points.ravel(), nu=2) * np.sqrt(widths.repeat(2))[:, None]
    gram = centred.T @ (basis.T * weights) @ basis @ centred
    centred = centred @ whitener(gram + 1e-12 * np.trace(gram) * np.eye(size - 1))
    _, roughness, rotation = np.linalg.svd(bends @ centred)
    lines = int(space is not periodic)
    rising = roughness[: size - 1 - lines][::-1]
    penalty = np.append(np.zeros(lines), (rising / rising[0]) ** 2)
    return Spline(raw.t, raw.c @ centred @ rotation[::-1].T, penalty, space is periodic)
