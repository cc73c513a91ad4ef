"""Moments of replicates. Readings in the same position of ``cbind()`` are one *occasion*."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from ..._arrays import Array
from .regression import Regression
from .study import Study

#: Two occasions are compared only if this many rows have both.
FEWEST_PAIRS = 5


@dataclass(frozen=True)
class Occasions:
    """One variable's readings (occasions, rows), with blanks."""

    study: Study
    values: Array
    #: Whether the occasions have one variance.
    alike: bool = True
    #: Each reading's share in the value that a main row uses.
    shares: Array | None = None

    def pairs(self, fewest: int = FEWEST_PAIRS) -> list[tuple[int, int, Array]]:
        """Each two occasions, with the rows that have both."""
        read = np.isfinite(self.values)
        found = ((j, k, read[j] & read[k]) for j, k in combinations(range(len(read)), 2))
        return [(j, k, rows) for j, k, rows in found if rows.sum() >= fewest]

    def deviations(self, read: Array) -> Array:
        """From each row's mean of the readings marked in ``read``, and 0 for the others."""
        values = np.where(read, self.values[: len(read)], 0.0)
        return read * (values - values.sum(axis=0) / np.maximum(read.sum(axis=0), 1))

    @cached_property
    def _expected(self) -> Array:
        level = np.nansum(self.values, axis=0) / np.maximum(np.isfinite(self.values).sum(axis=0), 1)
        weights = self.study.weights * np.isfinite(self.values).any(axis=0)
        return Regression.on(np.vstack([self.study.covariates, self.study.is_main]), weights).fitted(level)

    def gap_and_sum(self, j: int, k: int, rows: Array) -> tuple[Array, Array]:
        """Their covariance is the difference of the two variances. The sum is cleared of what else predicts it."""
        others = np.delete(self.values, [j, k], axis=0)
        count = np.isfinite(others).sum(axis=0)
        level = np.where(count > 0, np.nansum(others, axis=0) / np.maximum(count, 1), self._expected)
        first, second = self.values[[j, k]]
        return self.study.centred(first - second, rows), self.study.centred(first + second - 2 * level, rows)

    def p_value_of_shift(self) -> float:
        found = [self.study.p_value(self.values[j] - self.values[k], rows) for j, k, rows in self.pairs(3)]
        return min(found, default=1.0) * max(len(found), 1)

    def p_value_of_precision(self) -> float:
        found = [self.study.p_value(np.multiply(*self.gap_and_sum(*pair)), pair[2]) for pair in self.pairs()]
        return min(found, default=1.0) * max(len(found), 1)

    def shifts(self) -> tuple[Array, Array]:
        """Each occasion's mean above the first's, by least squares within rows, and its influence."""
        read, weights = np.isfinite(self.values), self.study.weights
        shares = read / np.maximum(read.sum(axis=0), 1)
        solver = np.zeros((len(read), len(read)))
        solver[1:, 1:] = np.linalg.pinv((np.diag(read @ weights) - (shares * weights) @ read.T)[1:, 1:], 1e-10)
        shifts = solver @ (self.deviations(read) @ weights)
        left = Occasions(self.study, self.values - shifts[:, None]).deviations(read)
        return shifts, self.study.nobs * solver @ (left * weights)


def covariances(a: Occasions, b: Occasions) -> tuple[Array, Array]:
    """Of two variables' errors (or one's with itself) on each occasion, and the influence of each."""
    study, size = a.study, min(len(a.values), len(b.values))
    read = np.isfinite(a.values[:size] + b.values[:size])
    pooled, influence = study.ratio(
        (a.deviations(read) * b.deviations(read)).sum(axis=0), np.maximum(read.sum(0) - 1, 0)
    )
    patterns, moments, influences = [], [], []
    for j, k, rows in [] if a.alike and b.alike else Occasions(study, a.values[:size] + b.values[:size]).pairs():
        (gap_a, sum_a), (gap_b, sum_b) = a.gap_and_sum(j, k, rows), b.gap_and_sum(j, k, rows)
        for sign, products in ((1, gap_a * gap_b), (-1, (gap_a * sum_b + sum_a * gap_b) / 2)):
            mean, own = study.ratio(products * rows.sum() / (rows.sum() - 1), rows)
            # The equations are weighted by their precision under normal errors.
            other = (gap_a, gap_b) if sign > 0 else (sum_a, sum_b)
            precision = np.sqrt(rows.sum()) / np.prod([v[rows].std() + 1e-75 for v in (gap_a, gap_b, *other)]) ** 0.5
            patterns.append(precision * (np.eye(size)[j] + sign * np.eye(size)[k]))
            moments.append(precision * (mean - (1 + sign) * pooled))
            influences.append(precision * (own - (1 + sign) * influence))
    if not patterns:
        return np.full(size, pooled), np.tile(influence, (size, 1))
    # An occasion that the pairs say nothing of keeps the pooled value.
    solver = np.linalg.pinv(np.array(patterns), 1e-10)
    return pooled + solver @ moments, influence + solver @ np.array(influences)
