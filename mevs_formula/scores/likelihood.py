"""The error-free model, evaluated at trial true values."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._arrays import Array, Rows
from ..families.densities import Density
from ..families.family import Family
from .base import Differenced, Score
from .predictor import Predictor, Surface


@dataclass(frozen=True)
class Likelihood:
    """The law of the response given the true values.

    With ``joint``, the log of the dispersion follows the predictor's local coefficients.
    """

    family: Family
    predictor: Predictor
    y: Array
    trials: Array
    joint: bool
    #: The dispersion if it is held, or a first estimate that puts its equation on the others' scale.
    dispersion: float

    @property
    def density(self) -> Density:
        assert self.family.density
        return self.family.density

    @cached_property
    def eta_bounds(self) -> tuple[float, float]:
        low, high = self.density.mean_bounds(self.y)
        if self.family.kind == "gaussian" and not self.family.is_linear and self.y.mean() > 0:
            low = max(low, 1e-6 * high)
        ends = self.family.link([low, high])
        return ends.min(), ends.max()

    def split(self, c: Array) -> tuple[Array, float]:
        mean, extra = np.split(c, [self.predictor.size])
        return mean, float(np.exp(extra[0, 0])) if self.joint else self.dispersion

    def units(self, c: Array, observed: Array) -> Array:
        """See ``Predictor.units``; here a unit is one over which the model bends."""
        mean, phi = self.split(c)
        units = np.eye(len(c))
        unit = np.sqrt(phi) if self.family.is_linear and self.joint else self.family.eta_unit(self.y)
        units[: len(mean), : len(mean)] = self.predictor.units(mean, observed[:, :, None]) / unit
        return units

    def bounded(self, eta: Array) -> Array:
        """eta held where the link is defined and the data could have arisen.

        The model is unchanged wherever a true value can be, and the score is unbiased regardless.
        """
        return eta if self.family.is_linear else np.clip(eta, *self.eta_bounds)

    def mean_score(self, y: Array, trials: Array, eta: Array, mu: Array, phi: float) -> Array:
        residual = y - trials * mu
        if self.family.canonical:
            return residual
        return residual * (self.family.rate(eta, mu) / self.family.variance(mu, phi))

    def dispersion_score(self, y: Array, mu: Array, phi: float) -> Array:
        return self.density.dispersion_score(y, mu, phi) * (self.dispersion if self.family.has_scale else 1.0)

    def averaged(self, rows: Rows, weights: Array, eta: Array, mu: Array, gradient: Array, phi: float) -> Array:
        """The error-free score of ``rows``, summed over points with ``weights``."""
        y = self.y[rows, None]
        score = weights * self.mean_score(y, self.trials[rows, None], eta, mu, phi)
        values = np.einsum("rj,krj->kr", score, np.broadcast_to(gradient, (len(gradient), *score.shape)))
        if not self.joint:
            return values
        return np.vstack([values, (weights * self.dispersion_score(y, mu, phi)).sum(axis=1)])


@dataclass(frozen=True)
class ShiftedScore(Differenced):
    """The error-free score at a few points around each observed value, combined with fixed weights.

    One point is the ordinary score. With ``Errors.unbiasing_rule`` it is a Taylor expansion in a small error.
    """

    likelihood: Likelihood
    units: Array
    rows: Array
    x: Array
    weights: Array

    @cached_property
    def surface(self) -> Surface:
        return self.likelihood.predictor.at(self.x, self.rows)

    def values(self, c: Array) -> Array:
        mean, phi = self.likelihood.split(c)
        eta, gradient = self.surface.evaluate(mean)
        family = self.likelihood.family
        mu = family.mean(eta)
        mu = np.where(family.allows(mu), mu, np.nan)
        return self.likelihood.averaged(self.rows, self.weights, eta, mu, gradient, phi)

    def take(self, rows: Rows) -> Score:
        weights = self.weights if len(self.weights) == 1 else self.weights[rows]
        return replace(self, rows=self.rows[rows], x=self.x[:, rows], weights=weights)
