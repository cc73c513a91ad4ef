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
