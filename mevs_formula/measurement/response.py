"""Error of known size in a Gaussian response."""

from dataclasses import dataclass, field

import numpy as np

from .._arrays import Array
from ..exceptions import MEVSError
from .errors import Errors


@dataclass(frozen=True)
class ResponseError:
    """The response's error bars. ``variances`` and each of the ``correlations`` has a value a row, or one for all."""

    label: str
    variances: Array
    #: With the errors of covariates, by their labels.
    correlations: dict[str, Array] = field(default_factory=dict)

    @property
    def correlated(self) -> bool:
        return any((own * self.variances).any() for own in self.correlations.values())

    def covariance_with(self, errors: Errors) -> Array:
        """(variables, n or 1)."""
        own = (self.correlations.get(v.label, 0.0) * np.sqrt(self.variances * v.variances) for v in errors.variables)
        return np.array(np.broadcast_arrays(*own))

    def method_for(self, requested: str) -> str:
        allowed = ["auto", "weighted", "corrected", "naive"]
        allowed += [] if self.correlated else ["structural", "calibration", "simex", "instrumental"]
        if requested not in allowed:
            raise MEVSError(
                f'method="{requested}" cannot allow for the error in {self.label}'
                f'{", which is correlated with that of a covariate" * self.correlated}. Use method="auto".'
            )
        return requested
