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
from .regression import Regression, require_signal
from .study import Readings, Study
from .subsample import Subsample

#: A regression needs this many rows beyond its coefficients.
SPARE_ROWS = 5
#: If more than this share of the readings lies beyond those of the chosen rows, there is a warning.
BEYOND = 0.25


def predictors_of(study: Study) -> Array:
    """What a true value is predicted from: the covariates, then every variable's reading. (columns, rows)."""
    return np.vstack([study.covariates, study.readings])


def on_covariates(study: Study) -> Regression:
    """The regression on the exact covariates, in the main rows."""
    return Regression.on(study.covariates, study.weights * study.is_main)


def can_predict(study: Study, rows: Array) -> bool:
    """Whether the chosen rows vary in every way that the main ones do, and are enough for a regression."""
    columns = predictors_of(study)

    def rank_in(among: Array) -> int:
        return len(Regression.on(columns, among.astype(float)).basis)

    rank = rank_in(study.is_main)
    usable = rows & np.isfinite(columns).all(axis=0)
    if usable.sum() < rank + SPARE_ROWS:
        return False
    return rank_in(usable) >= rank


def require_reading_to_predict(readings: Readings, predictors: Array, weights: Array) -> tuple[str, ...]:
    """Refuse, or give a caution, if the reading adds little to the other ``predictors`` of its true value."""
    study = readings.study
    position = len(study.covariates) + study.variables.index(readings)
    without = Regression.on(np.delete(predictors, position, axis=0), weights)
    return require_signal(readings.label, without, readings.truth, readings.first)


def extrapolation(subsample: Subsample) -> tuple[str, ...]:
    """A caution if rows that were chosen on the reading miss much of its range."""
    if not subsample.on_reading:
        return ()
    reading = subsample.readings.first
    low = reading[subsample.rows].min()
    high = reading[subsample.rows].max()
    main = reading[: subsample.readings.study.nobs]
    share = np.mean((main < low) | (main > high))
    if share <= BEYOND:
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
        """The covariance of this error with that of another (or the same) reading, and its influence."""
        subsample = self.subsample
        study = subsample.readings.study
        first = subsample.readings.first
        columns = predictors_of(study)
        fit = Regression.on(columns, subsample.weights * np.isfinite(columns).all(axis=0))
        exact = on_covariates(study)
        residuals = exact.residuals(reading)
        errors = exact.residuals(self.stretch * first - fit.fitted(self.better))
        products = residuals * errors / (1 - exact.leverage)
        covariance, influence = study.ratio(products, study.is_main)

        on_coefficients = subsample.adjusted(fit.influence(self.better))
        through_fit = (fit.basis @ (exact.weights * residuals)) @ on_coefficients
        through_stretch = exact.weights @ (residuals * exact.residuals(first)) * self.on_stretch
        return covariance, influence - study.nobs * through_fit + through_stretch


def require_prediction(subsample: Subsample, source: str) -> None:
    """Refuse rows that are not enough for the regression."""
    if not can_predict(subsample.readings.study, subsample.rows):
        raise MEVSError(
            f"The error of {subsample.readings.label} cannot be learnt: its {source} rows were chosen on the reading, "
            f"and are too few, or too alike in the covariates, for a regression on those. Add a random subsample, or "
            f"give var=."
        )


def by_regression(subsample: Subsample, better: Array, source: str, law: Law) -> ClassicalError:
    """The classical error that the regression of ``better`` (rows,), a true value or a repeat, shows."""
    readings = subsample.readings
    study = readings.study
    label = readings.label
    error = PredictedError(subsample, better)
    require_prediction(subsample, source)
    variance, influence = error.covariance_with(readings.first)
    if variance <= 0:
        raise MEVSError(
            f"The error of {label} cannot be learnt: its {source} rows were chosen on the reading, and their slope on "
            f"it is 1 or more, which no classical error gives. Add a random subsample, or give var=."
        )
    weighting = ", weighted by inverse chances" if subsample.on_response else ""
    design = (
        f"{source.capitalize()} in {study.count(subsample.rows)}{subsample.how_chosen}. The variance comes from their "
        f"regression on the reading{weighting}, taking the error as "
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
