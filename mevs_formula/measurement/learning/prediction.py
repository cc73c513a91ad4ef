"""A classical error learnt from rows that were chosen on their readings.

There the gap between a reading and a better value is biased, but the regression of the better value on the readings
and covariates is not. What it leaves of a reading, in all the rows, has the error's covariance with that reading.
"""

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array
from ...exceptions import MEVSError
from ..classical import ClassicalError
from ..laws import Law
from .regression import Regression
from .study import Readings, Study
from .subsample import Subsample

#: A regression needs this many rows beyond its coefficients.
SPARE_ROWS = 5
#: If more than this share of the readings lies beyond those of the chosen rows, there is a warning.
BEYOND = 0.25


def predictors_of(study: Study) -> Array:
    return np.vstack([study.covariates, study.readings])


def can_predict(study: Study, rows: Array) -> bool:
    """Whether the chosen rows vary in every way that the main ones do, and are enough for a regression."""
    columns = predictors_of(study)
    size = len(Regression.on(columns, study.is_main * 1.0).basis)
    usable = rows & np.isfinite(columns).all(axis=0)
    return bool(usable.sum() >= size + SPARE_ROWS and len(Regression.on(columns, usable * 1.0).basis) >= size)


def extrapolation(subsample: Subsample) -> tuple[str, ...]:
    readings, nobs = subsample.readings.first, subsample.readings.study.nobs
    low, high = readings[subsample.rows].min(), readings[subsample.rows].max()
    if not subsample.on_reading or (share := np.mean((readings[:nobs] < low) | (readings[:nobs] > high))) <= BEYOND:
        return ()
    return (
        f"The error of {subsample.readings.label} is learnt from readings between {low:.3g} and {high:.3g}, and "
        f"{share:.0%} of them lie outside. The true value's line on the reading is extended to those, which is biased "
        f"if the true values are skewed. Add a random subsample, or see sensitivity().",
    )


@dataclass(frozen=True)
class PredictedError:
    """A reading less the prediction of ``better``, which is the true value or a repeat."""

    subsample: Subsample
    better: Array
    #: What the reading is multiplied by to have the true value's scale, and the influence on that.
    stretch: float = 1.0
    on_stretch: Array | float = 0.0

    def covariance_with(self, reading: Array) -> tuple[float, Array]:
        """Of this error with that of another (or the same) reading, and its influence."""
        readings, study = self.subsample.readings, self.subsample.readings.study
        columns = predictors_of(study)
        fit = Regression.on(columns, self.subsample.weights * np.isfinite(columns).all(axis=0))
        exact = Regression.on(study.covariates, study.weights * study.is_main)
        left, error = exact.residuals(reading), exact.residuals(self.stretch * readings.first - fit.fitted(self.better))
        covariance, influence = study.ratio(left * error / (1 - exact.leverage), study.is_main)
        on_fit = (fit.basis @ (exact.weights * left)) @ self.subsample.adjusted(fit.influence(self.better))
        by_stretch = exact.weights @ (left * exact.residuals(readings.first)) * self.on_stretch
        return covariance, influence - study.nobs * on_fit + by_stretch


def require_prediction(subsample: Subsample, source: str) -> None:
    if not can_predict(subsample.readings.study, subsample.rows):
        raise MEVSError(
            f"The error of {subsample.readings.label} cannot be learnt: its {source} rows were chosen on the reading, "
            f"and are too few, or too alike in the covariates, for a regression on those. Add a random subsample, or "
            f"give var=."
        )


def by_regression(subsample: Subsample, better: Array, source: str, law: Law) -> ClassicalError:
    readings: Readings = subsample.readings
    study, label, error = readings.study, readings.label, PredictedError(subsample, better)
    require_prediction(subsample, source)
    variance, influence = error.covariance_with(readings.first)
    if variance <= 0:
        raise MEVSError(
            f"The error of {label} cannot be learnt: its {source} rows were chosen on the reading, and their slope on "
            f"it is 1 or more, which no classical error gives. Add a random subsample, or give var=."
        )
    design = (
        f"{source.capitalize()} in {study.count(subsample.rows)}{subsample.how_chosen}. The variance comes from their "
        f"regression on the reading{', weighted by inverse chances' * subsample.on_response}, taking the error as "
        f"classical and that regression as straight. Every row uses one reading."
    )
    return ClassicalError(
        label,
        source,
        readings.first[: study.nobs],
        variance,
        law,
        influence=influence,
        cautions=extrapolation(subsample),
        design=design,
        repeats=error,
    )
