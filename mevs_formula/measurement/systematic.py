"""Systematic error: the law of the true value given the readings and covariates, learnt from validated rows."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from .._arrays import Array
from ..exceptions import MEVSError
from ..offers import Offer
from .berkson import BerksonError
from .classical import law_of
from .continuous import ContinuousError, EstimatedQuantity
from .laws import Law, tabulated
from .learning.copies import Copies
from .learning.prediction import can_predict, extrapolation, predictors_of
from .learning.regression import Regression, bends_of, require_signal
from .learning.study import ALARM, Readings, Study
from .learning.subsample import Subsample
from .validation import bias_of, differential, validated_rows, why_systematic, with_exact_rows

#: Validated rows that are needed to look for a bend, a changing spread or a law that is not normal.
ROWS_FOR_SHAPE = 50


@dataclass(frozen=True)
class SystematicError(BerksonError):
    """A reading that may be biased and on another scale: X = m(W, Z) + U, which is Berkson error about m.

    ``observed`` is m. Where this regression would not carry over to the other rows, ``ValidatedError`` takes the
    declaration and regresses W on X instead.
    """

    KIND = "systematic"
    ALLOWS_BIAS = True

    #: What the readings add to the covariates' prediction of each row's true value.
    from_readings: Array = field(kw_only=True)

    @classmethod
    def read(cls, readings: Readings) -> ContinuousError | None:
        if readings.kind is cls and "truth" not in readings.arguments:
            raise MEVSError(
                f'kind="systematic" is learnt from true values, and {readings.label} has none. Give truth=.'
            )
        if "truth" not in readings.arguments or not _applies(readings.study):
            return None
        study, subsample = readings.study, validated_rows(readings)
        error = _predicted(subsample, flexible=not study.wants_linear_prediction)
        everywhere = np.all([own.validated & (not validated_rows(own).on_response) for own in study.variables], axis=0)
        return with_exact_rows(error, subsample, everywhere & (not study.wants_linear_prediction))

    @property
    def offers(self) -> frozenset[Offer]:
        return frozenset({Offer.POSTERIOR, Offer.PREDICTION})

    def unreliability(self, weights: Array) -> float:
        """The reliability is the share of the true value's variance that the readings and covariates explain."""
        weights = self.once_each(weights)
        deviations = self.observed - np.average(self.observed, weights=weights)
        return 1 / float(np.mean(weights * (deviations**2 + self.variances)))

    def assuming(self, variance: float) -> ContinuousError:
        """The true value's variance stays as it was learnt, so the readings explain whatever the error does not."""
        explained = float(np.mean(self.from_readings**2))
        if variance >= explained + self.variance:
            raise MEVSError(
                f"An error variance of {variance:.4g} is at or above that of the true {self.label} given the "
                f"covariates, {explained + self.variance:.4g}, so the reading would say nothing of it. Try less."
            )
        stretch = np.sqrt(1 + (self.variance - variance) / explained)
        moves = (stretch - 1) * self.from_readings * (self.multipliers > 0)
        return replace(super().assuming(variance), observed=self.observed + moves)

    def in_every_copy(self, copies: Copies) -> ContinuousError:
        by_row = replace(self, from_readings=copies.by_row(self.from_readings))
        return ContinuousError.in_every_copy(by_row, copies)


def _applies(study: Study) -> bool:
    """For all the variables or none, because each true value is predicted from all the readings."""
    variables = study.variables
    if not study.conventions.follows_the_design or study.needs_classical or study.factors:
        return False
    if not all("truth" in own.arguments and (own.kind is None or own.kind.ALLOWS_BIAS) for own in variables):
        return False
    subsamples = [validated_rows(own) for own in variables]
    wanted = study.wants_linear_prediction or any(
        own.on_reading or "kind" in own.readings.arguments or bias_of(own.readings) for own in subsamples
    )
    needed = not all(own.rows[: study.nobs].all() for own in subsamples)
    return bool(
        wanted and needed and study.finding("regression carries over", lambda: all(map(_carries_over, subsamples)))
    )


def _carries_over(subsample: Subsample) -> bool:
    """The regression of X on W depends on the law of X, which choice by the response or another population alters."""
    study, rows = subsample.readings.study, subsample.rows
    if (subsample.on_response and not subsample.on_reading) or not can_predict(study, rows):
        return False
    if not (external := rows & ~study.is_main).any():
        return True
    if np.isnan(predictors_of(study)[:, external]).any():
        return subsample.on_reading
    both = study.is_main | external
    left = Regression.on(study.covariates, both * 1.0).residuals(subsample.readings.first)
    products = Regression.on(study.covariates, both * 1.0).score_products(
        external * 1.0, np.array([left, np.abs(left)])
    )
    return subsample.on_reading or study.p_value(products, both) >= ALARM


