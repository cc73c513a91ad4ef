"""The least squares and the tests with which an error is learnt."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from ..._arrays import Array
from ...exceptions import MEVSError
from ...sampling.design import SamplingDesign

#: Below this F statistic a reading is a weak instrument for its true value.
WEAK_F = 10


def p_value_of_means(products: Array, sampling: SamplingDesign) -> float:
    """Hotelling's test that each row of ``products`` has mean 0."""
    sums = sampling.totals(products.T)
    if len(sums) < 3 or not sums.any():
        return 1.0
    vectors, sizes, _ = np.linalg.svd(sums / (np.linalg.norm(sums, axis=0) + 1e-300), full_matrices=False)
    rank = np.count_nonzero(sizes > 1e-7 * sizes[0])
    explained = np.sum(vectors[:, :rank].sum(axis=0) ** 2) / len(sums)
    return float(stats.beta.sf(explained, rank / 2, (len(sums) - rank) / 2)) if len(sums) > rank else 1.0


@dataclass(frozen=True)
class Regression:
    """Weighted least squares on some columns, in the rows that have weight. It predicts in all the rows."""

    #: They span the columns, and are orthonormal in the weighted sum.
    basis: Array
    #: They add up to 1.
    weights: Array

    @classmethod
    def on(cls, columns: Array, weights: Array) -> "Regression":
        """The first column is the constant. A blank in another is taken as its mean."""
        weights, known = weights / weights.sum(), np.isfinite(columns[1:])
        others = np.where(known, columns[1:], 0.0)
        means = others @ weights / np.maximum(known @ weights, 1e-300)
        centred = np.where(known, others - means[:, None], 0.0)
        sd = np.sqrt(centred**2 @ weights)
        varies = sd > 1e-10 * np.abs(means) + 1e-200
        scaled = centred[varies] / sd[varies, None]
        sizes, vectors = np.linalg.eigh((scaled * weights) @ scaled.T)
        kept = sizes > 1e-11
        return cls(np.vstack([columns[:1], (vectors[:, kept] / np.sqrt(sizes[kept])).T @ scaled]), weights)

    def coefficients(self, target: Array) -> Array:
        """On ``basis``."""
        return (np.where(self.weights > 0, target, 0.0) * self.weights) @ self.basis.T

    def fitted(self, target: Array) -> Array:
        return self.coefficients(target) @ self.basis

    def residuals(self, target: Array) -> Array:
        """0 in rows without weight, and where the fit is exact but for rounding."""
        target = np.where(self.weights > 0, target, 0.0)
        residuals = np.where(self.weights > 0, target - self.fitted(target), 0.0)
        return residuals * (residuals**2 @ self.weights > 1e-18 * (target**2 @ self.weights))[..., None]

    @property
    def leverage(self) -> Array:
        return np.minimum(self.weights * (self.basis**2).sum(axis=0), 0.9)

    def influence(self, target: Array) -> Array:
        """On the coefficients of ``basis``, whose errors are its sums. Residuals are restored to their full size."""
        return self.basis * (self.weights * self.residuals(target) / np.sqrt(1 - self.leverage))

    def score_products(self, target: Array, added: Array) -> Array:
        """They have mean 0 if the ``added`` columns have nothing to add."""
        return self.residuals(added) * self.residuals(target) * self.weights


def require_signal(label: str, without: Regression, target: Array, added: Array) -> tuple[str, ...]:
    """That the reading and the true value are related, given what ``without`` regresses on."""
    first, second = without.residuals(target), without.residuals(added)
    share = (without.weights @ (first * second)) ** 2 / (
        without.weights @ first**2 * (without.weights @ second**2) + 1e-300
    )
    strength = share / max(1 - share, 1e-12) * (np.count_nonzero(without.weights) - len(without.basis) - 1)
    finding = f"In the validated rows, {label} says little about its true value (F = {strength:.1f})"
    if strength < 2:
        raise MEVSError(f"{finding}, so the error cannot be learnt. Validate more rows, or fit those rows alone.")
    if strength < WEAK_F:
        return (f"{finding}, so the estimate may be biased and its interval too short.",)
    return ()


def bends_of(line: Array, rows: Array) -> Array:
    """The two columns that make a line a natural spline, with knots at quantiles of the chosen rows."""
    knots = np.quantile(line[rows], [0.05, 0.35, 0.65, 0.95])
    cubes = np.maximum(line - knots[:, None], 0) ** 3
    steps = (cubes[:3] - cubes[3]) / (knots[3] - knots[:3] + 1e-300)[:, None]
    return steps[:2] - steps[2]
