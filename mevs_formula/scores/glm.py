"""The ordinary GLM score, for covariates without error."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from ..families.family import Family
from .base import ClosedForm


@dataclass(frozen=True)
class GLMScore(ClosedForm):
    """The quasi-score of a GLM (Wedderburn, 1974): u = (y - mu) mu' / V(mu).

    With ``expected``, the information is Fisher's, which is safer far from the root.
    """

    family: Family
    y: Array
    trials: Array
    expected: bool = False

    @property
    def is_linear(self) -> bool:
        return self.family.is_linear

    def linearise(self, c: Array) -> tuple[Array, Array]:
        family = self.family
        eta = c[0]
        mu = family.mean(eta)
        rate = family.rate(eta, mu)
        residual = self.y - self.trials * mu
        if family.canonical:
            return residual[None], (self.trials * rate)[None, None]
        variance = np.asarray(family.statsmodels.variance(mu))
        gain = np.where(family.allows(mu), rate / variance, np.nan)
        information = self.trials * rate * gain
        if not self.expected:
            bend = family.statsmodels.link.inverse_deriv2(eta) / variance
            gain_rate = bend - gain**2 * family.statsmodels.variance.deriv(mu)
            information -= residual * gain_rate
        return (residual * gain)[None], information[None, None]

    def squared_residuals(self, c: Array) -> Array:
        """Each row's squared Pearson residual, (n,)."""
        mu = self.family.mean(c[0])
        residual = self.y - self.trials * mu
        variance = np.maximum(self.trials, 1) * self.family.variance(mu)
        return residual**2 / variance


@dataclass(frozen=True)
class MisclassifiedScore(ClosedForm):
    """The binomial score of a misclassified response, whose mean is m = floor + span mu (Neuhaus, 1999).

    floor is 1 - specificity, and span is sensitivity + specificity - 1.
    """

    family: Family
    y: Array
    trials: Array
    floor: Array
    span: Array

    def linearise(self, c: Array) -> tuple[Array, Array]:
        no_bounds = np.zeros((2, 0))
        mu, rate, bend = self.family.bounded_mean(c[0], no_bounds, bends=True)
        mean = self.floor + self.span * mu
        mean = np.where(self.family.allows(mu), mean, np.nan)
        variance = mean * (1 - mean) + 1e-300
        residual = self.y - self.trials * mean
        gain = self.span * rate / variance
        information = self.trials * self.span * rate * gain
        gain_rate = self.span * bend / variance - gain**2 * (1 - 2 * mean)
        information -= residual * gain_rate
        return (residual * gain)[None], information[None, None]
