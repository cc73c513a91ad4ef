"""A flexible distribution for the true values given the exact covariates, fitted through the error.

With t the least-squares prediction of W, X given t is a mixture of K normals. Each has a mean, a slope
on t and a covariance, and their log odds are linear in t. Everything is in SDs of W.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Rows, chunks, lower_root, symmetric, times
from .normals import NormalErrors, inverse_and_log_determinant, normal_rule

MAX_COMPONENTS = 6
#: A component is added only if there would be this many readings for each parameter, so that they can determine it.
ROWS_PER_PARAMETER = 5
#: Rows' worth of prior that holds each covariance away from 0, and prior SDs of the log odds and the means' slopes.
PRIOR_ROWS = 1.0
ODDS_SD = 5.0
SLOPE_SD = 1.0
#: In every direction X keeps this share of the readings' mean variance, even if the error would explain it all.
LEAST_SIGNAL = 0.01
#: The search stops when a step would gain less than this in log-likelihood.
LEAST_GAIN = 0.01
MAX_STEPS = 100
MAX_DAMPINGS = 12
#: The step of a numerical derivative.
STEP = 1e-5
#: Array elements at a time.
BATCH = 200_000


class _Parameters(NamedTuple):
    """theta, unpacked: coefficients of the log odds (K, r) and means (p, K, r); factors and covariances (p, p, K)."""

    odds: Array
    means: Array
    lower: Array
    covariances: Array


class _Objective(NamedTuple):
    """A log density in theta and its gradient, with roughly the prior's information, which is diagonal."""

    value: float
    gradient: Array
    prior_information: Array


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

    def components(self, rows: Rows) -> tuple[Array, Array]:
        """Each row's log shares (K, 1, n) and means (p, K, 1, n)."""
        regressors = self.regressors[:, rows]
        odds = self._parameters.odds @ regressors
        means = self._parameters.means @ regressors
        odds -= odds.max(axis=0)
        log_shares = odds - np.log(np.exp(odds).sum(axis=0))
        return log_shares[:, None], means[:, :, None]

    @property
    def covariances(self) -> Array:
        """The components' covariances, (p, p, K, 1, 1)."""
        return self._parameters.covariances[..., None, None]

    def _given_readings(self, rows: Rows) -> tuple[Array, Array, Array, Array]:
        """The log-likelihood, and for each component and piece of the error: its share, C^-1 and C^-1 (W - mean)."""
        errors = self.errors.take(rows)
        log_shares, means = self.components(rows)
        precision, log_determinant = inverse_and_log_determinant(self.covariances + errors.covariances[:, :, None])
        readings = self.observed[:, None, None, rows]
        gap = readings - errors.means[:, None] - means
        scaled_gap = times(precision, gap)
        deviance = log_determinant + (gap * scaled_gap).sum(axis=0)
        joint = log_shares + np.log(errors.shares) - deviance / 2
        top = joint.max(axis=(0, 1))
        shares = np.exp(joint - top)
        total = shares.sum(axis=(0, 1))
        return top + np.log(total), shares / total, precision, scaled_gap

    def nodes(self, rows: Rows, coarse: bool) -> tuple[Array, Array]:
        """Nodes (p, K, q, n) and weights (K, q, n) for X given each row's readings and covariates."""
        size = len(self.observed)
        _, shares, precision, scaled_gap = self._given_readings(rows)
        _, means = self.components(rows)
        centres = means + times(self.covariances, scaled_gap)
        noise = self.errors.take(rows).covariances[:, :, None]
        covariances = np.array([times(self.covariances, times(precision, column)) for column in noise])
        roots = lower_root(covariances)[..., None, :]
        standard, weights = normal_rule(size, coarse or len(self.errors.shares) > 1)
        standard = standard[:, None, None, :, None]
        x = centres[..., None, :] + times(roots, standard)
        weights = shares[:, :, None] * weights[:, None]
        shape = (len(shares), -1, shares.shape[-1])
        return x.reshape(size, *shape), weights.reshape(shape)

    def _scores(self, rows: Rows, shares: Array, precision: Array, scaled_gap: Array) -> tuple[Array, Array]:
        """Derivatives of the log density in theta and in t, summed over components and points with ``shares``."""
        odds, means, lower, _ = self._parameters
        prior_shares = np.exp(self.components(rows)[0][:, 0])
        by_component = shares.sum(axis=1)
        on_odds = by_component - prior_shares * by_component.sum(axis=0)
        on_means = (shares * scaled_gap).sum(axis=2)
        on_covariance = (shares * (scaled_gap[:, None] * scaled_gap - precision)).sum(axis=3)
        on_lower = np.einsum("ackn,cbk->abkn", on_covariance, lower)
        _diagonal(on_lower)[:] *= _diagonal(lower)[..., None]

        regressors = self.regressors[:, rows]
        on_fitted = np.concatenate([on_odds[None], on_means])
        on_linear = on_fitted[:, None] * regressors[:, None]
        on_linear = on_linear.reshape(-1, *by_component.shape)
        triangle = _triangle(len(self.observed))
        on_theta = np.concatenate([on_linear, on_lower[triangle]]).swapaxes(0, 1)
        t_through_odds = odds[:, 1:].T @ on_odds
        t_through_means = np.einsum("akr,akn->rn", means[:, :, 1:], on_means)
        return on_theta.reshape(self.theta.size, -1), t_through_odds + t_through_means

    def response_of_mean(self, rows: Rows, x: Array, deviations: Array) -> tuple[Array, Array]:
        """How a conditional mean moves with theta and t. ``deviations`` are from it, times the nodes' weights."""
        precision, _ = inverse_and_log_determinant(self.covariances)
        _, means = self.components(rows)
        return self._scores(rows, deviations, precision, times(precision, x - means))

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
        return _Objective(-(of_linear + of_covariances) / 2, gradient.ravel(), information.ravel())

    @cached_property
    def _rows(self) -> tuple[float, Array]:
        """The log-likelihood, and each row's score (parameters, n)."""
        nobs = len(self.weights)
        normals = len(self.theta) * len(self.errors.shares)
        per_row = normals * len(self.observed) ** 2
        total = 0.0
        scores = np.empty((self.theta.size, nobs))
        for rows in chunks(nobs, BATCH // per_row):
            log_likelihood, shares, precision, scaled_gap = self._given_readings(rows)
            total += float(self.weights[rows] @ log_likelihood)
            scores[:, rows] = self._scores(rows, shares, precision, scaled_gap)[0]
        return total, scores

    @cached_property
    def _objective(self) -> _Objective:
        """The log-likelihood plus the log prior."""
        prior = self._prior()
        log_likelihood, scores = self._rows
        value = log_likelihood / self.copies + prior.value
        gradient = scores @ self.weights / self.copies + prior.gradient
        return _Objective(value, gradient, prior.prior_information)

    def _moved(self, step: Array) -> "Mixture":
        return replace(self, theta=self.theta + step.reshape(self.theta.shape))

    def maximised(self) -> "Mixture":
        """The fit at the objective's maximum, by Marquardt's method on the outer product of the scores."""
        fit = self
        damping = 1.0
        size = self.theta.size
        for _ in range(MAX_STEPS):
            value, gradient, prior_information = fit._objective
            scores = fit._rows[1]
            outer_product = (scores * fit.weights) @ scores.T / self.copies
            information = outer_product + np.diag(prior_information)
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
        log_likelihood, _ = self._rows
        return 2 * free - 2 * log_likelihood / self.copies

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
        _, scores = self._rows
        total = scores * self.weights
        directions = np.eye(len(self.regressors))[1:]
        for direction, on_coefficients in zip(directions, on_t):
            regressors = self.regressors + STEP * direction[:, None]
            rates = (replace(self, regressors=regressors)._rows[1] - scores) / STEP
            by_coefficient = (rates * self.weights) @ exact.T / nobs
            total += by_coefficient @ on_coefficients
        return nobs / self.copies * self.bread @ total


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


def _starting_theta(groups: list[Array], residuals: Array, total: Array, signal: Array, width: int) -> Array:
    """A component for each group of rows, with equal shares, drawn in from the spread of W towards that of X."""
    count = len(groups)
    size = len(signal)
    centres = np.array([residuals[:, group].mean(axis=1) for group in groups])
    reliability = np.diag(signal) / np.diag(total)
    centres *= np.sqrt(reliability) * (1 + 1 / count) / 2
    means = np.tile(np.eye(size, width, 1), (count, 1, 1))
    means[:, :, 0] = centres
    lower = np.linalg.cholesky(signal * (1 + 1 / count) / 2)
    _diagonal(lower)[:] = np.log(np.diag(lower))
    odds = np.zeros((count, width))
    factors = np.tile(lower[_triangle(size)], (count, 1))
    return np.hstack([odds, means.reshape(count, -1), factors])


def fit_mixture(
    observed: Array, predicted: Array | None, errors: NormalErrors, weights: Array, most: int, copies: float = 1.0
) -> Mixture:
    """The mixture for readings ``observed`` (p, n) of mean 0, given their prediction t (p, n) if there is one.

    Components are added while AIC improves, each time from quantile groups.
    """
    size, nobs = observed.shape
    regressors = np.ones((1, nobs))
    residuals = observed
    if predicted is not None:
        regressors = np.vstack([regressors, predicted])
        residuals = observed - predicted
    total = (residuals * weights) @ residuals.T / nobs
    by_piece = errors.shares * (errors.covariances + errors.means[:, None] * errors.means)
    noise = (by_piece.sum(axis=2) * weights).mean(axis=2)
    values, vectors = np.linalg.eigh(total - noise)
    values = np.maximum(values, LEAST_SIGNAL * np.trace(total) / size)
    signal = vectors * values @ vectors.T
    # The groups are cut along the direction in which X varies most.
    order = np.argsort(vectors[:, -1] @ residuals, kind="stable")
    best = None
    for count in range(1, most + 1):
        theta = _starting_theta(np.array_split(order, count), residuals, total, signal, len(regressors))
        if best is not None and nobs / copies < ROWS_PER_PARAMETER * theta.size:
            break
        fit = Mixture(observed, regressors, errors, weights, signal, theta, copies).maximised()
        if best is not None and fit.aic >= best.aic:
            break
        best = fit
    assert best is not None
    return best
