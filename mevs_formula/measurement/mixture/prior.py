"""The prior that keeps the mixture's components from collapsing onto points."""

from functools import cache

import numpy as np

from ..._arrays import Array

#: Rows' worth of prior that holds each covariance away from 0, and prior SDs of the log odds and the means' slopes.
PRIOR_ROWS = 1.0
ODDS_SD = 5.0
SLOPE_SD = 1.0


class Prior:
    """A normal prior on the log odds and means, and one on each covariance that is centred on signal / K^2.

    ``value`` is its log density at ``theta`` (K, row), whose Cholesky factors are ``lower`` (p, p, K).
    """

    def __init__(self, theta: Array, lower: Array, signal: Array) -> None:
        count, length = theta.shape
        size = len(signal)
        self._rows, self._columns = triangle(size)
        linear = length - len(self._rows)
        centre, self._strength = _linear_prior(size, linear // (1 + size), count > 1)
        self._gaps = theta[:, :linear] - centre
        of_linear = np.vdot(self._strength * self._gaps, self._gaps)

        self._lower = lower.transpose(2, 0, 1)
        solver = 1 / self._lower if size == 1 else np.linalg.inv(self._lower)
        self._transposed = solver.swapaxes(1, 2)
        self._ratio = solver @ signal @ self._transposed / count**2
        self._traces = self._ratio.trace(axis1=1, axis2=2)
        # theta holds the log of each factor's diagonal.
        self._is_logged = self._rows == self._columns
        log_determinants = 2 * (theta[:, linear:] @ self._is_logged)
        of_covariances = PRIOR_ROWS * (self._traces + log_determinants).sum()
        self.value = -float(of_linear + of_covariances) / 2

    def derivatives(self) -> tuple[Array, Array]:
        """Its gradient in theta (parameters,), and roughly its information (parameters, parameters)."""
        count, linear = self._gaps.shape
        gradient, information = np.empty((2, count, linear + len(self._rows)))
        gradient[:, :linear] = -self._strength * self._gaps
        information[:, :linear] = self._strength

        on_lower = self._transposed @ self._ratio - self._transposed
        entries = self._lower[:, self._rows, self._columns]
        entry_rates = np.where(self._is_logged, entries, 1.0)
        gradient[:, linear:] = PRIOR_ROWS * on_lower[:, self._rows, self._columns] * entry_rates
        information[:, linear:] = 2 * PRIOR_ROWS * self._traces[:, None]
        return gradient.ravel(), np.diag(information.ravel())


@cache
def _linear_prior(size: int, width: int, several: bool) -> tuple[Array, Array]:
    """The centre and precision of the prior on one component's log odds and means."""
    # Each variable's mean is centred on its part of t. A lone component needs no prior on its slopes.
    centre = np.append(np.zeros(width), np.eye(size, width, 1))
    on_means = np.zeros((size, width))
    if several:
        on_means[:, 1:] = 1 / SLOPE_SD**2
    on_odds = np.full(width, ODDS_SD**-2)
    return centre, np.append(on_odds, on_means)


@cache
def triangle(size: int) -> tuple[Array, ...]:
    """The rows and columns of a lower triangle, in the order in which theta holds a Cholesky factor."""
    return np.tril_indices(size)
