"""The structural score: a distribution for the true values, and only the mean of the response."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Rows, chunks, take_rows
from ..families.family import Family
from ..measurement.mixture.posterior import Posterior
from .base import Score
from .predictor import Predictor, Surface

#: Array elements in one batch of rows, and in all the batches that are kept between evaluations.
BATCH = 500_000
KEPT = 20_000_000


class Nodes:
    """The predictor at each row's quadrature nodes, a batch of rows at a time.

    Each batch is its positions in ``rows``, its surface and its weights (rows, nodes). ``pilot`` (K, n) is a first
    fit's local coefficients, which show where the formula is defined.
    """

    def __init__(self, predictor: Predictor, posterior: Posterior, rows: Array, pilot: Array) -> None:
        self.predictor = predictor
        self.posterior = posterior
        self.rows = rows
        self.pilot = pilot
        per_row = posterior.size * (predictor.size + 1)
        self.parts = list(chunks(len(rows), BATCH // per_row))
        self._kept = None
        if len(rows) * per_row <= KEPT:
            self._kept = [self._batch(part) for part in self.parts]

    def __iter__(self) -> Iterator[tuple[slice, Surface, Array]]:
        if self._kept:
            return iter(self._kept)
        return map(self._batch, self.parts)

    @np.errstate(all="ignore")
    def _batch(self, part: slice) -> tuple[slice, Surface, Array]:
        rows = self.rows[part]
        x, weights = self.posterior.nodes(rows)
        surface = self.predictor.at(x, rows)
        defined = np.isfinite(surface.evaluate(self.pilot[:, rows])[0])
        if not defined.all():
            # The true value cannot be where the formula is undefined, so such nodes get no weight.
            surface = self.predictor.at(_moved_into_domain(x, defined), rows)
            weights = weights * np.where(defined, 1.0, 1e-200) + 1e-300
            weights /= weights.sum(axis=1, keepdims=True)
        return part, surface, weights


def _moved_into_domain(x: Array, defined: Array) -> Array:
    """The nodes, with those that are not ``defined`` replaced by the defined one nearest to their mean."""
    inside = x[:, defined]
    centre_outside = x[:, ~defined].mean(axis=1)
    distances = np.abs(inside - centre_outside[:, None]).sum(axis=0)
    stand_in = inside[:, np.argmin(distances)]
    return np.where(defined, x, stand_in[:, None, None])


class _Batch(NamedTuple):
    """The model at the nodes of some rows. Arrays are (rows, nodes), and eta's gradient has K first."""

    part: slice
    surface: Surface
    weights: Array
    gradient: Array
    #: The mean, and its first and (if it was asked for) second derivative in eta.
    mu: Array
    rate: Array
    bend: Array


def _total(weights: Array, gradient: Array) -> Array:
    """The gradient summed over each row's nodes, (K, rows)."""
    return np.einsum("rq,krq->kr", weights, gradient)


