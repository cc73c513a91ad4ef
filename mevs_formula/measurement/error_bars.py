"""Error of known size in a Gaussian response."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._arrays import Array, condensed
from ..offers import Offer
from .classical import stated_variances
from .errors import Errors
from .interface import MeasurementError, Role
from .learning.study import Readings, Study
from .sizes import variances_to_try
from .summaries import ErrorSize


@dataclass(frozen=True)
class ErrorBars(MeasurementError[float]):
    """Additive error in the response. ``variances`` and each of the ``correlations`` are (n,), or (1,) for all rows."""

    ROLE = Role.RESPONSE

    variances: Array
    #: With the errors of covariates, by their labels.
    correlations: dict[str, Array]

    @classmethod
    def read(cls, readings: Readings) -> "ErrorBars | None":
        variances = stated_variances(readings)
        if variances is None:
            return None
        return cls(readings.label, "given", condensed(variances), readings.arguments["correlations"])

    @property
    def is_zero(self) -> bool:
        """Error bars of 0 still ask for the rows to be weighted by the covariates' errors."""
        return False

    @property
    def correlated(self) -> bool:
        return any((correlation * self.variances).any() for correlation in self.correlations.values())

    @property
    def offers(self) -> frozenset[Offer]:
        if self.correlated:
            return frozenset({Offer.CORRELATED_ERROR_BARS})
        return frozenset({Offer.ERROR_BARS})

    def refusal(self, method: str, was_requested: bool) -> str | None:
        if not was_requested:
            return (
                "A correlation with the response's error needs classical errors, and a model with the identity link "
                "that is polynomial in the true values. Simplify the formula, or drop that pair from error_corr=."
            )
        which = ", which is correlated with that of a covariate" if self.correlated else ""
        return f'method="{method}" cannot allow for the error in {self.label}{which}. Use method="auto".'

    def covariance_with(self, errors: Errors) -> Array:
        """With each of the covariates' errors, (variables, n or 1)."""
        covariances = [
            self.correlations.get(error.label, 0.0) * np.sqrt(self.variances * error.variances)
            for error in errors.variables
        ]
        return np.array(np.broadcast_arrays(*covariances))

    def sizes_to_try(self, given: Mapping[str, object], weights: Array) -> tuple[pd.Index, list[float]]:
        return variances_to_try(given, unreliability=np.nan)

    def assuming(self, variance: float) -> "ErrorBars":
        """The rows keep their relative sizes."""
        relative = np.ones(1)
        if self.variances.any():
            relative = self.variances / self.variances.mean()
        return replace(self, variances=variance * relative)

    def summary(self, study: Study, weights: Array) -> ErrorSize:
        variance = float(np.mean(weights * self.variances))
        source = self.source
        if len(self.variances) > 1:
            source += " by row"
        design = ""
        if self.correlated:
            design = f"The response. Its error is correlated with that of {', '.join(self.correlations)}."
        return ErrorSize(
            self.label, variance, np.sqrt(variance), np.nan, np.nan, "any", source, design, of_response=True
        )
