"""Corrected scores: functions of W whose mean, given X, is the error-free score."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from .._arrays import Array, chunks
from ..measurement.errors import Errors
from .base import Affine
from .predictor import LinearPredictor


@dataclass(frozen=True)
class GaussianCorrected(Affine):
    """u = h (y - c'h) + omega c. For an affine predictor this holds under any error law."""

    def values(self, c: Array) -> Array:
        eta, pull, _ = self.parts(c)
        return self.h * (self.y - eta) + pull

    def slopes(self, c: Array) -> tuple[Array, Array]:
        return self.values(c), self.h[:, None] * self.h - self.omega

    def level_slope(self, c: Array) -> tuple[Array, Array]:
        return self.y - np.einsum("kn,kn->n", c, self.h), np.ones(len(self.y))


@dataclass(frozen=True)
class PoissonCorrected(Affine):
    """Nakamura's score, u = y h - exp(c'h - c'omega c / 2) (h - omega c)."""

    def slopes(self, c: Array) -> tuple[Array, Array]:
        eta, pull, variance = self.parts(c)
        mean, shifted = np.exp(eta - variance / 2), self.h - pull
        return self.y * self.h - mean * shifted, mean * (shifted[:, None] * shifted - self.omega)


def polynomial_moments(
    predictor: LinearPredictor, errors: Errors, degrees: list[int], variables: Callable[[int], list[int]]
) -> tuple[Array, Array]:
    """``h`` and ``omega`` such that h and h h' - omega are unbiased for h(X) and h(X) h(X)'.

    Each product is undone over only the variables in it, so the work does not grow with the others.
    """
    nobs = errors.observed.shape[1]
    second = np.ones((predictor.size, predictor.size, nobs))
    for j, k in combinations_with_replacement(range(predictor.size), 2):
        if not (involved := sorted({*variables(j), *variables(k)})):
            continue
        points, weights = errors.subset(involved).unbiasing_rule(max((degrees[j] + degrees[k] + 1) // 2, 1))
        for rows in chunks(nobs, 500_000 // points.shape[2]):
            x = np.repeat(errors.observed[:, rows, None], points.shape[2], axis=2)
            x[involved] = points[:, rows]
            product = predictor.functions(x, rows, [j, k]).prod(axis=0)
            second[j, k, rows] = second[k, j, rows] = (product * weights[rows if len(weights) > 1 else 0]).sum(1)
    h = second[0].copy()
    return h, h[:, None] * h - second
