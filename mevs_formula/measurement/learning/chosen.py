"""A reading validated in rows that were chosen on it, brought to the form W = X + U.

Such rows bias the regression of W on X, but not that of X on the readings and the covariates Z. Given Z, the latter
gives V = Var(X) and C = Cov(X, W). If W = a + b X + c'Z + U then b = C / V, and classical error has b = 1.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from ..._arrays import Array
from ..classical import ClassicalError, law_of
from ..continuous import EstimatedQuantity
from .prediction import PredictedError, by_regression, extrapolation, predictors_of, require_prediction
from .regression import Regression, require_signal
from .study import ALARM, Study, alarm_for
from .subsample import UNREACHED, Subsample

BY_COVARIATES = "it depends on the other covariates"


@dataclass(frozen=True)
class Moment:
    """An estimate, or several, with each row's part in its error."""

    value: Array
    influence: Array


@dataclass(frozen=True)
class Moments:
    """Of the true value X and its reading W, given the covariates, in the main rows."""

    #: The regression on the covariates, and the coefficients of X and W on its basis.
    exact: Regression
    true_levels: Moment
    read_levels: Moment
    true_variance: Moment
    read_variance: Moment
    covariance: Moment
    cautions: tuple[str, ...]


def read_chosen(subsample: Subsample) -> ClassicalError:
    """The error as classical, or rescaled if it is declared systematic or those rows show a bias."""
    readings, study = subsample.readings, subsample.readings.study
    label = readings.label

    def as_classical() -> ClassicalError:
        return by_regression(subsample, readings.arguments["truth"], "validation", law_of(readings))

    if not study.conventions.tests_chosen_rows:
        return as_classical()
    require_prediction(subsample, "validation")
    moments = _moments(subsample)
    fault = study.finding(f"{label}: bias in chosen rows", lambda: _bias(subsample, moments))
    if readings.declared_biased:
        return _rescaled(subsample, moments, "The error is systematic, as declared")
    if fault and readings.kind is None:
        return _rescaled(subsample, moments, f"The error is systematic: {fault}")
    error = as_classical()
    return replace(error, cautions=(*error.cautions, contradiction(label, fault))) if fault else error


def contradiction(label: str, fault: str) -> str:
    return (
        f"The validation data contradict classical error in {label}: {fault}. The correction may be biased. "
        f'Use kind="systematic".'
    )


def _moments(subsample: Subsample) -> Moments:
    readings, study = subsample.readings, subsample.readings.study
    truth, reading, columns = readings.arguments["truth"], readings.first, predictors_of(study)
    # Inverse chances make the line the whole sample's, so that it need not be straight.
    reweighted = subsample.on_response or subsample.unreached <= UNREACHED
    weights = subsample.inverse_chances if reweighted else subsample.weights
    weights = weights * np.isfinite(columns).all(axis=0)
    fit, exact = Regression.on(columns, weights), Regression.on(study.covariates, study.weights * study.is_main)
    others = np.delete(columns, len(study.covariates) + study.variables.index(readings), axis=0)
    cautions = require_signal(readings.label, Regression.on(others, weights), truth, reading)

    def adjusted(influence: Array) -> Array:
        return subsample.balanced(influence) if reweighted else influence

    predicted, on_fit = fit.fitted(truth), adjusted(fit.influence(truth))

    def through_fit(columns: Array) -> Array:
        """The influence on the prediction's mean product with the columns."""
        return (columns * exact.weights) @ fit.basis.T @ on_fit

    def mean(values: Array, regression: Regression) -> Moment:
        restored = values / (1 - regression.leverage)
        value = regression.weights @ restored
        return Moment(value, regression.weights * (restored - value))

    true_left, read_left = exact.residuals(predicted), exact.residuals(reading)
    explained, unexplained = mean(true_left**2, exact), mean(fit.residuals(truth) ** 2, fit)
    covariance = mean(true_left * read_left, exact)
    return Moments(
        exact,
        Moment(exact.coefficients(predicted), exact.influence(predicted) + through_fit(exact.basis)),
        Moment(exact.coefficients(reading), exact.influence(reading)),
        Moment(
            explained.value + unexplained.value,
            explained.influence + 2 * through_fit(true_left) + adjusted(unexplained.influence),
        ),
        mean(read_left**2, exact),
        Moment(covariance.value, covariance.influence + through_fit(read_left)),
        cautions + extrapolation(subsample),
    )


