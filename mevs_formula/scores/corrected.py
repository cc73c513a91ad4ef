"""Corrected scores: functions of W whose mean, given X, is the error-free score."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from .._arrays import Array, chunks
from ..measurement.errors import Errors
from .base import Factored
from .predictor import LinearPredictor
from .single_index import Mix, Pairs, SingleIndex

#: Array elements in one batch of rows.
BATCH = 500_000


class Corrected(SingleIndex):
    """A score that needs only the response's mean to be right."""

    @abstractmethod
    def squared_residuals(self, c: Array) -> Array:
        """An unbiased estimate of each row's squared Pearson residual at the true values."""


@dataclass(frozen=True)
class GaussianCorrected(Corrected):
    """The corrected least-squares score (Nakamura, 1990): u = h (y - c'h) + omega c.

    For an affine predictor this holds under any error distribution.
    """

    @property
    def is_linear(self) -> bool:
        return True

    def mix_and_pairs(self, eta: Array, variance: Array | float) -> tuple[Mix, Pairs]:
        h = Mix(1.0, 0.0)
        return Mix(self.y - eta, 1.0), [(h, h)]

    def factored(self, c: Array) -> tuple[Array, Factored]:
        pair = self.h, self.h
        return self.values(c), Factored((pair,), 1.0, self.omega)

    def linearise_level(self, c: Array) -> tuple[Array, Array]:
        eta = np.einsum("kn,kn->n", c, self.h)
        return self.y - eta, np.ones(len(self.y))

    def squared_residuals(self, c: Array) -> Array:
        eta, _, variance = self.parts(c)
        return (self.y - eta) ** 2 - variance


@dataclass(frozen=True)
class BothAxesCorrected(GaussianCorrected):
    """The corrected least-squares score when the response has error too: u = p (h (y - c'h) + omega c - shared).

    ``shared`` is the covariance of h's error with the response's, whose variance is ``response_variance``. With every
    precision p at 1, this is the BCES fit of Akritas and Bershady (1996).
    """

    response_variance: Array
    shared: Array
    precisions: Array

    is_mix = False

    def values(self, c: Array) -> Array:
        return self.precisions * (super().values(c) - self.shared)

    def factored(self, c: Array) -> tuple[Array, Factored]:
        values, local_information = super().factored(c)
        return values, local_information * self.precisions

    def linearise_level(self, c: Array) -> tuple[Array, Array]:
        residuals, ones = super().linearise_level(c)
        return self.precisions * residuals, self.precisions * ones

    def squared_residuals(self, c: Array) -> Array:
        shared_with_eta = (c * self.shared).sum(axis=0)
        return super().squared_residuals(c) - self.response_variance + 2 * shared_with_eta


@dataclass(frozen=True)
class PoissonCorrected(Corrected):
    """The corrected Poisson score (Nakamura, 1990): u = y h - exp(c'h - c'omega c / 2) (h - omega c)."""

    def mix(self, eta: Array, variance: Array | float) -> Mix:
        mean = np.exp(eta - variance / 2)
        return Mix(self.y - mean, mean)

    def mix_and_pairs(self, eta: Array, variance: Array | float) -> tuple[Mix, Pairs]:
        mix = self.mix(eta, variance)
        mean = mix.on_covariance
        shifted = Mix(1.0, -1.0)
        return mix, [(shifted * mean, shifted)]

    def squared_residuals(self, c: Array) -> Array:
        eta, _, variance = self.parts(c)
        exponentials = self.y**2 * np.exp(-eta) + np.exp(eta)
        return exponentials * np.exp(-variance / 2) - 2 * self.y


@dataclass(frozen=True)
class LogisticCorrected(Corrected):
    """The corrected score for proportions: the logistic score over sqrt(mu (1 - mu)), which is two exponentials.

    2 u = y A (h + omega c / 2) - (trials - y) B (h - omega c / 2), where A and B are exp(-c'h / 2 - c'omega c / 8)
    and exp(c'h / 2 - c'omega c / 8). Each is corrected as in Nakamura (1990).
    """

    trials: Array

    def mix_and_pairs(self, eta: Array, variance: Array | float) -> tuple[Mix, Pairs]:
        mix = Mix(0.0, 0.0)
        pairs = []
        for sign, count in ((1, self.y), (-1, self.trials - self.y)):
            weight = count * np.exp(-sign * eta / 2 - variance / 8) / 2
            shifted = Mix(1.0, sign / 2)
            mix += shifted * (sign * weight)
            pairs.append((shifted * (weight / 2), shifted))
        return mix, pairs

    def squared_residuals(self, c: Array) -> Array:
        eta, _, variance = self.parts(c)
        successes = self.y
        failures = self.trials - self.y
        exponentials = successes**2 * np.exp(-eta) + failures**2 * np.exp(eta)
        squares = exponentials * np.exp(-variance / 2) - 2 * successes * failures
        return squares / np.where(self.trials > 0, self.trials, 1)


def polynomial_moments(
    predictor: LinearPredictor, errors: Errors, degrees: list[int], variables: Callable[[int], list[int]]
) -> tuple[Array, Array]:
    """``h`` (K, n) and ``omega`` (K, K, n) such that h and h h' - omega are unbiased for h(X) and h(X) h(X)'.

    Each product is corrected over only the variables in it, so the work does not grow with the others.
    """
    nobs = errors.observed.shape[1]
    second_moments = np.ones((predictor.size, predictor.size, nobs))
    for j, k in combinations_with_replacement(range(predictor.size), 2):
        involved = sorted({*variables(j), *variables(k)})
        if not involved:
            continue
        half_width = max((degrees[j] + degrees[k] + 1) // 2, 1)
        points, weights = errors.subset(involved).unbiasing_rule(half_width)
        count = points.shape[2]
        weights = np.broadcast_to(weights, (nobs, count))
        for rows in chunks(nobs, BATCH // count):
            x = np.repeat(errors.observed[:, rows, None], count, axis=2)
            x[involved] = points[:, rows]
            product = predictor.functions(x, rows, [j, k]).prod(axis=0)
            moment = (product * weights[rows]).sum(axis=1)
            second_moments[j, k, rows] = moment
            second_moments[k, j, rows] = moment
    h = second_moments[0].copy()
    return h, h[:, None] * h - second_moments
