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
        eta, covariance, _ = self.parts(c)
        values = self.multiplier * (self.y - eta) + covariance
        pair = self.multiplier, self.h
        return values, Factored((pair,), 1.0, self.omega)


def first_stage(columns: Array, exact: Array, excluded: Array, weights: Array) -> tuple[Array, Array]:
    """The fitted values of ``columns`` and each one's F for the excluded instruments. All are (., n)."""
    design = np.vstack([exact, excluded]).T
    fitted = design @ least_squares(design, columns.T, weights)
    restricted = exact.T @ least_squares(exact.T, columns.T, weights)
    explained = weights @ (fitted - restricted) ** 2
    unexplained = weights @ (columns.T - fitted) ** 2
    residual_df = max(len(weights) - design.shape[1], 1)
    f_statistics = explained / len(excluded) / (unexplained / residual_df + 1e-300)
    return np.ascontiguousarray(fitted.T), f_statistics
