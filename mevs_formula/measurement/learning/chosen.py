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
from .prediction import (
    PredictedError,
    by_regression,
    extrapolation,
    on_covariates,
    predictors_of,
    require_prediction,
    require_reading_to_predict,
)
from .regression import Regression
from .study import COVARIATE_ALARM, Study, alarm_for
from .subsample import UNREACHED, Subsample

BY_COVARIATES = "it depends on the other covariates"
#: The error variance is a difference that may come out negative. It is at least this share of the true variance.
LEAST_VARIANCE = 1e-12


@dataclass(frozen=True)
class Moment:
    """An estimate, or several, with each row's part in its error."""

    value: Array
    influence: Array


@dataclass(frozen=True)
class Moments:
    """The moments of the true value X and its reading W, given the covariates, in the main rows."""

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
    readings = subsample.readings
    study = readings.study
    label = readings.label

    def as_classical() -> ClassicalError:
        return by_regression(subsample, readings.truth, "validation", law_of(readings))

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
    if not fault:
        return error
    return replace(error, cautions=(*error.cautions, contradiction(label, fault)))


def contradiction(label: str, fault: str) -> str:
    """The caution for an error that is taken as classical in spite of a ``fault``."""
    return (
        f"The validation data contradict classical error in {label}: {fault}. The correction may be biased. "
        f'Use kind="systematic".'
    )


def _moments(subsample: Subsample) -> Moments:
    readings = subsample.readings
    study = readings.study
    truth = readings.truth
    reading = readings.first
    columns = predictors_of(study)
    # Inverse chances make the line the whole sample's, so that it need not be straight.
    reweighted = subsample.on_response or subsample.unreached <= UNREACHED
    weights = subsample.inverse_chances if reweighted else subsample.weights
    weights = weights * np.isfinite(columns).all(axis=0)
    fit = Regression.on(columns, weights)
    exact = on_covariates(study)
    cautions = require_reading_to_predict(readings, columns, weights)

    def adjusted(influence: Array) -> Array:
        return subsample.balanced(influence) if reweighted else influence

    predicted = fit.fitted(truth)
    on_fit = adjusted(fit.influence(truth))

    def through_fit(columns: Array) -> Array:
        """The influence on the prediction's mean product with the columns."""
        return (columns * exact.weights) @ fit.basis.T @ on_fit

    true_residuals = exact.residuals(predicted)
    read_residuals = exact.residuals(reading)
    explained = _mean(true_residuals**2, exact)
    unexplained = _mean(fit.residuals(truth) ** 2, fit)
    covariance = _mean(true_residuals * read_residuals, exact)
    on_true_levels = exact.influence(predicted) + through_fit(exact.basis)
    on_true_variance = explained.influence + 2 * through_fit(true_residuals) + adjusted(unexplained.influence)
    return Moments(
        exact=exact,
        true_levels=Moment(exact.coefficients(predicted), on_true_levels),
        read_levels=Moment(exact.coefficients(reading), exact.influence(reading)),
        true_variance=Moment(explained.value + unexplained.value, on_true_variance),
        read_variance=_mean(read_residuals**2, exact),
        covariance=Moment(covariance.value, covariance.influence + through_fit(read_residuals)),
        cautions=cautions + extrapolation(subsample),
    )


def _mean(products: Array, regression: Regression) -> Moment:
    """The mean of products of the regression's residuals, restored to their full size."""
    restored = products / (1 - regression.leverage)
    value = regression.weights @ restored
    return Moment(value, regression.weights * (restored - value))


def _p_value(study: Study, values: Array, influence: Array, rows: int) -> float:
    """Hotelling's test that the estimates are 0, on as many df as there are validated ``rows``."""
    sums = study.sampling.for_checks().deviations(influence.T)
    size = len(values)
    if not size or rows <= size:
        return 1.0
    wald = values @ np.linalg.pinv(sums.T @ sums, hermitian=True) @ values
    statistic = wald / size * (rows - size) / (rows - 1)
    return float(stats.f.sf(statistic, size, rows - size))


def _bias(subsample: Subsample, moments: Moments) -> str:
    """How the moments contradict classical error, in words; empty if they do not."""
    study = subsample.readings.study
    rows = int(subsample.rows.sum())
    variance = moments.true_variance
    covariance = moments.covariance
    gaps = moments.read_levels.value - moments.true_levels.value
    on_gaps = moments.read_levels.influence - moments.true_levels.influence
    slope = float(covariance.value / variance.value)
    on_slope = (covariance.influence - slope * variance.influence) / variance.value

    sd = np.sqrt(variance.value)
    line = np.array([gaps[0] / sd, slope - 1])
    on_line = np.array([on_gaps[0] / sd, on_slope])
    # A reading that varies less than its covariance with the true value cannot have classical error at all.
    is_impossible = moments.read_variance.value <= covariance.value
    if _p_value(study, line, on_line, rows) < alarm_for(rows) or is_impossible:
        return f"its mean is {gaps[0]:.3g} and its slope on the true value {slope - 1:.3g}, not 0"
    if _p_value(study, gaps[1:], on_gaps[1:], rows) < COVARIATE_ALARM:
        return BY_COVARIATES
    return ""


def _rescaled(subsample: Subsample, moments: Moments, why: str) -> ClassicalError:
    """E(X given Z) + (W - E(W given Z)) / b has classical error, whose variance is Var(W) / b^2 - V."""
    readings = subsample.readings
    study = readings.study
    main = slice(study.nobs)
    exact = moments.exact
    true = moments.true_variance
    read = moments.read_variance
    covariance = moments.covariance

    stretch = float(true.value / covariance.value)
    on_stretch = study.nobs * (true.influence - stretch * covariance.influence) / covariance.value
    variance = float(stretch**2 * read.value - true.value)
    variance = max(variance, LEAST_VARIANCE * float(true.value))
    influence = study.nobs * (stretch**2 * read.influence - true.influence)
    influence = influence + 2 * stretch * read.value * on_stretch
    on_levels = study.nobs * (moments.true_levels.influence - stretch * moments.read_levels.influence)

    stretched = stretch * exact.residuals(readings.first)
    observed = moments.true_levels.value @ exact.basis + stretched
    sd = np.sqrt(variance)
    estimates = []
    for on_level, column in zip(on_levels, exact.basis):
        estimates.append(EstimatedQuantity(on_level / sd, on_observed=sd * column[main]))
    estimates.append(EstimatedQuantity(on_stretch / stretch, on_observed=stretched[main]))
    estimates.append(EstimatedQuantity(influence / variance, on_variances=variance))
    return ClassicalError(
        readings.label,
        "validation, systematic",
        observed[main],
        variance,
        law_of(readings),
        influence=influence,
        cautions=moments.cautions,
        estimates=tuple(estimates),
        design=f"Validated in {study.count(subsample.rows)}{subsample.how_chosen}; they inform the error only. {why}. "
        f"The reading is put on the true value's scale by the regression of that on the readings and covariates. Its "
        f"slope on the true value is {1 / stretch:.3g}, and the variance is on that scale.",
        reading=readings.first[main],
        repeats=PredictedError(subsample, readings.truth, stretch, on_stretch),
        slope=1 / stretch,
    )
