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
from .learning.regression import Regression, bends_of, require_signal
from .learning.spread import uneven_caution
from .learning.study import ALARM, Readings, Study, alarm_for
from .learning.subsample import Subsample, subsample_of

#: A regression on this many columns, if that is also twice the root of its rows, fits much of their noise.
MANY_COLUMNS = 10
#: Validated rows that are needed to check what the error depends on.
FEWEST_TO_CHECK = 30


class ValidatedError(ClassicalError):
    """Classical error learnt from validated rows, after any bias that they show has been taken out of the reading."""

    @classmethod
    def read(cls, readings: Readings) -> ContinuousError | None:
        if "truth" not in readings.arguments:
            return None
        subsample, study = validated_rows(readings), readings.study
        if subsample.on_reading:
            return read_chosen(subsample)
        fault = bias_of(readings)
        if readings.declared_biased or (fault and readings.kind is None and study.conventions.follows_the_design):
            error = _rescaled(readings, why_systematic(readings))
        else:
            error = _as_read(readings, fault)
        return with_exact_rows(
            replace(error, cautions=error.cautions + differential(readings) + _lost_covariates(readings)), subsample
        )


def validated_rows(readings: Readings) -> Subsample:
    if (count := readings.validated.sum()) < 3:
        raise MEVSError(
            f"truth= of {readings.label} is known in {count} rows. It needs at least 3, here or in validation=."
        )
    return subsample_of(readings, "validation", readings.validated)


def _others(readings: Readings) -> Array:
    """The covariates that every validated row has, if there are enough rows to regress on them."""
    exact = readings.study.covariates[1:]
    exact = exact[np.isfinite(exact[:, readings.validated]).all(axis=1)]
    return exact if readings.validated.sum() >= len(exact) + 2 + SPARE_ROWS else exact[:0]


def bias_of(readings: Readings) -> str:
    """How the validated rows contradict classical error, in words; empty if they do not."""
    study, rows, truth = readings.study, readings.validated, readings.arguments["truth"]

    def check() -> str:
        gap, true = np.where(rows, readings.values[0] - truth, 0.0), study.centred(truth, rows)
        if np.abs(gap).max() <= 1e-12 * np.abs(truth[rows]).max():
            return ""
        faults, line = [], Regression.on(np.array([np.ones(len(rows)), truth]), rows * 1.0)
        products = np.array([gap, study.centred(gap, rows) * true])
        if _p_value_of_line(study, line, gap, products) < alarm_for(rows.sum()):
            p_values = [study.p_value(own, rows) for own in products]
            said = [
                f"its mean is {gap[rows].mean():.3g}, not 0",
                f"its slope on the true value is {gap @ true / (true @ true + 1e-300):.3g}, not 0",
            ]
            faults += [text for text, p in zip(said, p_values) if p <= max(min(p_values), 5 * ALARM)]
        if len(others := _others(readings)) and study.p_value(line.score_products(gap, others), rows) < ALARM / 2:
            faults.append(BY_COVARIATES)
        return " and ".join(faults)

    if not study.conventions.follows_the_design:
        return check()
    return study.finding(f"{readings.label}: bias", check) or ""


def _p_value_of_line(study: Study, line: Regression, gap: Array, products: Array) -> float:
    """That the errors' line on the true value is 0. Classical errors have one variance, which the F test uses."""
    rows, size = line.weights > 0, len(line.basis)
    if study.sampling.is_clustered:
        return study.p_value(products, rows)
    left = np.sum(line.residuals(gap) ** 2) / np.sum(gap**2)
    return float(stats.beta.cdf(left, (rows.sum() - size) / 2, size / 2))


def why_systematic(readings: Readings) -> str:
    if readings.declared_biased:
        return "The error is systematic, as declared"
    return f"The error is systematic: {bias_of(readings)}"


def differential(readings: Readings) -> tuple[str, ...]:
    study, truth = readings.study, readings.arguments["truth"]
    rows = readings.validated & np.isfinite(study.outcomes).all(axis=0)
    if rows.sum() < FEWEST_TO_CHECK or len(study.readings) > 1 or not study.conventions.follows_the_design:
        return ()
    columns = [np.ones(len(rows)), study.is_main, truth, bends_of(truth, rows), _others(readings)]
    fit = Regression.on(np.vstack(columns), rows * 1.0)
    if study.p_value(fit.score_products(readings.values[0], study.outcomes), rows) >= ALARM / 10:
        return ()
    return (
        f"In the validated rows, the error of {readings.label} is related to the response. Every method here assumes "
        f"that it is not, and may be biased. A fit to the validated rows alone does not need that.",
    )


def _lost_covariates(readings: Readings) -> tuple[str, ...]:
    """A caution if some validated rows lack covariates on which the others show that the error depends."""
    study, truth = readings.study, readings.arguments["truth"]
    lost = np.isnan(study.covariates[:, readings.validated]).any(axis=1)
    rows = readings.validated & np.isfinite(study.covariates).all(axis=0)
    if not lost.any() or rows.sum() < len(study.covariates) + FEWEST_TO_CHECK:
        return ()
    fit = Regression.on(np.vstack([study.covariates[~lost], truth]), rows * 1.0)
    if study.p_value(fit.score_products(readings.values[0], study.covariates[lost]), rows) >= ALARM:
        return ()
    return (
        f"The error of {readings.label} depends on covariates that some validated rows lack, so the correction cannot "
        f"allow for them and is biased. Add them to those rows, or leave those rows out.",
    )


