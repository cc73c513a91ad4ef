"""Error whose variance is a known multiple of the response's, as in Deming regression."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from .._arrays import Array, condensed
from ..exceptions import MEVSError, listed
from ..offers import Offer
from .classical import ClassicalError
from .continuous import ContinuousError
from .laws import as_law
from .learning.study import Readings, Study
from .sizes import AssumedRatio, ratios_to_try
from .summaries import ErrorSize


class RatioError(ClassicalError):
    """Classical error whose variance is ``ratio=`` times that of the response about the true line.

    Only a fit can estimate the latter. So ``variance`` is 0, and ``multipliers`` holds the rows' ratios.
    """

    @classmethod
    def read(cls, readings: Readings) -> ContinuousError | None:
        if "ratio" not in readings.arguments:
            return None
        label = readings.label
        others = [f"{name}=" for name in readings.arguments if name != "ratio"]
        if others:
            raise MEVSError(f"ratio= is for classical error, and {label} cannot have {listed(others)} too. Drop one.")
        observed = readings.values[0, : readings.study.nobs]
        ratios = condensed(readings.arguments["ratio"])
        return cls(label, "ratio", observed, 0.0, as_law("normal", label), multipliers=ratios)

    @property
    def is_zero(self) -> bool:
        return not self.multipliers.any()

    @property
    def offers(self) -> frozenset[Offer]:
        return frozenset({Offer.RATIO})

    def refusal(self, method: str, was_requested: bool) -> str | None:
        if was_requested:
            return f'method="{method}" needs the size of the error in {self.label}, not ratio=. Use "auto", or sd=.'
        return (
            f"ratio= of {self.label} needs a bare Gaussian response, with every other covariate exact or given a "
            f"ratio too. Otherwise give its size by sd= or var=."
        )

    def sizes_to_try(self, given: Mapping[str, object], weights: Array) -> tuple[pd.Index, list[float]]:
        if given.keys() == {"ratio"}:
            return ratios_to_try(given["ratio"])
        return self.assuming(0.0).sizes_to_try(given, weights)

    def assuming(self, size: float) -> ContinuousError:
        """With that mean ratio, or else that mean variance. The rows keep their relative sizes."""
        relative = np.ones(1)
        if not self.is_zero:
            relative = self.multipliers / self.multipliers.mean()
        if isinstance(size, AssumedRatio):
            return replace(self, multipliers=size * relative)
        return ClassicalError(self.label, "assumed", self.observed, size, self.law, relative, copies=self.copies)

    def summary(self, study: Study, weights: Array) -> ErrorSize:
        """Its size is unknown, unless a fit supplies it."""
        summary = super().summary(study, weights)
        if self.is_zero:
            return summary
        return replace(summary, var=np.nan, sd=np.nan, reliability=np.nan)
