"""The bookkeeping of a forward search: what the columns in the model leave of every other."""

import numpy as np

from .._arrays import Array
from .candidates import Candidates

#: A column with less than this share of its variance left by those in the model adds nothing to them.
EXPLAINED = 1e-8


class Projection:
    """The projection on a growing set of columns, kept current by Gram-Schmidt.

    ``basis`` (rank, n) is orthonormal in the weighted mean, and ``unexplained`` is the variance that it leaves of
    each candidate column. That array is updated in place.
    """

    def __init__(self, data: Candidates, basis: Array, unexplained: Array) -> None:
        self.data = data
        self.basis = basis
        self.unexplained = unexplained
        #: Each row's share of the total weight.
        self.shares = data.row_weights / data.nobs

    def residuals(self, values: Array) -> Array:
        """What the basis leaves of ``values`` (n,)."""
        coefficients = self.basis @ (values * self.shares)
        return values - coefficients @ self.basis

    def add(self, column: Array) -> Array:
        """Take in a column (n,), and return the new member of the basis."""
        direction = self.residuals(column)
        direction /= np.sqrt(direction**2 @ self.shares) + 1e-300
        self.basis = np.vstack([self.basis, direction])
        self.unexplained -= (self.data.columns @ (direction * self.shares)) ** 2
        return direction

    def is_new(self) -> Array:
        """Which candidate columns would add something."""
        return self.unexplained > EXPLAINED * self.data.variances

    def gains(self, gradient: Array, usable: Array) -> Array:
        """Each column's squared ``gradient`` over its unexplained variance; 0 unless it is ``usable``."""
        return gradient**2 / np.where(usable, self.unexplained, np.inf)
