"""What the kinds of additive error in the response share."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .errors import Errors
from .interface import MeasurementError, Role


@dataclass(frozen=True)
class AdditiveResponseError(MeasurementError[float]):
    """Additive error in the response. ``variances`` and each of the ``correlations`` are (n,), or (1,) for all rows."""

    ROLE = Role.RESPONSE

    variances: Array
    #: With the errors of covariates, by their labels.
    correlations: dict[str, Array]

    @property
    def correlated(self) -> bool:
        """Whether it is correlated with some covariate's error in some row."""
        return any((correlation * self.variances).any() for correlation in self.correlations.values())

    def covariance_with(self, errors: Errors) -> Array:
        """Its covariance with each of the covariates' errors, (variables, n or 1)."""
        covariances = []
        for error in errors.variables:
            correlation = self.correlations.get(error.label, 0.0)
            covariances.append(correlation * np.sqrt(self.variances * error.variances))
        return np.array(np.broadcast_arrays(*covariances))
