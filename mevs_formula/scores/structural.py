"""The structural score: a law for the true values, and only the mean of the response."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from .._arrays import Array, Rows, chunks, take_rows
from ..families.family import Family
from ..measurement.posterior import Posterior
from .base import Score
from .predictor import Predictor, Surface

#: Array elements in one batch of rows, and in all the batches that are kept between evaluations.
BATCH, KEPT = 500_000, 20_000_000


class Nodes:
    """The predictor at each row's quadrature nodes, a batch of rows at a time."""

    def __init__(self, predictor: Predictor, posterior: Posterior, rows: Array, pilot: Array) -> None:
        self.predictor, self.posterior, self.rows, self.pilot = predictor, posterior, rows, pilot
        per_row = posterior.size * (predictor.size + 1)
        self.parts = list(chunks(len(rows), BATCH // per_row))
        self._kept = list(map(self._batch, self.parts)) if len(rows) * per_row <= KEPT else None

    def __iter__(self) -> Iterator[tuple[slice, Surface, Array]]:
        return iter(self._kept or map(self._batch, self.parts))

    @np.errstate(all="ignore")
    def _batch(self, part: slice) -> tuple[slice, Surface, Array]:
        """The true value cannot be where the formula is undefined, so such nodes get no weight."""
        rows = self.rows[part]
        x, weights = self.posterior.nodes(rows)
        surface = self.predictor.at(x, rows)
        if not (defined := np.isfinite(surface.evaluate(self.pilot[:, rows])[0])).all():
            stand_in = x[:, defined][
                :, np.argmin(np.abs(x[:, defined] - x[:, ~defined].mean(axis=1)[:, None]).sum(axis=0))
            ]
            surface = self.predictor.at(np.where(defined, x, stand_in[:, None, None]), rows)
            weights = weights * np.where(defined, 1.0, 1e-200) + 1e-300
            weights /= weights.sum(axis=1, keepdims=True)
        return part, surface, weights


def _total(weights: Array, gradient: Array) -> Array:
    return np.einsum("rq,krq->kr", weights, gradient)


@dataclass(frozen=True)
class StructuralScore(Score):
    """The quasi-score for the mean of Y given the readings: u = (dm / dc) (y - m) / V.

    m = E[mu(X)] and V = E[phi variance(mu(X))] + Var(mu(X)), under the law of X given the row's readings and
    covariates (Carroll, Ruppert, Stefanski and Crainiceanu, 2006, chapter 7). For a 0/1 response it is the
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
    held: Array | None = None
    #: The variance of the response's own error, by row or for all.
    own: Array = field(default_factory=lambda: np.zeros(1))
    #: For a misclassified response, above each other: the floor and span of its mean.
    recorded: Array | None = None

    precision = 1e-9
    separable = False

    def take(self, rows: Rows) -> Score:
        nodes = Nodes(self.nodes.predictor, self.nodes.posterior, self.nodes.rows[rows], self.nodes.pilot)
        return replace(
            self,
            y=self.y[rows],
            trials=self.trials[rows],
            nodes=nodes,
            own=take_rows(self.own, rows),
            recorded=None if self.recorded is None else take_rows(self.recorded, rows),
            held=None if self.held is None else self.held[rows],
        )

    def _variance(self, mu: Array) -> Array:
        return self.family.variance(mu, self.phi) * (1.0 if self.family.estimates_alpha else self.phi)

    def _batches(
        self, c: Array, bends: bool = False
    ) -> Iterator[tuple[slice, Surface, Array, Array, Array, Array, Array]]:
        """The rows, their surface and weights, eta's gradient, and mu with its two derivatives."""
        for part, surface, weights in self.nodes:
            eta, gradient = surface.evaluate(c[:, part])
            mu, rate, bend = self.family.bounded_mean(eta, self.bounds, bends)
            if self.recorded is not None:
                floor, span = take_rows(self.recorded, part)[:, :, None]
                mu, rate, bend = floor + span * mu, span * rate, span * bend if bends else bend
            yield part, surface, weights, gradient, mu, rate, bend

    def _moments(self, part: slice, weights: Array, mu: Array) -> tuple[Array, Array, Array]:
        """m for one trial, mu's deviations from it, and V over the trials."""
        mean = np.einsum("rq,rq->r", weights, mu)
        gaps = mu - mean[:, None]
        if self.held is not None:
            return mean, gaps, self.held[part]
        return (
            mean,
            gaps,
            np.einsum("rq,rq->r", weights, self._variance(mu) + self.trials[part, None] * gaps**2)
            + take_rows(self.own, part)
            + 1e-300,
        )

    def residuals(self, c: Array) -> Array:
        """(y - m) over the root of the trials, above V over the trials."""
        found = np.empty((2, c.shape[1]))
        for part, _, weights, _, mu, _, _ in self._batches(c):
            (mean, _, variance), trials = self._moments(part, weights, mu), self.trials[part]
            found[:, part] = (self.y[part] - trials * mean) / np.sqrt(trials + (trials == 0)), variance
        return found

    def values(self, c: Array) -> Array:
        values = np.empty(c.shape)
        for part, _, weights, gradient, mu, rate, _ in self._batches(c):
            mean, _, variance = self._moments(part, weights, mu)
            values[:, part] = _total(weights * rate, gradient) * (self.y[part] - self.trials[part] * mean) / variance
        return self.unit * values

    def linearise(self, c: Array) -> tuple[Array, Array]:
        values, information = np.empty(c.shape), np.empty((len(c), *c.shape))
        for part, surface, weights, gradient, mu, rate, bend in self._batches(c, not self.expected):
            (mean, gaps, variance), trials, pull = self._moments(part, weights, mu), self.trials[part], weights * rate
            slope, scaled = _total(pull, gradient), (self.y[part] - trials * mean) / variance
            values[:, part] = slope * scaled
            information[:, :, part] = slope[:, None] * (slope * trials / variance)
            if self.expected:
                continue
            step = 1e-5 * np.abs(mu) + 1e-12
            growth = (self._variance(mu + step) - self._variance(mu - step)) / (2 * step) + 2 * trials[:, None] * gaps
            curvature = surface.curvature(c[:, part], pull)
            if not self.family.is_linear:
                curvature = curvature + (
                    (gradient * (weights * bend)).swapaxes(0, 1) @ gradient.transpose(1, 2, 0)
                ).transpose(1, 2, 0)
            information[:, :, part] += scaled * (
                slope[:, None] * _total(pull * growth, gradient) * (self.held is None) / variance - curvature
            )
        return self.unit * values, self.unit * information

    def response_to_law(self, c: Array) -> Iterator[tuple[Array, Array]]:
        """In batches: the expected derivative of u in m, and that of m in the fitted law's parameters."""
        for part, _, weights, gradient, mu, rate, _ in self._batches(c):
            _, gaps, variance = self._moments(part, weights, mu)
            gain = -self.unit * _total(weights * rate, gradient) * self.trials[part] / variance
            yield gain, self.nodes.posterior.response_of_mean(self.nodes.rows[part], weights * gaps)
