"""A flexible law for the true values given the exact covariates, fitted through the error.

With t the least-squares prediction of W, X given t is a mixture of K normals. Each has its own mean and
slope on t and its own covariance, and their log odds are linear in t. Everything is in SDs of W.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from .._arrays import Array, Rows, chunks, lower_root, symmetric, times
from .normals import NormalErrors, inverse_and_log_determinant, normal_rule

MAX_COMPONENTS = 6
#: Rows' worth of prior that holds each covariance away from 0, and prior SDs of the log odds and the means' slopes.
PRIOR_ROWS, ODDS_SD, SLOPE_SD = 1.0, 5.0, 1.0
#: The search stops when a step would gain less than this in log-likelihood.
LEAST_GAIN, MAX_STEPS = 0.01, 100
#: Array elements at a time.
BATCH = 200_000


@dataclass(frozen=True)
class Mixture:
    """The fitted law. ``theta`` has a row a component: log odds, means, then its covariance's Cholesky factor."""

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
    def _parts(self) -> tuple[Array, Array, Array, Array]:
        """The coefficients of the log odds (K, r) and means (p, K, r), and the factors and covariances (p, p, K)."""
        size, width = len(self.observed), len(self.regressors)
        linear = width * (1 + size)
        odds, means, triangle = self.theta[:, :width], self.theta[:, width:linear], self.theta[:, linear:]
        lower = np.zeros((size, size, len(odds)))
        lower[_triangle(size)] = triangle.T
        _diagonal(lower)[:] = np.exp(_diagonal(lower))
        return odds, means.reshape(-1, size, width).swapaxes(0, 1), lower, np.einsum("ack,bck->abk", lower, lower)

    def components(self, rows: Rows) -> tuple[Array, Array]:
        """Each row's log shares (K, 1, n) and means (p, K, 1, n)."""
        odds, means = (part @ self.regressors[:, rows] for part in self._parts[:2])
        odds -= odds.max(axis=0)
        return (odds - np.log(np.exp(odds).sum(axis=0)))[:, None], means[:, :, None]

    @property
    def covariances(self) -> Array:
        return self._parts[3][..., None, None]

    def _given_readings(self, rows: Rows) -> tuple[Array, Array, Array, Array]:
        """The log-likelihood, and for each component and piece of the error: its share, C^-1 and C^-1 (W - mean)."""
        errors, (log_shares, means) = self.errors.take(rows), self.components(rows)
        precision, log_determinant = inverse_and_log_determinant(self.covariances + errors.covariances[:, :, None])
        gap = self.observed[:, None, None, rows] - errors.means[:, None] - means
        pull = times(precision, gap)
        joint = log_shares + np.log(errors.shares) - (log_determinant + (gap * pull).sum(axis=0)) / 2
        top = joint.max(axis=(0, 1))
        shares = np.exp(joint - top)
        total = shares.sum(axis=(0, 1))
        return top + np.log(total), shares / total, precision, pull

    def nodes(self, rows: Rows, coarse: bool) -> tuple[Array, Array]:
        """Nodes (p, K, q, n) and weights (K, q, n) for X given each row's readings and covariates."""
        _, shares, precision, pull = self._given_readings(rows)
        noise, size = self.errors.take(rows).covariances[:, :, None], len(self.observed)
        centre = self.components(rows)[1] + times(self.covariances, pull)
        left = np.array([times(self.covariances, times(precision, column)) for column in noise])
        standard, weights = normal_rule(size, coarse or len(self.errors.shares) > 1)
        x = centre[..., None, :] + times(lower_root(left)[..., None, :], standard[:, None, None, :, None])
        shape = (len(shares), -1, shares.shape[-1])
        return x.reshape(size, *shape), (shares[:, :, None] * weights[:, None]).reshape(shape)

    def _scores(self, rows: Rows, shares: Array, precision: Array, pull: Array) -> tuple[Array, Array]:
        """Derivatives of the log density in theta and in t, summed over components and points with ``shares``."""
        (odds, means, lower, _), regressors, size = self._parts, self.regressors[:, rows], len(self.observed)
        each = shares.sum(axis=1)
        on_odds = each - np.exp(self.components(rows)[0][:, 0]) * each.sum(axis=0)
        on_means = (shares * pull).sum(axis=2)
        on_covariance = (shares * (pull[:, None] * pull - precision)).sum(axis=3)
        on_lower = np.einsum("ackn,cbk->abkn", on_covariance, lower)
        _diagonal(on_lower)[:] *= _diagonal(lower)[..., None]
        linear = np.concatenate([on_odds[None], on_means])[:, None] * regressors[:, None]
        on_theta = np.concatenate([linear.reshape(-1, *each.shape), on_lower[_triangle(size)]]).swapaxes(0, 1)
        on_t = odds[:, 1:].T @ on_odds + np.einsum("akr,akn->rn", means[:, :, 1:], on_means)
        return on_theta.reshape(self.theta.size, -1), on_t

    def response_of_mean(self, rows: Rows, x: Array, deviations: Array) -> tuple[Array, Array]:
        """How a conditional mean moves with theta and t. ``deviations`` are from it, times the nodes' weights."""
        precision = inverse_and_log_determinant(self.covariances)[0]
        return self._scores(rows, deviations, precision, times(precision, x - self.components(rows)[1]))

    def _prior(self) -> tuple[float, Array, Array]:
        """Its log, its gradient, and roughly its information, which is diagonal."""
        count, size, lower = len(self.theta), len(self.observed), self._parts[2]
        centre, strength = _linear_prior(size, len(self.regressors), count > 1)
        linear, gradient, curvature = len(centre), np.empty(self.theta.shape), np.empty(self.theta.shape)
        gaps, solver = self.theta[:, :linear] - centre, np.linalg.inv(lower.transpose(2, 0, 1))
        ratio = solver @ self.signal @ solver.swapaxes(1, 2) / count**2
        on_lower, traces = (solver.swapaxes(1, 2) @ (ratio - np.eye(size))).transpose(1, 2, 0), ratio.trace(0, 1, 2)
        _diagonal(on_lower)[:] *= _diagonal(lower)
        gradient[:, :linear], gradient[:, linear:] = -strength * gaps, PRIOR_ROWS * on_lower[_triangle(size)].T
        curvature[:, :linear], curvature[:, linear:] = strength, 2 * PRIOR_ROWS * traces[:, None]
        value = (strength * gaps**2).sum() + PRIOR_ROWS * (traces.sum() + 2 * np.log(_diagonal(lower)).sum())
        return -value / 2, gradient.ravel(), curvature.ravel()

    @cached_property
    def _rows(self) -> tuple[float, Array]:
        """The log-likelihood, and each row's score (parameters, n)."""
        total, scores = 0.0, np.empty((self.theta.size, len(self.weights)))
        for rows in chunks(
            len(self.weights), BATCH // (len(self.theta) * len(self.errors.shares) * len(self.observed) ** 2)
        ):
            log_likelihood, *given = self._given_readings(rows)
            total += float(self.weights[rows] @ log_likelihood)
            scores[:, rows] = self._scores(rows, *given)[0]
        return total, scores

    @cached_property
    def _objective(self) -> tuple[float, Array, Array]:
        value, gradient, curvature = self._prior()
        return self._rows[0] / self.copies + value, self._rows[1] @ self.weights / self.copies + gradient, curvature

    def maximised(self) -> "Mixture":
        """By Marquardt's method, on the outer product of the scores."""
        fit, damping = self, 1.0
        for _ in range(MAX_STEPS):
            (value, gradient, curvature), scores = fit._objective, fit._rows[1]
            information = (scores * fit.weights) @ scores.T / self.copies + np.diag(curvature)
            for _ in range(12):
                step = np.linalg.solve(information + damping * np.eye(len(gradient)), gradient)
                trial = replace(fit, theta=fit.theta + step.reshape(fit.theta.shape) / max(np.abs(step).max(), 1.0))
                if trial._objective[0] >= value:
                    break
                damping = 8 * max(damping, np.trace(information) / len(gradient) / 1000)
            else:
                return fit
            fit, damping = trial, damping / 5
            if step @ gradient < 2 * LEAST_GAIN and damping < 1:
                break
        return fit

    @property
    def aic(self) -> float:
        return 2 * (self.theta.size - len(self.regressors)) - 2 * self._rows[0] / self.copies

    @cached_property
    def bread(self) -> Array:
        """The inverse of the information summed over rows."""
        steps, gradient = 1e-5 * np.eye(self.theta.size).reshape(-1, *self.theta.shape), self._objective[1]
        information = (
            np.array([gradient - replace(self, theta=self.theta + step)._objective[1] for step in steps]) / 1e-5
        )
        values, vectors = np.linalg.eigh(symmetric(information))
        # The search stops short on a flat ridge, where the curvature can have either sign.
        return vectors / np.maximum(np.abs(values), ODDS_SD**-2) @ vectors.T

    def under(self, errors: NormalErrors, observed: Array, regressors: Array) -> "Mixture":
        """To first order, the fit under slightly different errors and readings."""
        moved = replace(self, errors=errors, observed=observed, regressors=regressors)
        step = self.bread @ (moved._objective[1] - self._objective[1])
        return replace(moved, theta=self.theta + step.reshape(self.theta.shape))

    def influence(self, exact: Array, on_t: Array) -> Array:
        """Each row's influence on theta. ``on_t`` is its influence on t's coefficients on the ``exact`` columns."""
        scores = self._rows[1]
        total = scores * self.weights
        for unit, own in zip(np.eye(len(self.regressors))[1:], on_t):
            rates = (replace(self, regressors=self.regressors + 1e-5 * unit[:, None])._rows[1] - scores) / 1e-5
            total += (rates * self.weights) @ exact.T / len(self.weights) @ own
        return len(self.weights) / self.copies * self.bread @ total