def _predicted(subsample: Subsample, flexible: bool) -> ContinuousError:
    readings, study = subsample.readings, subsample.readings.study
    label, truth, columns, main = readings.label, readings.arguments["truth"], predictors_of(study), slice(study.nobs)
    weights = subsample.weights * np.isfinite(columns).all(axis=0)
    rows, fit = weights > 0, Regression.on(columns, weights)
    others = np.delete(columns, len(study.covariates) + study.variables.index(readings), axis=0)
    cautions = require_signal(readings.label, Regression.on(others, weights), truth, readings.first)

    def shows(feature: str, products: Array) -> bool:
        enough = flexible and rows.sum() >= ROWS_FOR_SHAPE
        return bool(enough and study.finding(f"{label}: {feature}", lambda: study.p_value(products, rows) < ALARM))

    # A reading on another scale bends by itself, and a skewed true value bends the whole line.
    bends = np.vstack([bends_of(np.nan_to_num(own), rows) for own in (fit.fitted(truth), readings.first)])
    if bent := shows("bend", fit.score_products(truth, bends)):
        fit = Regression.on(np.vstack([columns, bends]), weights)
    mean, squares = fit.fitted(truth), fit.residuals(truth) ** 2 / (1 - fit.leverage)
    level = np.clip(mean, *np.quantile(mean[rows], [0.02, 0.98]))
    line = Regression.on(np.array([np.ones(len(mean)), level]), weights)
    widening = shows(
        "spread", Regression(line.basis[:1], line.weights).score_products(np.sqrt(squares), line.basis[1:])
    )
    basis = line.basis[: 1 + widening]
    variances, on_log_variances = _log_linear(basis, squares + 1e-24 * np.mean(mean[main] ** 2), fit.weights)
    variance, standard = float(fit.weights @ variances), fit.residuals(truth) / np.sqrt(variances)
    law = law_of(readings)
    hermite = np.array([standard**3 - 3 * standard, np.abs(standard) - np.sqrt(2 / np.pi) * (1 + standard**2) / 2])
    if "dist" not in readings.arguments and len(study.variables) == 1 and shows("law", hermite * weights):
        law = _smoothed_law(standard[rows], weights[rows])
    sd, variances = np.sqrt(variance), variances[main] if widening else variances[:1]
    on_mean, on_log_variances = (
        study.nobs * subsample.adjusted(own) for own in (fit.influence(truth), on_log_variances)
    )
    estimates = [EstimatedQuantity(own / sd, sd * column[main]) for own, column in zip(on_mean, fit.basis)]
    estimates += [
        EstimatedQuantity(own, 0.0, variances * column[: len(variances)])
        for own, column in zip(on_log_variances, basis)
    ]
    shape = (
        ["curved"] * bent
        + ["with a changing spread"] * widening
        + ["weighted by inverse chances"] * subsample.on_response
    )
    design = (
        f"{_why(subsample)}. The true value is predicted from the readings and covariates"
        f"{' (' + ', '.join(shape) + ')' if shape else ''}, and the variance is what that leaves."
    )
    from_readings = Regression.on(study.covariates, study.weights * study.is_main).residuals(mean)[main]
    error = SystematicError(
        label, "validation, systematic", mean[main], variance, law, variances / variance, from_readings=from_readings
    )
    return replace(
        error,
        influence=variance * on_log_variances[0],
        cautions=cautions + extrapolation(subsample) + (() if subsample.on_reading else differential(readings)),
        evidence=np.array([mean[rows], sd * standard[rows]]),
        estimates=tuple(estimates),
        design=design,
        reading=readings.first[main],
        repeats=np.where(rows, sd * standard, np.nan),
    )


def _why(subsample: Subsample) -> str:
    readings = subsample.readings
    if subsample.on_reading:
        return "Such rows do not show the error itself, so it is not taken as classical"
    if "kind" in readings.arguments or bias_of(readings):
        return why_systematic(readings)
    if readings.study.wants_linear_prediction:
        return "Regression calibration does not take the error as classical"
    return "Another variable's error is systematic"


def _log_linear(basis: Array, squares: Array, weights: Array) -> tuple[Array, Array]:
    """Variances whose log is linear in the orthonormal ``basis``, and the influence on its coefficients."""
    log_variances = np.full(len(squares), np.log(weights @ squares))
    for _ in range(50):
        influence = basis * (weights * (squares * np.exp(-log_variances) - 1))
        log_variances = log_variances + np.clip(influence.sum(axis=1), -0.5, 0.5) @ basis
        if np.abs(influence.sum(axis=1)).max() < 1e-10:
            break
    return np.exp(log_variances), influence


def _smoothed_law(standard: Array, weights: Array) -> Law:
    cells = 32
    half = int(cells * (np.abs(standard).max() + 2))
    masses = np.bincount(np.rint(cells * standard).astype(int) + half, weights / weights.sum(), 2 * half + 1)
    return tabulated("empirical", ndimage.gaussian_filter1d(masses, 0.8 * cells * len(standard) ** -0.2))
