"""A reading whose true value is known in some rows, brought to the form W = X + U."""

from dataclasses import replace

import numpy as np
from scipy import stats

from .._arrays import Array
from ..exceptions import MEVSError
from .classical import ClassicalError, law_of
from .continuous import ContinuousError, EstimatedQuantity
from .learning.chosen import BY_COVARIATES, contradiction, read_chosen
from .learning.prediction import SPARE_ROWS
from .learning.regression import Regression, bends_of, require_signal, with_constant
from .learning.spread import uneven_caution
from .learning.study import ALARM, COVARIATE_ALARM, LENIENT_ALARM, STRICT_ALARM, Readings, Study, alarm_for
from .learning.subsample import Subsample, subsample_of

#: A regression on this many columns, if that is also twice the root of its rows, fits much of their noise.
MANY_COLUMNS = 10
#: Validated rows that are needed to check what the error depends on.
FEWEST_TO_CHECK = 30
#: A line through fewer validated rows than this leaves no residuals.
FEWEST_VALIDATED = 3
#: Errors below this share of the largest true value are rounding error.
NO_ERROR = 1e-12


class ValidatedError(ClassicalError):
    """Classical error learnt from validated rows, after any bias that they show has been taken out of the reading."""

    @classmethod
    def read(cls, readings: Readings) -> ContinuousError | None:
        if not readings.has_truth:
            return None
        return cls.recast(_from_validation(readings))


def _from_validation(readings: Readings) -> ContinuousError:
    subsample = validated_rows(readings)
    if subsample.on_reading:
        error = read_chosen(subsample)
        return replace(error, cautions=error.cautions + differential(subsample))
    fault = bias_of(readings)
    data_decide = readings.kind is None and readings.study.conventions.follows_the_design
    if readings.declared_biased or (fault and data_decide):
        error = _rescaled(readings, why_systematic(readings))
    else:
        error = _as_read(readings, fault)
    cautions = error.cautions + differential(subsample) + _lost_covariates(readings)
    return with_exact_rows(replace(error, cautions=cautions), subsample)


def validated_rows(readings: Readings) -> Subsample:
    """The rows that have a true value, with what they were chosen on."""
    count = readings.validated.sum()
    if count < FEWEST_VALIDATED:
        raise MEVSError(
            f"truth= of {readings.label} is known in {count} rows. It needs at least {FEWEST_VALIDATED}, here or in "
            f"validation=."
        )
    return subsample_of(readings, "validation", readings.validated)


def _others(readings: Readings) -> Array:
    """The covariates that every validated row has, if there are enough rows to regress on them."""
    exact = readings.study.covariates[1:]
    exact = exact[np.isfinite(exact[:, readings.validated]).all(axis=1)]
    # The constant and the true value are regressed on too.
    coefficients = len(exact) + 2
    if readings.validated.sum() < coefficients + SPARE_ROWS:
        return exact[:0]
    return exact


def bias_of(readings: Readings) -> str:
    """How the validated rows contradict classical error, in words; empty if they do not."""
    study = readings.study
    if not study.conventions.follows_the_design:
        return _find_bias(readings)
    return study.finding(f"{readings.label}: bias", lambda: _find_bias(readings)) or ""


def _find_bias(readings: Readings) -> str:
    study = readings.study
    rows = readings.validated
    truth = readings.truth
    gap = np.where(rows, readings.values[0] - truth, 0.0)
    if np.abs(gap).max() <= NO_ERROR * np.abs(truth[rows]).max():
        return ""
    line = Regression.on(with_constant(truth), rows.astype(float))
    centred = study.centred(truth, rows)
    products = np.array([gap, study.centred(gap, rows) * centred])
    faults = []
    if _p_value_of_line(study, line, gap, products) < alarm_for(rows.sum()):
        p_mean = study.p_value(products[0], rows)
        p_slope = study.p_value(products[1], rows)
        # The clearer fault is always named.
        level = max(min(p_mean, p_slope), LENIENT_ALARM)
        if p_mean <= level:
            faults.append(f"its mean is {gap[rows].mean():.3g}, not 0")
        if p_slope <= level:
            slope = gap @ centred / (centred @ centred + 1e-300)
            faults.append(f"its slope on the true value is {slope:.3g}, not 0")
    others = _others(readings)
    if len(others) and study.p_value(line.score_products(gap, others), rows) < COVARIATE_ALARM:
        faults.append(BY_COVARIATES)
    return " and ".join(faults)


def _p_value_of_line(study: Study, line: Regression, gap: Array, products: Array) -> float:
    """That the errors' line on the true value is 0. Classical errors have one variance, which the F test uses."""
    rows = line.weights > 0
    if study.sampling.is_clustered:
        return study.p_value(products, rows)
    size = len(line.basis)
    unexplained = np.sum(line.residuals(gap) ** 2) / np.sum(gap**2)
    return float(stats.beta.cdf(unexplained, (rows.sum() - size) / 2, size / 2))


