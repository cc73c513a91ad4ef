"""The error-free model, evaluated at trial true values."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._arrays import Array, Rows
from ..families.densities import Density
from ..families.family import Family
from .base import Differenced, Score
from .predictor import Predictor, Surface

#: A Gaussian mean under a curved link is held above this share of its upper bound, since the link may need it positive.
LEAST_MEAN_SHARE = 1e-6


@dataclass(frozen=True)
class Likelihood:
    """The distribution of the response given the true values.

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
        """The family's density, which it must have."""
        assert self.family.density
        return self.family.density

    @cached_property
    def eta_bounds(self) -> tuple[float, float]:
        """The range of eta within which the data could have arisen."""
        low, high = self.density.mean_bounds(self.y)
        if self.family.kind == "gaussian" and not self.family.is_linear and self.y.mean() > 0:
            low = max(low, LEAST_MEAN_SHARE * high)
        ends = self.family.link([low, high])
        return ends.min(), ends.max()

    def split(self, c: Array) -> tuple[Array, float]:
        """The local coefficients of the mean, (predictor.size, n), and the dispersion."""
        size = self.predictor.size
        mean = c[:size]
        if not self.joint:
            return mean, self.dispersion
        return mean, float(np.exp(c[size, 0]))

    def units(self, c: Array, observed: Array) -> Array:
        """``Predictor.units``, (K, K), where a unit is one over which the model bends."""
        mean, phi = self.split(c)
        size = len(mean)
        units = np.eye(len(c))
        of_predictor = self.predictor.units(mean, observed[:, :, None])
        units[:size, :size] = of_predictor / self._eta_unit(phi)
        return units

    def _eta_unit(self, phi: float) -> float:
        if self.family.is_linear and self.joint:
            return np.sqrt(phi)
        return self.family.eta_unit(self.y)

    def bounded(self, eta: Array) -> Array:
        """eta held where the link is defined and the data could have arisen.

        The model is unchanged wherever a true value can be, and the score is unbiased regardless.
        """
        if self.family.is_linear:
            return eta
        return np.clip(eta, *self.eta_bounds)

    def variance(self, mu: Array, phi: float) -> Array:
        """The variance of one trial's response, with its dispersion."""
        variance = self.family.variance(mu, phi)
        if self.family.has_scale:
            return variance * phi
        return variance

    def mean_score(self, y: Array, trials: Array, eta: Array, mu: Array, phi: float) -> Array:
        """The error-free score for eta."""
        residual = y - trials * mu
        if self.family.canonical:
            return residual
        return residual * (self.family.rate(eta, mu) / self.family.variance(mu, phi))

    def dispersion_score(self, y: Array, mu: Array, phi: float) -> Array:
        """The error-free score for the log of the dispersion, on the scale of ``mean_score``."""
        if self.family.has_scale:
            return self.density.dispersion_score(y, mu, phi) * self.dispersion
        return self.density.dispersion_score(y, mu, phi)

    def averaged(self, rows: Rows, weights: Array, eta: Array, mu: Array, gradient: Array, phi: float) -> Array:
        """The error-free score of ``rows``, (K, rows), summed over points with ``weights`` (rows or 1, points)."""
        y = self.y[rows, None]
        trials = self.trials[rows, None]
        score = weights * self.mean_score(y, trials, eta, mu, phi)
        gradient = np.broadcast_to(gradient, (len(gradient), *score.shape))
        values = np.einsum("rj,krj->kr", score, gradient)
        if not self.joint:
            return values
        for_dispersion = (weights * self.dispersion_score(y, mu, phi)).sum(axis=1)
        return np.vstack([values, for_dispersion])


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
        weights = self.weights
        if len(weights) != 1:
            weights = weights[rows]
        return replace(self, rows=self.rows[rows], x=self.x[:, rows], weights=weights)
