"""Error of known size in a Gaussian response."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._arrays import Array, condensed
from ..exceptions import MEVSError
from ..offers import Offer
from .classical import stated_variances
from .learning.study import Readings, Study
from .response import AdditiveResponseError
from .sizes import variances_to_try
from .summaries import ErrorSize


@dataclass(frozen=True)
class ErrorBars(AdditiveResponseError):
    """Additive error in the response, with ``sd=`` or ``var=``."""

    ARGUMENTS = ("scatter",)

    #: Whether the true response scatters about the line too. ``scatter=0`` says that it does not.
    has_scatter: bool = True

    @classmethod
    def read(cls, readings: Readings) -> "ErrorBars | None":
        variances = stated_variances(readings)
        if variances is None:
            return None
        correlations = readings.arguments["correlations"]
        return cls(readings.label, "given", condensed(variances), correlations, _has_scatter(readings))

    @property
    def is_zero(self) -> bool:
        """Error bars of 0 still ask for the rows to be weighted by the covariates' errors."""
        return False

    @property
    def offers(self) -> frozenset[Offer]:
        if not self.has_scatter:
            return frozenset({Offer.ONLY_ERROR_BARS})
        if self.correlated:
            return frozenset({Offer.CORRELATED_ERROR_BARS})
        return frozenset({Offer.ERROR_BARS})

    def refusal(self, method: str, was_requested: bool) -> str | None:
        if not self.has_scatter:
            if was_requested:
                return f'method="{method}" cannot hold the scatter of {self.label} at 0. Use "auto", or drop scatter=.'
            return f"scatter=0 in {self.label} needs covariates with classical errors of known size. Drop scatter=."
        if not was_requested:
            return (
                "A correlation with the response's error needs classical errors, and a model with the identity link "
                "that is polynomial in the true values. Simplify the formula, or drop that pair from error_corr=."
            )
        which = ", which is correlated with that of a covariate" if self.correlated else ""
        return f'method="{method}" cannot allow for the error in {self.label}{which}. Use method="auto".'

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
            label=self.label,
            var=variance,
            sd=np.sqrt(variance),
            reliability=np.nan,
            var_se=np.nan,
            dist="any",
            source=source,
            design=design,
            of_response=True,
        )


def _has_scatter(readings: Readings) -> bool:
    if "scatter" not in readings.arguments:
        return True
    given = np.ravel(readings.arguments["scatter"])
    if given.dtype.kind not in "fiu" or given.any():
        raise MEVSError(
            f"scatter= of {readings.label} can only be 0. Leave it out to estimate the scatter; or add a known "
            f"scatter's variance to the error's, and give scatter=0."
        )
    return False