def why_systematic(readings: Readings) -> str:
    """The reason that the summary gives."""
    if readings.declared_biased:
        return "The error is systematic, as declared"
    return f"The error is systematic: {bias_of(readings)}"


def differential(subsample: Subsample) -> tuple[str, ...]:
    """A caution if the error is related to the response, given the true value and the covariates."""
    readings = subsample.readings
    study = readings.study
    truth = readings.truth
    rows = readings.validated & np.isfinite(study.outcomes).all(axis=0)
    if rows.sum() < FEWEST_TO_CHECK or len(study.readings) > 1 or not study.conventions.follows_the_design:
        return ()
    columns = with_constant(study.is_main, truth, bends_of(truth, rows), _others(readings))
    weights = rows.astype(float)
    if subsample.on_reading and subsample.on_response:
        # Choice on both relates them in the validated rows, whatever the error.
        weights *= subsample.inverse_chances
    fit = Regression.on(columns, weights)
    products = fit.score_products(readings.values[0], study.outcomes)
    if study.p_value(products, rows) >= STRICT_ALARM:
        return ()
    return (
        f"In the validated rows, the error of {readings.label} is related to the response. This correction assumes "
        f'that it is not, and may be biased. Use kind="differential", with truth=, which assumes nothing of it.',
    )


def _lost_covariates(readings: Readings) -> tuple[str, ...]:
    """A caution if some validated rows lack covariates on which the others show that the error depends."""
    study = readings.study
    lost = np.isnan(study.covariates[:, readings.validated]).any(axis=1)
    rows = readings.validated & np.isfinite(study.covariates).all(axis=0)
    if not lost.any() or rows.sum() < len(study.covariates) + FEWEST_TO_CHECK:
        return ()
    columns = np.vstack([study.covariates[~lost], readings.truth])
    fit = Regression.on(columns, rows.astype(float))
    products = fit.score_products(readings.values[0], study.covariates[lost])
    if study.p_value(products, rows) >= ALARM:
        return ()
    return (
        f"The error of {readings.label} depends on covariates that some validated rows lack, so the correction cannot "
        f"allow for them and is biased. Add them to those rows, or leave those rows out.",
    )


def strata_cautions(study: Study, strata: Array) -> list[str]:
    """Cautions for errors that differ between ``strata``, (n,), which are too many to regress on."""
    cautions = []
    for readings in study.variables:
        if readings.has_truth and _differs_between(strata, readings, study):
            cautions.append(
                f"The error of {readings.label} differs between the strata, which have too few validated rows each to "
                f"allow for that. Its size is overstated, and the correction with it. Use coarser strata, or give var= "
                f"the variance of the error within strata."
            )
    return cautions


def _differs_between(strata: Array, readings: Readings, study: Study) -> bool:
    """An analysis of variance of the validated rows' errors."""
    rows = readings.validated & study.is_main
    _, groups = np.unique(strata[rows[: study.nobs]], return_inverse=True)
    count = groups.max(initial=0) + 1
    if not 1 < count < rows.sum() - SPARE_ROWS:
        return False
    line = Regression.on(with_constant(readings.truth, _others(readings)), rows.astype(float))
    errors = line.residuals(readings.first)[rows]
    between = np.sum(np.bincount(groups, errors) ** 2 / np.bincount(groups))
    share = between / (errors @ errors + 1e-300)
    return stats.beta.sf(share, (count - 1) / 2, (rows.sum() - count) / 2) < STRICT_ALARM


def _as_read(readings: Readings, fault: str) -> ClassicalError:
    """The reading as it is, with a caution if the validated rows show a ``fault`` in it."""
    study = readings.study
    rows = readings.validated
    truth = readings.truth
    gaps = readings.values[0] - truth
    variance, influence = study.ratio(gaps**2, rows)
    cautions: tuple[str, ...]
    if fault:
        cautions = (contradiction(readings.label, fault),)
    else:
        cautions = uneven_caution(readings, truth, gaps, rows)
    return ClassicalError(
        readings.label,
        "validation",
        readings.values[0, : study.nobs],
        variance,
        law_of(readings),
        influence=influence,
        cautions=cautions,
        evidence=np.array([truth[rows], gaps[rows]]),
        design=_why_classical(readings),
        repeats=gaps,
    )


def _why_classical(readings: Readings) -> str:
    if not readings.study.conventions.follows_the_design:
        return ""
    if readings.declares_kind:
        return "The error is classical, as declared."
    return "The error is classical, as those rows show no bias in the reading."


