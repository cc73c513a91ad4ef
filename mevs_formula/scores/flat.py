"""The sums of a single-index score when every row has the same slopes in the true values, and the same errors.

omega c is then one vector for all rows, so the equations cost what a GLM's do, however many errors there are.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._arrays import Array
from .base import Score
from .single_index import Mix, Pairs, SingleIndex

if TYPE_CHECKING:
    from .system import Blocks


@dataclass(frozen=True)
class Flat:
    """A design with one column for each parameter: an ``exact`` one, or the ``readings`` of a function h_k.

    Both are (columns, n). ``omega`` is the readings' error covariance.
    """

    exact: Array
    readings: Array
    #: The parameters of those columns.
    of_exact: Array
    of_readings: Array
    omega: Array
    offset: Array

    @classmethod
    def of(cls, blocks: "Blocks", score: Score) -> "Flat | None":
        """The flat form of the blocks and the score's h, if they have one."""
        if not (isinstance(score, SingleIndex) and score.is_mix and blocks.has_shared_slopes):
            return None
        if score.omega.shape[2] > 1 or score.omega[0].any() or (score.h[0] != 1).any():
            return None
        of_readings = np.array([indices[0] for indices in blocks.indices[1:]], dtype=int)
        readings = np.broadcast_to(score.h[1:], (len(of_readings), len(blocks.offset)))
        return cls(blocks.matrices[0], readings, blocks.indices[0], of_readings, score.omega[1:, 1:, 0], blocks.offset)

    @property
    def size(self) -> int:
        """The number of parameters, d."""
        return len(self.of_exact) + len(self.of_readings)

    def columns(self) -> Array:
        """A new array of all the columns, (d, n)."""
        columns = np.empty((self.size, len(self.offset)))
        columns[self.of_exact] = self.exact
        columns[self.of_readings] = self.readings
        return columns

    def parts(self, params: Array) -> tuple[Array, Array, float]:
        """eta (n,), the covariance of each column's error with eta's (d,), and eta's error variance."""
        slopes = params[self.of_readings]
        eta = combination(params[self.of_exact], self.exact)
        eta += combination(slopes, self.readings)
        eta += self.offset
        covariance = np.zeros(len(params))
        covariance[self.of_readings] = self.omega @ slopes
        return eta, covariance, float(covariance @ params)

    def total(self, mix: Mix, covariance: Array) -> Array:
        """The equations summed over rows, (d,). The mix's ``on_h`` is (n,)."""
        total = _sum(mix.on_covariance, len(self.offset)) * covariance
        total[self.of_exact] += self.exact @ mix.on_h
        total[self.of_readings] += self.readings @ mix.on_h
        return total

    def rows(self, mix: Mix, covariance: Array) -> Array:
        """Each row's contribution to the equations, (n, d)."""
        rows = self.columns()
        rows *= mix.on_h
        rows[self.of_readings] += covariance[self.of_readings, None] * mix.on_covariance
        return rows.T

    def information(self, mix: Mix, pairs: Pairs, covariance: Array) -> Array:
        """The information summed over rows, (d, d)."""
        information = outer_products(self.columns(), pairs, covariance)
        among_readings = self.of_readings[:, None], self.of_readings
        information[among_readings] -= _sum(mix.on_covariance, len(self.offset)) * self.omega
        return information


def combination(coefficients: Array, columns: Array) -> Array:
    """``coefficients @ columns``, (n,). A matrix product is slow for a single column."""
    if len(columns) == 1:
        return coefficients[0] * columns[0]
    return coefficients @ columns


def outer_products(columns: Array, pairs: Pairs, covariance: Array) -> Array:
    """The pairs summed over rows, (d, d), with ``columns`` (d, n) for h. The columns are overwritten."""
    count = columns.shape[1]
    weights = _summed([left.on_h * right.on_h for left, right in pairs], count)
    if not covariance.any():
        return _gram(columns, weights)
    on_left = _summed([left.on_covariance * right.on_h for left, right in pairs], count)
    on_right = _summed([left.on_h * right.on_covariance for left, right in pairs], count)
    on_both = sum(_sum(left.on_covariance * right.on_covariance, count) for left, right in pairs)
    lefts = np.array([covariance, columns @ on_right + on_both * covariance])
    rights = np.array([columns @ on_left, covariance])
    return _gram(columns, weights) + lefts.T @ rights


def _summed(terms: list[Array | float], count: int) -> Array:
    """The sum, (count,), of terms that are each (count,) or a number."""
    total = sum(terms[1:], terms[0])
    if isinstance(total, np.ndarray) and len(total) == count:
        return total
    return np.full(count, total)


def _gram(columns: Array, weights: Array) -> Array:
    """columns diag(weights) columns'. The columns are overwritten."""
    if (weights < 0).any():
        return (columns * weights) @ columns.T
    # A matrix times its transpose costs half as much.
    columns *= np.sqrt(weights)
    return columns @ columns.T


def _sum(values: Array | float, nobs: int) -> float:
    """The sum over rows of (n,), or of one value that stands for them all."""
    each = np.asarray(values)
    return float(each.sum()) * (nobs / each.size)
