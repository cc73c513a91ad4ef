"""A flexible distribution for the true values given the exact covariates, fitted through the error.

With t the least-squares prediction of W, X given t is a mixture of K normals. Each has a mean, a slope
on t and a covariance, and their log odds are linear in t. Everything is in SDs of W.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from operator import add
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Rows, chunks, lower_root, symmetric, times
from .normals import NormalErrors, inverse_and_log_determinant, normal_rule

MAX_COMPONENTS = 6
#: Rows' worth of prior that holds each covariance away from 0, and prior SDs of the log odds and the means' slopes.
PRIOR_ROWS = 1.0
ODDS_SD = 5.0
SLOPE_SD = 1.0
#: The search stops when a step would gain less than this in log-likelihood.
LEAST_GAIN = 0.01
MAX_STEPS = 100
MAX_DAMPINGS = 12
#: The step of a numerical derivative.
STEP = 1e-5
#: Array elements at a time: few enough to stay in the processor's cache.
BATCH = 16_000
#: With fewer rows at a time than this, the calls would cost more than the arithmetic.
LEAST_ROWS = 1000


class _Parameters(NamedTuple):
    """theta, unpacked: coefficients of the log odds (K, r) and means (p, K, r); factors and covariances (p, p, K)."""

    odds: Array
    means: Array
    lower: Array
    covariances: Array


class _Objective(NamedTuple):
    """A log density in theta and its gradient, with roughly its information."""

    value: float
    gradient: Array
    information: Array


class _Given(NamedTuple):
    """Some rows given their readings. Arrays end in (K, pieces of the error, n), whose axes may have length 1."""

    log_likelihood: Array
    #: Each normal's share before the reading is seen, and after.
    prior_shares: Array
    shares: Array
    #: The components' means, then C^-1 and C^-1 (W - mean), with C the covariance of W.
    means: Array
    precision: Array
    scaled_gap: Array


@dataclass(frozen=True)
class Mixture:
    """The fitted mixture. ``theta`` has a row a component: log odds, means, then its covariance's Cholesky factor."""

    #: (p, n), and the regressors (1 and t, or 1 alone) that the components depend on.
    observed: Array
    regressors: Array
    errors: NormalErrors
    weights: Array
    #: The covariance of X given t, by moments. The prior is centred on a share of it.
    signal: Array
    theta: Array
    #: The mean number of rows that share a reading. The likelihood counts that many as one.
    copies: float = 1.0

    @cached_property
    def _parameters(self) -> _Parameters:
        size = len(self.observed)
        width = len(self.regressors)
        linear = width * (1 + size)
        odds = self.theta[:, :width]
        means = self.theta[:, width:linear].reshape(-1, size, width)
        lower = np.zeros((size, size, len(odds)))
        lower[_triangle(size)] = self.theta[:, linear:].T
        # theta holds the log of the diagonal, which keeps it positive.
        _diagonal(lower)[:] = np.exp(_diagonal(lower))
        covariances = np.einsum("ack,bck->abk", lower, lower)
        return _Parameters(odds, means.swapaxes(0, 1), lower, covariances)

    def components(self, rows: Rows) -> tuple[Array, Array, Array]:
        """Each row's shares and their logs (K, 1, n), and its means (p, K, 1, n)."""
        regressors = self.regressors[:, rows]
        odds = self._parameters.odds @ regressors
        means = self._parameters.means @ regressors
        odds -= odds.max(axis=0)
        shares = np.exp(odds)
        total = shares.sum(axis=0)
        shares /= total
        odds -= np.log(total)
        return shares[:, None], odds[:, None], means[:, :, None]

    @property
    def covariances(self) -> Array:
        """The components' covariances, (p, p, K, 1, 1)."""
        return self._parameters.covariances[..., None, None]

    def _given_readings(self, rows: Rows) -> _Given:
        errors = self.errors.take(rows)
        prior_shares, log_shares, means = self.components(rows)
        precision, log_determinant = inverse_and_log_determinant(self.covariances + errors.covariances[:, :, None])
        readings = self.observed[:, None, None, rows]
        gap = readings - errors.means[:, None] - means
        scaled_gap = times(precision, gap)
        joint = np.einsum("akjn,akjn->kjn", gap, scaled_gap)
        joint *= -0.5
        joint += np.log(errors.shares) - log_determinant / 2
        joint += log_shares
        top = joint.max(axis=(0, 1))
        joint -= top
        shares = np.exp(joint)
        total = shares.sum(axis=(0, 1))
        shares /= total
        return _Given(top + np.log(total), prior_shares, shares, means, precision, scaled_gap)

    def nodes(self, rows: Rows, coarse: bool, most: int) -> tuple[Array, Array]:
        """Nodes (p, K, q, n) and weights (K, q, n) for X given each row's readings and covariates."""
        size = len(self.observed)
        _, _, shares, means, precision, scaled_gap = self._given_readings(rows)
        centres = means + times(self.covariances, scaled_gap)
        noise = self.errors.take(rows).covariances[:, :, None]
        covariances = np.array([times(self.covariances, times(precision, column)) for column in noise])
        roots = lower_root(covariances)[..., None, :]
        standard, weights = normal_rule(size, coarse or len(self.errors.shares) > 1, most)
        standard = standard[:, None, None, :, None]
        x = centres[..., None, :] + times(roots, standard)
        weights = shares[:, :, None] * weights[:, None]
        shape = (len(shares), -1, shares.shape[-1])
        return x.reshape(size, *shape), weights.reshape(shape)

    def _scores(self, rows: Rows, prior_shares: Array, shares: Array, precision: Array, scaled_gap: Array) -> Array:
        """Derivatives (K, row of theta, n) of the log density, summed over each component's points with ``shares``."""
        lower = self._parameters.lower
        size = len(lower)
        regressors = self.regressors[:, rows]
        width, nobs = regressors.shape
        scores = np.empty((*self.theta.shape, nobs))

        by_component = _over_points(shares)
        on_odds = by_component - prior_shares[:, 0] * by_component.sum(axis=0)
        on_means = _over_points(shares * scaled_gap)
        for position, on_fitted in enumerate([on_odds, *on_means]):
            np.multiply(on_fitted[:, None], regressors, out=scores[:, position * width : (position + 1) * width])

        on_covariance = _over_points(shares * (scaled_gap[:, None] * scaled_gap - precision))
        for position, (a, b) in enumerate(zip(*_triangle(size)), (1 + size) * width):
            column = lower[:, b]
            if a == b:
                # theta holds the log of the diagonal.
                column = column * lower[a, a]
            np.einsum("ckn,ck->kn", on_covariance[a], column, out=scores[:, position])
        return scores

    def response_of_mean(self, rows: Rows, x: Array, deviations: Array) -> tuple[Array, Array]:
        """How a conditional mean moves with theta and t. ``deviations`` are from it, times the nodes' weights."""
        precision, _ = inverse_and_log_determinant(self.covariances)
        prior_shares, _, means = self.components(rows)
        scores = self._scores(rows, prior_shares, deviations, precision, times(precision, x - means))
        # t moves the log odds and each mean as its intercept does, times its slope on t.
        width = len(self.regressors)
        linear = width * (1 + len(self.observed))
        slopes = self.theta[:, :linear].reshape(len(self.theta), -1, width)[:, :, 1:]
        on_t = np.einsum("kar,kan->rn", slopes, scores[:, :linear:width])
        return scores.reshape(self.theta.size, -1), on_t

    def _prior(self) -> _Objective:
        """A normal prior on the log odds and means, and one on each covariance that is centred on signal / K^2."""
        count = len(self.theta)
        size = len(self.observed)
        gradient = np.empty(self.theta.shape)
        information = np.empty(self.theta.shape)

        centre, strength = _linear_prior(size, len(self.regressors), count > 1)
        linear = len(centre)
        gaps = self.theta[:, :linear] - centre
        gradient[:, :linear] = -strength * gaps
        information[:, :linear] = strength
        of_linear = (strength * gaps**2).sum()

        lower = self._parameters.lower
        solver = np.linalg.inv(lower.transpose(2, 0, 1))
        transposed = solver.swapaxes(1, 2)
        ratio = solver @ self.signal @ transposed / count**2
        traces = ratio.trace(axis1=1, axis2=2)
        on_lower = (transposed @ (ratio - np.eye(size))).transpose(1, 2, 0)
        _diagonal(on_lower)[:] *= _diagonal(lower)
        gradient[:, linear:] = PRIOR_ROWS * on_lower[_triangle(size)].T
        information[:, linear:] = 2 * PRIOR_ROWS * traces[:, None]
        log_determinants = 2 * np.log(_diagonal(lower)).sum()
        of_covariances = PRIOR_ROWS * (traces.sum() + log_determinants)
        return _Objective(-(of_linear + of_covariances) / 2, gradient.ravel(), np.diag(information.ravel()))

    def _batches(self) -> Iterator[tuple[slice, Array, Array]]:
        """Some rows at a time, with their log-likelihoods (rows,) and their scores (parameters, rows)."""
        normals = len(self.theta) * len(self.errors.shares)
        per_row = normals * len(self.observed) ** 2
        for rows in chunks(len(self.weights), max(BATCH // per_row, LEAST_ROWS)):
            given = self._given_readings(rows)
            scores = self._scores(rows, given.prior_shares, given.shares, given.precision, given.scaled_gap)
            yield rows, given.log_likelihood, scores.reshape(self.theta.size, -1)

    @cached_property
    def _likelihood(self) -> _Objective:
        """The log-likelihood, with the outer product of the scores as its information."""
        size = self.theta.size
        value = 0.0
        gradient = np.zeros(size)
        information = np.zeros((size, size))
        for rows, log_likelihood, scores in self._batches():
            weights = self.weights[rows] / self.copies
            value += float(log_likelihood @ weights)
            gradient += scores @ weights
            scores *= np.sqrt(weights)
            information += scores @ scores.T
        return _Objective(value, gradient, information)

    @cached_property
    def _objective(self) -> _Objective:
        """The log-likelihood plus the log prior."""
        return _Objective(*map(add, self._likelihood, self._prior()))

    def _moved(self, step: Array) -> "Mixture":
        return replace(self, theta=self.theta + step.reshape(self.theta.shape))

    def maximised(self, most_steps: int = MAX_STEPS) -> "Mixture":
        """The fit at the objective's maximum, by Marquardt's method on the outer product of the scores."""
        fit = self
        damping = 1.0
        size = self.theta.size
        for _ in range(most_steps):
            value, gradient, information = fit._objective
            for _ in range(MAX_DAMPINGS):
                step = np.linalg.solve(information + damping * np.eye(size), gradient)
                # No parameter moves by more than 1.
                trial = fit._moved(step / max(np.abs(step).max(), 1.0))
                if trial._objective.value >= value:
                    break
                mean_information = np.trace(information) / size
                damping = 8 * max(damping, mean_information / 1000)
            else:
                return fit
            fit = trial
            damping = damping / 5
            if step @ gradient < 2 * LEAST_GAIN and damping < 1:
                break
        return fit

    @property
    def aic(self) -> float:
        """Akaike's criterion. One component's log odds are redundant, so they are not counted."""
        free = self.theta.size - len(self.regressors)
        return 2 * free - 2 * self._likelihood.value

    @cached_property
    def bread(self) -> Array:
        """The inverse of the information summed over rows."""
        gradient = self._objective.gradient
        steps = STEP * np.eye(self.theta.size)
        changes = [gradient - self._moved(step)._objective.gradient for step in steps]
        values, vectors = np.linalg.eigh(symmetric(np.array(changes) / STEP))
        # The search stops short on a flat ridge, where the curvature can have either sign.
        values = np.maximum(np.abs(values), ODDS_SD**-2)
        return vectors / values @ vectors.T

    def under(self, errors: NormalErrors, observed: Array, regressors: Array) -> "Mixture":
        """To first order, the fit under slightly different errors and readings."""
        changed = replace(self, errors=errors, observed=observed, regressors=regressors)
        step = self.bread @ (changed._objective.gradient - self._objective.gradient)
        return changed._moved(step)

    def influence(self, exact: Array, on_t: Array) -> Array:
        """Each row's influence on theta, (parameters, n).

        ``on_t`` (p, d, n) is its influence on t's coefficients on the ``exact`` columns (d, n).
        """
        nobs = len(self.weights)
        total = np.empty((self.theta.size, nobs))
        for rows, _, scores in self._batches():
            total[:, rows] = scores * self.weights[rows]
        by_coefficient = np.zeros((self.theta.size, *on_t.shape[:2]))
        for j, direction in enumerate(np.eye(len(self.regressors))[1:]):
            moved = replace(self, regressors=self.regressors + STEP * direction[:, None])
            for rows, _, scores in moved._batches():
                rates = (scores * self.weights[rows] - total[:, rows]) / STEP
                by_coefficient[:, j] += rates @ exact[:, rows].T / nobs
        bread = nobs / self.copies * self.bread
        for rows in chunks(nobs, LEAST_ROWS):
            through_t = np.tensordot(by_coefficient, on_t[:, :, rows])
            total[:, rows] = bread @ (total[:, rows] + through_t)
        return total


def _over_points(values: Array) -> Array:
    """The sum of (..., points, n) over the points, which needs no copy if there is one."""
    if values.shape[-2] == 1:
        return values[..., 0, :]
    return values.sum(axis=-2)


def _diagonal(matrices: Array) -> Array:
    """The diagonals of (p, p, ...), as a view that can be written to."""
    return np.einsum("aa...->a...", matrices)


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
def _triangle(size: int) -> tuple[Array, ...]:
    return np.tril_indices(size)


def theta_of(means: Array, lower: Array) -> Array:
    """theta for equal shares, the means' coefficients (K, p, r), and one covariance's Cholesky factor (p, p)."""
    count, size, width = means.shape
    logged = lower.copy()
    _diagonal(logged)[:] = np.log(np.diag(lower))
    odds = np.zeros((count, width))
    factors = np.tile(logged[_triangle(size)], (count, 1))
    return np.hstack([odds, means.reshape(count, -1), factors])
