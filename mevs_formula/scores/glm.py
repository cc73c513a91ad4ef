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
        family, eta = self.family, c[0]
        mu = family.mean(eta)
        rate, residual = family.rate(eta, mu), self.y - self.trials * mu
        if family.canonical:
            return residual[None], (self.trials * rate)[None, None]
        variance = np.asarray(family.statsmodels.variance(mu))
        gain = np.where(family.allows(mu), rate / variance, np.nan)
        information = self.trials * rate * gain
        if not self.expected:
            bend = family.statsmodels.link.inverse_deriv2(eta) / variance
            information -= residual * (bend - gain**2 * family.statsmodels.variance.deriv(mu))
        return (residual * gain)[None], information[None, None]

    def squared_residuals(self, c: Array) -> Array:
        mu = self.family.mean(c[0])
        return (self.y - self.trials * mu) ** 2 / (np.maximum(self.trials, 1) * self.family.variance(mu))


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
        mu, rate, bend = self.family.bounded_mean(c[0], np.zeros((2, 0)), True)
        mean = np.where(self.family.allows(mu), self.floor + self.span * mu, np.nan)
        variance, residual = mean * (1 - mean) + 1e-300, self.y - self.trials * mean
        gain = self.span * rate / variance
        information = self.trials * self.span * rate * gain
        information -= residual * (self.span * bend / variance - gain**2 * (1 - 2 * mean))
        return (residual * gain)[None], information[None, None]