def _unvalidated_levels(readings: Readings, exact: Regression) -> tuple[str, ...]:
    """A caution if the error depends on covariates that vary in ways that the validated rows do not."""
    if BY_COVARIATES not in bias_of(readings):
        return ()
    in_main_rows = Regression.on(with_constant(_others(readings)), readings.study.is_main.astype(float))
    if len(exact.basis) >= len(in_main_rows.basis):
        return ()
    return (
        f"The error of {readings.label} depends on the covariates, but some of their levels have no validated row. "
        f"The reading's bias there is unknown, and those levels' coefficients take it in. Validate rows of every "
        f"level, or merge levels.",
    )


def _rescaled(readings: Readings, why: str) -> ClassicalError:
    """With W = a + b X + c'Z + U, (W - a - c'Z) / b has classical error, however X is distributed in those rows."""
    study = readings.study
    rows = readings.validated
    truth = readings.truth
    reading = readings.values[0]
    main = slice(study.nobs)
    exact = Regression.on(with_constant(_others(readings)), study.weights * rows)
    cautions = require_signal(readings.label, exact, reading, truth)

    true_residuals = exact.residuals(truth)
    true_sd = float(np.sqrt(exact.weights @ true_residuals**2))
    fit = Regression(np.vstack([exact.basis, true_residuals / true_sd]), exact.weights)
    slope = float(exact.weights @ (true_residuals * exact.residuals(reading))) / true_sd**2
    standardised = (reading - exact.fitted(reading)) / slope
    errors = fit.residuals(reading) / slope
    variance, influence = study.ratio(errors**2 / (1 - fit.leverage), rows)

    *on_levels, on_slope = study.nobs * fit.influence(reading) / slope
    on_slope = on_slope / true_sd
    sd = np.sqrt(variance) + 1e-300
    estimates = []
    for on_level, column in zip(on_levels, exact.basis):
        estimates.append(EstimatedQuantity(on_level / sd, on_observed=-sd * column[main]))
    estimates.append(EstimatedQuantity(on_slope, on_observed=-standardised[main], on_variances=-2 * variance))
    estimates.append(EstimatedQuantity(influence / sd**2, on_variances=variance))
    covariates = " and the covariates" if len(exact.basis) > 1 else ""
    return ClassicalError(
        readings.label,
        "validation, systematic",
        (exact.fitted(truth) + standardised)[main],
        variance,
        law_of(readings),
        influence=influence - 2 * variance * on_slope,
        cautions=cautions + uneven_caution(readings, truth, errors, rows) + _unvalidated_levels(readings, exact),
        evidence=np.array([truth[rows], errors[rows]]),
        estimates=tuple(estimates),
        design=f"{why}. The reading is put on the true value's scale by its regression on that{covariates}, whose "
        f"slope is {slope:.3g}; the variance is on that scale.",
        reading=reading[main],
        repeats=np.where(rows, errors, np.nan),
        slope=slope,
    )


def _fits_noise(error: ContinuousError, subsample: Subsample) -> bool:
    """Whether the readings were adjusted by so many covariates that the adjustment is noisy.

    The model's own covariates absorb that noise, but only if every row has it.
    """
    if not subsample.readings.study.conventions.conditions_on_everything or subsample.main_rows.all():
        return False
    most_columns = max(MANY_COLUMNS, 2 * np.sqrt(subsample.rows.sum()))
    return bool(len(error.estimates) > most_columns)


def with_exact_rows(error: ContinuousError, subsample: Subsample, exact: Array | None = None) -> ContinuousError:
    """The error with validated rows at their true values, unless which rows those are tells of the response.

    ``exact`` marks other rows of the study to enter in that way instead.
    """
    readings = subsample.readings
    nobs = readings.study.nobs
    if exact is None:
        exact = subsample.rows & (not subsample.on_response)
    exact = exact[:nobs]
    if _fits_noise(error, subsample):
        exact = np.zeros(nobs, dtype=bool)
    if error.design:
        error = replace(error, design=f"{_describe_rows(subsample, exact)} {error.design}")
    if not exact.any():
        return error
    return replace(
        error,
        observed=np.where(exact, readings.truth[:nobs], error.observed),
        multipliers=error.multipliers * ~exact,
        estimates=tuple(estimate.only_in(~exact) for estimate in error.estimates),
    )


def _describe_rows(subsample: Subsample, exact: Array) -> str:
    rows = f"Validated in {subsample.readings.study.count(subsample.rows)}{subsample.how_chosen}"
    if exact.any():
        return f"{rows}, which enter at their true values."
    if subsample.main_rows.any():
        return f"{rows}; they inform the error only."
    return f"{rows}."