def _diagonal(matrices: Array) -> Array:
    """Of (p, p, ...), as a view that can be written to."""
    return np.einsum("aa...->a...", matrices)


@cache
def _linear_prior(size: int, width: int, several: bool) -> tuple[Array, Array]:
    """The centre and precision of the prior on one component's log odds and means."""
    slopes = np.tile(np.arange(width) > 0, size) * several / SLOPE_SD**2
    return np.append(np.zeros(width), np.eye(size, width, 1)), np.append(np.full(width, ODDS_SD**-2), slopes)


@cache
def _triangle(size: int) -> tuple[Array, ...]:
    return np.tril_indices(size)


def fit_mixture(
    observed: Array, predicted: Array | None, errors: NormalErrors, weights: Array, most: int, copies: float = 1.0
) -> Mixture:
    """``observed`` has mean 0. Components are added while AIC improves, each time from quantile groups."""
    size, nobs = observed.shape
    regressors = np.ones((1, nobs)) if predicted is None else np.vstack([np.ones(nobs), predicted])
    residuals = observed if predicted is None else observed - predicted
    total = (residuals * weights) @ residuals.T / nobs
    noise = errors.shares * (errors.covariances + errors.means[:, None] * errors.means)
    values, vectors = np.linalg.eigh(total - (noise.sum(axis=2) * weights).mean(axis=2))
    signal = vectors * np.maximum(values, 0.01 * np.trace(total) / size) @ vectors.T
    order, best = np.argsort(vectors[:, -1] @ residuals, kind="stable"), None
    for count in range(1, most + 1):
        centres = np.array([residuals[:, group].mean(axis=1) for group in np.array_split(order, count)])
        centres *= np.sqrt(np.diag(signal) / np.diag(total)) * (1 + 1 / count) / 2
        means = np.tile(np.eye(size, len(regressors), 1), (count, 1, 1))
        means[:, :, 0] = centres
        lower = np.linalg.cholesky(signal * (1 + 1 / count) / 2)
        _diagonal(lower)[:] = np.log(np.diag(lower))
        theta = np.hstack(
            [np.zeros((count, len(regressors))), means.reshape(count, -1), np.tile(lower[_triangle(size)], (count, 1))]
        )
        if best and nobs / copies < 5 * theta.size:
            break
        fit = Mixture(observed, regressors, errors, weights, signal, theta, copies).maximised()
        if best and fit.aic >= best.aic:
            break
        best = fit
    assert best
    return best