def _p_value(study: Study, values: Array, influence: Array, rows: int) -> float:
    """Hotelling's test that the estimates are 0, on as many df as there are validated ``rows``."""
    sums, size = study.sampling.for_checks().deviations(influence.T), len(values)
    if not size or rows <= size:
        return 1.0
    statistic = values @ np.linalg.pinv(sums.T @ sums, hermitian=True) @ values
    return float(stats.f.sf(statistic / size * (rows - size) / (rows - 1), size, rows - size))


def _bias(subsample: Subsample, moments: Moments) -> str:
    """How the moments contradict classical error, in words; empty if they do not."""
    study, rows = subsample.readings.study, int(subsample.rows.sum())
    true, read, variance = moments.true_levels, moments.read_levels, moments.true_variance
    gaps, on_gaps = read.value - true.value, read.influence - true.influence
    slope, unit = float(moments.covariance.value / variance.value), np.sqrt(variance.value)
    on_slope = (moments.covariance.influence - slope * variance.influence) / variance.value
    faults = []
    line = np.array([gaps[0] / unit, slope - 1]), np.array([on_gaps[0] / unit, on_slope])
    # A reading that varies less than its covariance with the true value cannot have classical error at all.
    if _p_value(study, *line, rows) < alarm_for(rows) or moments.read_variance.value <= moments.covariance.value:
        faults.append(f"its mean is {gaps[0]:.3g} and its slope on the true value {slope - 1:.3g}, not 0")
    if _p_value(study, gaps[1:], on_gaps[1:], rows) < ALARM / 2 and not faults:
        faults.append(BY_COVARIATES)
    return " and ".join(faults)


def _rescaled(subsample: Subsample, moments: Moments, why: str) -> ClassicalError:
    """E(X given Z) + (W - E(W given Z)) / b has classical error, whose variance is Var(W) / b^2 - V."""
    readings, study = subsample.readings, subsample.readings.study
    exact, main, true, read = moments.exact, slice(study.nobs), moments.true_variance, moments.read_variance
    stretch = float(true.value / moments.covariance.value)
    on_stretch = study.nobs * (true.influence - stretch * moments.covariance.influence) / moments.covariance.value
    variance = max(float(stretch**2 * read.value - true.value), 1e-12 * float(true.value))
    influence = study.nobs * (stretch**2 * read.influence - true.influence) + 2 * stretch * read.value * on_stretch
    on_levels = study.nobs * (moments.true_levels.influence - stretch * moments.read_levels.influence)
    left, sd = exact.residuals(readings.first), np.sqrt(variance)
    estimates = [EstimatedQuantity(own / sd, sd * column[main]) for own, column in zip(on_levels, exact.basis)]
    estimates.append(EstimatedQuantity(on_stretch / stretch, stretch * left[main]))
    estimates.append(EstimatedQuantity(influence / variance, 0.0, variance))
    return ClassicalError(
        readings.label,
        "validation, systematic",
        (moments.true_levels.value @ exact.basis + stretch * left)[main],
        variance,
        law_of(readings),
        influence=influence,
        cautions=moments.cautions,
        estimates=tuple(estimates),
        design=f"Validated in {study.count(subsample.rows)}{subsample.how_chosen}; they inform the error only. {why}. "
        f"The reading is put on the true value's scale by the regression of that on the readings and covariates. Its "
        f"slope on the true value is {1 / stretch:.3g}, and the variance is on that scale.",
        reading=readings.first[main],
        repeats=PredictedError(subsample, readings.arguments["truth"], stretch, on_stretch),
        slope=1 / stretch,
    )
