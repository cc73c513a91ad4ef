"""The least squares and the tests with which an error is learnt."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from ..._arrays import Array
from ...exceptions import MEVSError
from ...sampling.design import SamplingDesign

#: Below this F statistic a reading is a weak instrument for its true value.
WEAK_F = 10
#: Below this one it cannot be told from noise.
USELESS_F = 2
#: With fewer independent units than this, there is no test.
FEWEST_UNITS = 3
#: Tested columns with a singular value below this share of the largest repeat the others.
REDUNDANT = 1e-7
#: A column whose SD is below this share of its mean is constant but for rounding.
CONSTANT = 1e-10
#: An eigenvalue of the columns' correlations below this comes from collinear columns.
COLLINEAR = 1e-11
#: Residuals whose mean square is below this share of the target's are rounding error.
EXACT_FIT = 1e-18
#: Residuals are divided by 1 - leverage, which this keeps away from 0.
MOST_LEVERAGE = 0.9
#: Where a natural spline's four knots are usually put.
KNOT_QUANTILES = (0.05, 0.35, 0.65, 0.95)


def p_value_of_means(products: Array, sampling: SamplingDesign) -> float:
    """Hotelling's test that each row of ``products`` has mean 0."""
    sums = sampling.totals(products.T)
    units = len(sums)
    if units < FEWEST_UNITS or not sums.any():
        return 1.0
    norms = np.linalg.norm(sums, axis=0) + 1e-300
    vectors, sizes, _ = np.linalg.svd(sums / norms, full_matrices=False)
    rank = np.count_nonzero(sizes > REDUNDANT * sizes[0])
    if units <= rank:
        return 1.0
    explained = np.sum(vectors[:, :rank].sum(axis=0) ** 2) / units
    return float(stats.beta.sf(explained, rank / 2, (units - rank) / 2))


@dataclass(frozen=True)
class Regression:
    """Weighted least squares on some columns, in the rows that have weight. It predicts in all the rows."""

    #: They span the columns, and are orthonormal in the weighted sum.
    basis: Array
    #: They add up to 1.
    weights: Array

    @classmethod
    def on(cls, columns: Array, weights: Array) -> "Regression":
        """The regression on (columns, rows). The first is the constant; a blank in another is taken as its mean."""
        weights = weights / weights.sum()
        known = np.isfinite(columns[1:])
        others = np.where(known, columns[1:], 0.0)
        means = others @ weights / np.maximum(known @ weights, 1e-300)
        centred = np.where(known, others - means[:, None], 0.0)
        sd = np.sqrt(centred**2 @ weights)
        varies = sd > CONSTANT * np.abs(means) + 1e-200
        scaled = centred[varies] / sd[varies, None]
        sizes, vectors = np.linalg.eigh((scaled * weights) @ scaled.T)
        kept = sizes > COLLINEAR
        rotation = vectors[:, kept] / np.sqrt(sizes[kept])
        basis = np.vstack([columns[:1], rotation.T @ scaled])
        return cls(basis, weights)

    def _where_weighted(self, values: Array) -> Array:
        return np.where(self.weights > 0, values, 0.0)

    def coefficients(self, target: Array) -> Array:
        """The target's coefficients on ``basis``."""
        return (self._where_weighted(target) * self.weights) @ self.basis.T

    def fitted(self, target: Array) -> Array:
        """The prediction of a target (rows,), or of several (targets, rows)."""
        return self.coefficients(target) @ self.basis

    def residuals(self, target: Array) -> Array:
        """The target less its prediction; 0 in rows without weight, and where the fit is exact but for rounding."""
        target = self._where_weighted(target)
        residuals = self._where_weighted(target - self.fitted(target))
        rounding = EXACT_FIT * (target**2 @ self.weights)
        is_inexact = residuals**2 @ self.weights > rounding
        return residuals * is_inexact[..., None]

    @property
    def leverage(self) -> Array:
        squared_norms = (self.basis**2).sum(axis=0)
        return np.minimum(self.weights * squared_norms, MOST_LEVERAGE)

    def influence(self, target: Array) -> Array:
        """Each row's part in the coefficients' errors, (basis, rows). Residuals are restored to their full size."""
        restored = self.weights * self.residuals(target) / np.sqrt(1 - self.leverage)
        return self.basis * restored

    def score_products(self, target: Array, added: Array) -> Array:
        """Products (added, rows) that have mean 0 if the ``added`` columns have nothing to add."""
        return self.residuals(added) * self.residuals(target) * self.weights


def with_constant(*columns: Array) -> Array:
    """A constant, stacked above the columns, each of which is (rows,) or (several, rows)."""
    return np.vstack([np.ones(columns[0].shape[-1]), *columns])


def require_signal(label: str, without: Regression, target: Array, added: Array) -> tuple[str, ...]:
    """Refuse, or give a caution, if the reading and the true value are hardly related given ``without``'s columns."""
    weights = without.weights
    first = without.residuals(target)
    second = without.residuals(added)
    covariance = weights @ (first * second)
    variances = (weights @ first**2) * (weights @ second**2)
    r_squared = covariance**2 / (variances + 1e-300)
    df = np.count_nonzero(weights) - len(without.basis) - 1
    strength = r_squared / max(1 - r_squared, 1e-12) * df
    finding = f"In the validated rows, {label} says little about its true value (F = {strength:.1f})"
    if strength < USELESS_F:
        raise MEVSError(f"{finding}, so the error cannot be learnt. Validate more rows, or fit those rows alone.")
    if strength < WEAK_F:
        return (f"{finding}, so the estimate may be biased and its interval too short.",)
    return ()


def bends_of(line: Array, rows: Array) -> Array:
    """The two columns that make a line a natural spline, with knots at quantiles of the chosen rows."""
    knots = np.quantile(line[rows], KNOT_QUANTILES)
    cubes = np.maximum(line - knots[:, None], 0) ** 3
    to_last_knot = knots[3] - knots[:3] + 1e-300
    steps = (cubes[:3] - cubes[3]) / to_last_knot[:, None]
    return steps[:2] - steps[2]