def strata_cautions(study: Study, strata: Array) -> list[str]:
    """For strata that are too many to regress on: whether the validated rows' errors differ between them."""
    cautions = []
    for readings in (own for own in study.variables if "truth" in own.arguments):
        rows = readings.validated & study.is_main
        groups = np.unique(strata[rows[: study.nobs]], return_inverse=True)[1]
        if not 1 < (count := groups.max(initial=0) + 1) < rows.sum() - SPARE_ROWS:
            continue
        line = Regression.on(
            np.vstack([np.ones(len(rows)), readings.arguments["truth"], _others(readings)]), rows * 1.0
        )
        errors = line.residuals(readings.first)[rows]
        between = np.sum(np.bincount(groups, errors) ** 2 / np.bincount(groups)) / (errors @ errors + 1e-300)
        if stats.beta.sf(between, (count - 1) / 2, (rows.sum() - count) / 2) < ALARM / 10:
            cautions.append(
                f"The error of {readings.label} differs between the strata, which have too few validated rows each to "
                f"allow for that. Its size is overstated, and the correction with it. Use coarser strata, or give var= "
                f"the variance of the error within strata."
            )
    return cautions


def _as_read(readings: Readings, fault: str) -> ClassicalError:
    study, rows, truth = readings.study, readings.validated, readings.arguments["truth"]
    gaps = readings.values[0] - truth
    variance, influence = study.ratio(gaps**2, rows)
    why = "as declared" if "kind" in readings.arguments else "as those rows show no bias in the reading"
    return ClassicalError(
        readings.label,
        "validation",
        readings.values[0, : study.nobs],
        variance,
        law_of(readings),
        influence=influence,
        cautions=(contradiction(readings.label, fault),) if fault else uneven_caution(readings, truth, gaps, rows),
        evidence=np.array([truth[rows], gaps[rows]]),
        design=f"The error is classical, {why}." if study.conventions.follows_the_design else "",
        repeats=gaps,
    )


def _unvalidated_levels(readings: Readings, exact: Regression) -> tuple[str, ...]:
    """A caution if the error depends on covariates that vary in ways that the validated rows do not."""
    study, others = readings.study, _others(readings)
    if BY_COVARIATES not in bias_of(readings):
        return ()
    in_main_rows = Regression.on(np.vstack([np.ones(len(study.weights)), others]), study.is_main * 1.0)
    if len(exact.basis) >= len(in_main_rows.basis):
        return ()
    return (
        f"The error of {readings.label} depends on the covariates, but some of their levels have no validated row. "
        f"The reading's bias there is unknown, and those levels' coefficients take it in. Validate rows of every "
        f"level, or merge levels.",
    )


def _rescaled(readings: Readings, why: str) -> ClassicalError:
    """With W = a + b X + c'Z + U, (W - a - c'Z) / b has classical error, whatever the law of X in those rows."""
    study, rows, truth, reading = readings.study, readings.validated, readings.arguments["truth"], readings.values[0]
    main, weights, ones = slice(study.nobs), study.weights * rows, np.ones((1, len(rows)))
    exact = Regression.on(np.vstack([ones, _others(readings)]), weights)
    cautions = require_signal(readings.label, exact, reading, truth)
    left = exact.residuals(truth)
    unit = float(np.sqrt(exact.weights @ left**2))
    fit = Regression(np.vstack([exact.basis, left / unit]), exact.weights)
    slope = float(exact.weights @ (left * exact.residuals(reading))) / unit**2
    standardised = (reading - exact.fitted(reading)) / slope
    errors = fit.residuals(reading) / slope
    variance, influence = study.ratio(errors**2 / (1 - fit.leverage), rows)
    *on_levels, on_slope = study.nobs * fit.influence(reading) / slope
    on_slope, sd = on_slope / unit, np.sqrt(variance) + 1e-300
    estimates = [EstimatedQuantity(own / sd, -sd * column[main]) for own, column in zip(on_levels, exact.basis)]
    estimates += [
        EstimatedQuantity(on_slope, -standardised[main], -2 * variance),
        EstimatedQuantity(influence / sd**2, 0.0, variance),
    ]
    covariates = " and the covariates" * (len(exact.basis) > 1)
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
    study, columns = subsample.readings.study, len(error.estimates)
    if not study.conventions.conditions_on_everything or subsample.rows[: study.nobs].all():
        return False
    return bool(columns > max(MANY_COLUMNS, 2 * np.sqrt(subsample.rows.sum())))


def with_exact_rows(error: ContinuousError, subsample: Subsample, exact: Array | None = None) -> ContinuousError:
    """Validated rows enter at their true values, unless which rows those are tells of the response."""
    readings, study = subsample.readings, subsample.readings.study
    exact = ((subsample.rows & (not subsample.on_response)) if exact is None else exact)[: study.nobs]
    if _fits_noise(error, subsample):
        exact = np.zeros(study.nobs, dtype=bool)
    use = ", which enter at their true values" if exact.any() else ""
    if not exact.any() and subsample.rows[: study.nobs].any():
        use = "; they inform the error only"
    design = f"Validated in {study.count(subsample.rows)}{subsample.how_chosen}{use}. {error.design}" * bool(
        error.design
    )
    if not exact.any():
        return replace(error, design=design)
    return replace(
        error,
        observed=np.where(exact, readings.arguments["truth"][: study.nobs], error.observed),
        multipliers=error.multipliers * ~exact,
        estimates=tuple(
            EstimatedQuantity(e.influence, e.on_observed * ~exact, e.on_variances * ~exact) for e in error.estimates
        ),
        design=design,
    )
