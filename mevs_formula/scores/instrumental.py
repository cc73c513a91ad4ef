"""Two-stage least squares, for Gaussian models whose error is identified by an instrument."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, least_squares
from .base import Affine, Factored


@dataclass(frozen=True)
class InstrumentalScore(Affine):
    """The score of two-stage least squares: u = multiplier (y - c'h) + omega c.

    For an instrumented function the multiplier is 1, because ``first_stage`` stands in for its columns; for any
    other it is h, as in the corrected score.
    """

    multiplier: Array

    def factored(self, c: Array) -> tuple[Array, Factored]:
        eta, pull, _ = self.parts(c)
        return self.multiplier * (self.y - eta) + pull, Factored(((self.multiplier, self.h),), 1.0, self.omega)


def first_stage(columns: Array, exact: Array, excluded: Array, weights: Array) -> tuple[Array, Array]:
    """The fitted values of ``columns`` and each one's F for the excluded instruments. All are (., n)."""
    design = np.vstack([exact, excluded]).T
    fitted = design @ least_squares(design, columns.T, weights)
    without = exact.T @ least_squares(exact.T, columns.T, weights)
    gain, noise = weights @ (fitted - without) ** 2, weights @ (columns.T - fitted) ** 2
    spare = max(len(weights) - design.shape[1], 1)
    return np.ascontiguousarray(fitted.T), gain / len(excluded) / (noise / spare + 1e-300)
