"""Moments of replicates. Readings in the same position of ``cbind()`` are one *occasion*."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from .regression import Regression
from .study import Study

#: Two occasions are compared only if this many rows have both.
FEWEST_PAIRS = 5
#: Their means can be compared in fewer.
FEWEST_PAIRS_FOR_SHIFT = 3
#: Singular values below this share of the largest belong to occasions that no row links to the others.
UNLINKED = 1e-10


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
        pairs = []
        for j, k in combinations(range(len(read)), 2):
            rows = read[j] & read[k]
            if rows.sum() >= fewest:
                pairs.append((j, k, rows))
        return pairs

    @property
    def repeated(self) -> Array:
        """Whether each row has more than one reading."""
        return np.isfinite(self.values).sum(axis=0) > 1

    def deviations(self, read: Array) -> Array:
        """The readings marked in ``read`` less each row's mean of them, and 0 for the others."""
        values = np.where(read, self.values[: len(read)], 0.0)
        means = values.sum(axis=0) / np.maximum(read.sum(axis=0), 1)
        return read * (values - means)

    def mean_of_others(self, j: int, k: int) -> tuple[Array, Array]:
        """Each row's mean on the occasions but these two, and whether it has any such reading."""
        return _row_means(np.delete(self.values, [j, k], axis=0))

    @cached_property
    def _expected(self) -> Array:
        """Each row's level, as its covariates predict it."""
        study = self.study
        level, is_read = _row_means(self.values)
        columns = np.vstack([study.covariates, study.is_main])
        return Regression.on(columns, study.weights * is_read).fitted(level)

    def gap_and_sum(self, j: int, k: int, rows: Array) -> tuple[Array, Array]:
        """Two readings' difference and sum, whose covariance is the difference of their variances.

        The sum is cleared of what else predicts it.
        """
        mean, has_others = self.mean_of_others(j, k)
        level = np.where(has_others, mean, self._expected)
        first = self.values[j]
        second = self.values[k]
        gap = self.study.centred(first - second, rows)
        total = self.study.centred(first + second - 2 * level, rows)
        return gap, total

    def p_value_of_shift(self) -> float:
        """For the hypothesis that the occasions have one mean."""
        p_values = []
        for j, k, rows in self.pairs(FEWEST_PAIRS_FOR_SHIFT):
            p_values.append(self.study.p_value(self.values[j] - self.values[k], rows))
        return _bonferroni(p_values)

    def p_value_of_precision(self) -> float:
        """For the hypothesis that the occasions have one variance."""
        p_values = []
        for j, k, rows in self.pairs():
            gap, total = self.gap_and_sum(j, k, rows)
            p_values.append(self.study.p_value(gap * total, rows))
        return _bonferroni(p_values)

    def shifts(self) -> tuple[Array, Array]:
        """Each occasion's mean above the first's, by least squares within rows, and its influence."""
        read = np.isfinite(self.values)
        weights = self.study.weights
        shares = read / np.maximum(read.sum(axis=0), 1)
        information = np.diag(read @ weights) - (shares * weights) @ read.T
        solver = np.zeros(information.shape)
        solver[1:, 1:] = np.linalg.pinv(information[1:, 1:], UNLINKED)
        shifts = solver @ (self.deviations(read) @ weights)
        levelled = Occasions(self.study, self.values - shifts[:, None])
        influence = self.study.nobs * solver @ (levelled.deviations(read) * weights)
        return shifts, influence


def _row_means(values: Array) -> tuple[Array, Array]:
    """Each row's mean of its readings, or 0; and whether it has any."""
    count = np.isfinite(values).sum(axis=0)
    return np.nansum(values, axis=0) / np.maximum(count, 1), count > 0


def _bonferroni(p_values: list[float]) -> float:
    if not p_values:
        return 1.0
    return min(p_values) * len(p_values)


class _Equation(NamedTuple):
    """An estimate of ``pattern`` times the occasions' covariances."""

    pattern: Array
    mean: float
    influence: Array
    #: Under normal errors.
    precision: float


def covariances(a: Occasions, b: Occasions) -> tuple[Array, Array]:
    """The covariance of two variables' errors (or one's variance) on each occasion, and the influence of each."""
    size = min(len(a.values), len(b.values))
    read = np.isfinite(a.values[:size] + b.values[:size])
    products = (a.deviations(read) * b.deviations(read)).sum(axis=0)
    df = np.maximum(read.sum(axis=0) - 1, 0)
    pooled, on_pooled = a.study.ratio(products, df)

    # The equations are solved for departures from the pooled value, which an occasion keeps if they say nothing of it.
    patterns = []
    departures = []
    influences = []
    for pattern, mean, influence, precision in _equations(a, b, size):
        patterns.append(precision * pattern)
        departures.append(precision * (mean - pattern.sum() * pooled))
        influences.append(precision * (influence - pattern.sum() * on_pooled))
    if not patterns:
        return np.full(size, pooled), np.tile(on_pooled, (size, 1))
    solver = np.linalg.pinv(np.array(patterns), UNLINKED)
    return pooled + solver @ departures, on_pooled + solver @ np.array(influences)


def _equations(a: Occasions, b: Occasions, size: int) -> Iterator[_Equation]:
    """For each two occasions, the sum and the difference of their covariances. None, if the occasions are alike."""
    if a.alike and b.alike:
        return
    study = a.study
    unit = np.eye(size)
    for j, k, rows in Occasions(study, a.values[:size] + b.values[:size]).pairs():
        gap_a, sum_a = a.gap_and_sum(j, k, rows)
        gap_b, sum_b = b.gap_and_sum(j, k, rows)
        yield _equation(study, rows, unit[j] + unit[k], gap_a * gap_b, (gap_a, gap_b, gap_a, gap_b))
        crossed = (gap_a * sum_b + sum_a * gap_b) / 2
        yield _equation(study, rows, unit[j] - unit[k], crossed, (gap_a, gap_b, sum_a, sum_b))


def _equation(study: Study, rows: Array, pattern: Array, products: Array, factors: tuple[Array, ...]) -> _Equation:
    """The mean of the ``products``, whose variance is the product of the four ``factors``' SDs."""
    count = rows.sum()
    mean, influence = study.ratio(products * count / (count - 1), rows)
    sds = [factor[rows].std() + 1e-75 for factor in factors]
    return _Equation(pattern, mean, influence, np.sqrt(count) / np.prod(sds) ** 0.5)