@dataclass(frozen=True)
class StructuralScore(Score):
    """The quasi-score for the mean of Y given the readings: u = (dm / dc) (y - m) / V.

    m = E[mu(X)] and V = E[phi variance(mu(X))] + Var(mu(X)), under the distribution of X given the row's readings
    and covariates (Carroll, Ruppert, Stefanski and Crainiceanu, 2006, chapter 7). For a 0/1 response it is the
    likelihood's score. phi only weights the rows. With ``expected``, the information is Fisher's.
    """

    family: Family
    y: Array
    trials: Array
    nodes: Nodes
    #: The means that the data allow; see ``Family.bounded_mean``.
    bounds: Array
    phi: float
    #: Multiplies u, to give it the units of the ordinary score.
    unit: float
    expected: bool = False
    #: Each row's V, if it is held fixed. Any weights give a consistent estimate.
    fixed_variance: Array | None = None
    #: The variance of the response's measurement error, by row or for all.
    response_variance: Array = field(default_factory=lambda: np.zeros(1))
    #: For a misclassified response, above each other: the floor and span of its mean.
    floor_and_span: Array | None = None

    precision = 1e-9
    separable = False

    def take(self, rows: Rows) -> Score:
        nodes = self.nodes
        floor_and_span = self.floor_and_span
        if floor_and_span is not None:
            floor_and_span = take_rows(floor_and_span, rows)
        fixed_variance = self.fixed_variance
        if fixed_variance is not None:
            fixed_variance = fixed_variance[rows]
        return replace(
            self,
            y=self.y[rows],
            trials=self.trials[rows],
            nodes=Nodes(nodes.predictor, nodes.posterior, nodes.rows[rows], nodes.pilot),
            response_variance=take_rows(self.response_variance, rows),
            floor_and_span=floor_and_span,
            fixed_variance=fixed_variance,
        )

    def _variance(self, mu: Array) -> Array:
        """The variance of one trial given the true values."""
        if self.family.estimates_alpha:
            return self.family.variance(mu, self.phi)
        return self.family.variance(mu, self.phi) * self.phi

    def _batches(self, c: Array, bends: bool = False) -> Iterator[_Batch]:
        for part, surface, weights in self.nodes:
            eta, gradient = surface.evaluate(c[:, part])
            mu, rate, bend = self.family.bounded_mean(eta, self.bounds, bends)
            if self.floor_and_span is not None:
                floor, span = take_rows(self.floor_and_span, part)[:, :, None]
                mu = floor + span * mu
                rate = span * rate
                if bends:
                    bend = span * bend
            yield _Batch(part, surface, weights, gradient, mu, rate, bend)

    def _moments(self, batch: _Batch) -> tuple[Array, Array, Array]:
        """m for one trial, mu's deviations from it, and V over the trials."""
        mean = np.einsum("rq,rq->r", batch.weights, batch.mu)
        gaps = batch.mu - mean[:, None]
        if self.fixed_variance is not None:
            return mean, gaps, self.fixed_variance[batch.part]
        trials = self.trials[batch.part, None]
        at_nodes = self._variance(batch.mu) + trials * gaps**2
        variance = np.einsum("rq,rq->r", batch.weights, at_nodes)
        response_error = take_rows(self.response_variance, batch.part)
        return mean, gaps, variance + response_error + 1e-300

    def residuals(self, c: Array) -> Array:
        """(y - m) over the root of the trials, above V over the trials: (2, n)."""
        found = np.empty((2, c.shape[1]))
        for batch in self._batches(c):
            part = batch.part
            mean, _, variance = self._moments(batch)
            trials = self.trials[part]
            residual = self.y[part] - trials * mean
            divisor = np.sqrt(np.where(trials == 0, 1, trials))
            found[0, part] = residual / divisor
            found[1, part] = variance
        return found

    def values(self, c: Array) -> Array:
        values = np.empty(c.shape)
        for batch in self._batches(c):
            part = batch.part
            mean, _, variance = self._moments(batch)
            slope = _total(batch.weights * batch.rate, batch.gradient)
            residual = self.y[part] - self.trials[part] * mean
            values[:, part] = slope * residual / variance
        return self.unit * values

    def linearise(self, c: Array) -> tuple[Array, Array]:
        values = np.empty(c.shape)
        information = np.empty((len(c), *c.shape))
        for batch in self._batches(c, bends=not self.expected):
            part = batch.part
            mean, gaps, variance = self._moments(batch)
            trials = self.trials[part]
            weighted_rate = batch.weights * batch.rate
            slope = _total(weighted_rate, batch.gradient)
            scaled_residual = (self.y[part] - trials * mean) / variance
            values[:, part] = slope * scaled_residual
            information[:, :, part] = slope[:, None] * (slope * trials / variance)
            if self.expected:
                continue
            # The observed information adds the residual times the derivative of -(dm / dc) / V.
            through_variance: Array | float = 0.0
            if self.fixed_variance is None:
                variance_slope = self._variance_slope(batch, weighted_rate, gaps)
                through_variance = slope[:, None] * variance_slope / variance
            curvature = self._mean_curvature(batch, weighted_rate, c[:, part])
            information[:, :, part] += scaled_residual * (through_variance - curvature)
        return self.unit * values, self.unit * information

    def _variance_slope(self, batch: _Batch, weighted_rate: Array, gaps: Array) -> Array:
        """dV / dc, (K, rows)."""
        mu = batch.mu
        step = 1e-5 * np.abs(mu) + 1e-12
        growth = (self._variance(mu + step) - self._variance(mu - step)) / (2 * step)
        growth += 2 * self.trials[batch.part, None] * gaps
        return _total(weighted_rate * growth, batch.gradient)

    def _mean_curvature(self, batch: _Batch, weighted_rate: Array, c: Array) -> Array | float:
        """The second derivative of m in c: (K, K, rows), or 0."""
        of_predictor = batch.surface.curvature(c, weighted_rate)
        if self.family.is_linear:
            return of_predictor
        weighted_gradient = batch.gradient * (batch.weights * batch.bend)
        of_link = weighted_gradient.swapaxes(0, 1) @ batch.gradient.transpose(1, 2, 0)
        return of_predictor + of_link.transpose(1, 2, 0)

    def sensitivity_to_mixture(self, c: Array) -> Iterator[tuple[Array, Array]]:
        """In batches: u's expected derivative in m (K, rows), and m's in the fitted distribution (parameters, rows)."""
        for batch in self._batches(c):
            _, gaps, variance = self._moments(batch)
            slope = _total(batch.weights * batch.rate, batch.gradient)
            gain = -self.unit * slope * self.trials[batch.part] / variance
            rows = self.nodes.rows[batch.part]
            yield gain, self.nodes.posterior.response_of_mean(rows, batch.weights * gaps)
