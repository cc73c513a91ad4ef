"""A cubic spline basis with a diagonal penalty on its integrated squared second derivative."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from .._arrays import Array, whitener

DEFAULT_SIZE = 10


def continued_linearly(spline: BSpline, x: Array) -> Array:
    """A spline basis between its boundary knots, and its tangent beyond them."""
    inside = np.clip(x, spline.t[0], spline.t[-1])
    values = spline(inside)
    if (beyond := inside != x).any():
        values[beyond] += (x - inside)[beyond, None] * spline(inside[beyond], nu=1)
    return values


@dataclass(frozen=True)
class Spline:
    """Columns with mean 0 and variance 1 in the data, from the straight line to the most wiggly."""

    knots: Array
    coefficients: Array
    penalty: Array

    @property
    def limits(self) -> tuple[float, float]:
        return self.knots[0], self.knots[-1]

    def __call__(self, z: Array) -> Array:
        return continued_linearly(BSpline(self.knots, self.coefficients, 3), z)


def learn_spline(z: Array, weights: Array, size: int) -> Spline:
    """``size`` counts the constant, as mgcv's k does. Knots at quantiles of the distinct values span any gaps."""
    breaks = np.quantile(np.unique(z), np.linspace(0, 1, size - 2))
    knots = np.concatenate([breaks[:1].repeat(3), breaks, breaks[-1:].repeat(3)])
    raw = BSpline(knots, np.eye(size), 3)
    basis = raw(z)
    weights = weights / weights.sum()
    centred = (np.eye(size) - weights @ basis)[:, 1:]
    # The second derivative is piecewise linear, so two Gauss points an interval integrate its square exactly.
    widths = np.diff(breaks)
    points = breaks[:-1, None] + widths[:, None] * (0.5 + np.array([-1, 1]) / np.sqrt(12))
    bends = raw(points.ravel(), nu=2) * np.sqrt(widths.repeat(2))[:, None]
    gram = centred.T @ (basis.T * weights) @ basis @ centred
    centred = centred @ whitener(gram + 1e-12 * np.trace(gram) * np.eye(size - 1))
    _, roughness, rotation = np.linalg.svd(bends @ centred)
    penalty = np.append(0.0, (roughness[: size - 2][::-1] / roughness[size - 3]) ** 2)
    return Spline(knots, centred @ rotation[::-1].T, penalty)
