"""Rates of misclassification, estimated from validated rows."""

import numpy as np

from .._arrays import Array
from ..exceptions import MEVSError
from .learning.copies import Copies, is_copied
from .learning.rates import most_likely_rates
from .learning.regression import Regression, with_constant
from .learning.study import ALARM, LENIENT_ALARM, STRICT_ALARM, Readings, Study
from .learning.subsample import Subsample
from .misclassification import Misclassification
from .validation import validated_rows

#: With fewer validated rows than this at some true level, there is a warning.
FEW_ROWS = 10
#: Validated rows that are needed to check what the rates or the choice depend on.
FEWEST_TO_CHECK = 3 * FEW_ROWS
#: A response that is not binary is cut into at most so many groups, with about this many validated rows or more each.
MOST_GROUPS = 3
ROWS_TO_A_GROUP = 4 * FEW_ROWS


class ValidatedMisclassification(Misclassification):
    """A factor whose true level is known in some rows.

    The readings, the true values and any ``by`` are level numbers. ``strata`` names those of ``by``.
    """

    @classmethod
    def read(cls, readings: Readings) -> Misclassification | None:
        if not readings.has_truth:
            return None
        if not is_copied(readings):
            return cls.recast(_estimated(readings))
        study = readings.study
        copied = [other for other in (*study.variables, *study.factors) if is_copied(other)]
        copies = Copies.of(study, copied)
        units = copies.merged(study, copied)
        once = next(factor for factor in units.factors if factor.label == readings.label)
        return cls.recast(_estimated(once)).in_every_copy(copies)


def _estimated(readings: Readings) -> Misclassification:
    study = readings.study
    main = slice(study.nobs)
    subsample = validated_rows(readings)
    observed = _indicators(readings.values[0], readings.levels)
    truth = _indicators(readings.truth, readings.levels)
    # Choice by the response leaves P(observed, given true) as it is, and choice by the reading does not.
    if subsample.on_reading:
        weights = subsample.inverse_chances
        exact = np.zeros(study.nobs, dtype=bool)
    else:
        weights = study.weights * subsample.rows
        exact = subsample.main_rows
    stratum = _strata(readings)
    groups = _groups(subsample)
    fewest = _fewest_at_a_level(subsample, truth, stratum)
    if groups is None:
        matrices, estimates = _rates(subsample, observed, truth, np.zeros_like(stratum), weights)
    else:
        with_unvalidated = study.weights * (subsample.rows | study.is_main)
        matrices, estimates = _rates(subsample, observed, truth, groups, with_unvalidated)
    cautions = _differential(subsample, observed, truth, stratum, weights)
    if fewest < FEW_ROWS:
        cautions.append(
            f"Only {fewest} validated rows of {readings.label} have some true level, so the SEs may be too small."
        )
    return ValidatedMisclassification(
        readings.label,
        "validation",
        readings.levels,
        observed[:, main].astype(float),
        matrices,
        truth=(truth[:, main] & exact).astype(float) if exact.any() else None,
        estimates=tuple(estimates),
        design=_describe(subsample, exact),
        cautions=tuple(cautions),
    )


def _indicators(numbers: Array, levels: list[str]) -> Array:
    """(levels, rows), with none set for a blank."""
    return numbers == np.arange(len(levels))[:, None]


def _strata(readings: Readings) -> Array:
    """Each row's level of ``by``, which is -1 if it is blank. Without ``by`` there is one stratum."""
    if "by" not in readings.arguments:
        return np.zeros(len(readings.study.weights), dtype=int)
    return np.nan_to_num(readings.arguments["by"], nan=-1).astype(int)


def _stratum_names(readings: Readings) -> list[str]:
    return readings.arguments.get("strata", [""])


def _fewest_at_a_level(subsample: Subsample, truth: Array, stratum: Array) -> int:
    """The fewest validated rows at any true level in any stratum. Refuses if there are none."""
    readings = subsample.readings
    fewest = len(stratum)
    for s, name in enumerate(_stratum_names(readings)):
        rows = subsample.rows & (stratum == s)
        counts = truth @ rows.astype(int)
        if not counts.min():
            level = readings.levels[counts.argmin()]
            raise MEVSError(
                f"No validated row of {readings.label} has the true level {level}{name}, so its rates cannot "
                f"be estimated. Merge levels, or state the rates."
            )
        fewest = min(fewest, counts.min())
    return fewest


def _rates(
    subsample: Subsample, observed: Array, truth: Array, groups: Array, weights: Array
) -> tuple[Array, list[tuple[Array, Array]]]:
    """The ``matrices`` and ``estimates`` of a ``Misclassification``, from one fit in each stratum."""
    readings = subsample.readings
    nobs = readings.study.nobs
    size = len(readings.levels)
    stratum = _strata(readings)
    # One matrix stands for every row if there are no strata.
    of_main_rows = stratum[:nobs] if "by" in readings.arguments else stratum[:1]
    count = len(_stratum_names(readings))
    matrices = np.zeros((size, size, count))
    estimates = []
    for s in range(count):
        matrices[:, :, s], influences = most_likely_rates(observed, truth, groups, (stratum == s) * weights)
        for (seen, true), influence in influences.items():
            # A rate of error rises at the expense of the correct reading.
            change = np.zeros((size, size, 1))
            change[seen, true] = 1
            change[true, true] = -1
            if subsample.on_reading:
                influence = subsample.balanced(influence)
            estimates.append((nobs * influence, change * (of_main_rows == s)))
    return matrices[:, :, of_main_rows], estimates


def _describe(subsample: Subsample, exact: Array) -> str:
    rows = f"Validated in {subsample.readings.study.count(subsample.rows)}{subsample.how_chosen}"
    if exact.any():
        return f"{rows}, which enter at their true levels."
    if subsample.on_reading:
        return f"{rows}; they inform the rates only."
    return f"{rows}."


def _groups(subsample: Subsample) -> Array | None:
    """Groups by the response, within which the validated rows are like the others; None if there are no such groups.

    The other rows' readings then say more about the rates.
    """
    study = subsample.readings.study
    response = study.response[0]
    validated = subsample.main_rows.sum()
    distinct, groups = np.unique(response, return_inverse=True)
    is_binary = len(distinct) == 2 and len(study.response) == 1
    if subsample.on_reading or (subsample.on_response and not is_binary) or validated < FEWEST_TO_CHECK:
        return None
    if not is_binary:
        count = int(np.clip(validated // ROWS_TO_A_GROUP, 1, MOST_GROUPS))
        cuts = np.quantile(response, np.arange(1, count) / count)
        groups = np.digitize(response, cuts, right=True)
    # External rows have a prevalence to themselves.
    external = np.full(len(study.weights) - study.nobs, groups.max() + 1)
    groups = np.append(groups, external)
    question = f"{subsample.readings.label}: chosen on covariates"
    if study.finding(question, lambda: _chosen_on_covariates(study, subsample.rows, groups)):
        return None
    return groups


def _chosen_on_covariates(study: Study, chosen: Array, groups: Array) -> bool:
    """Whether the covariates' level or spread tells which rows of a group were chosen."""
    exact = np.nan_to_num(study.covariates[1:])
    if not len(exact):
        return False
    indicators = groups == np.unique(groups)[:, None]
    fit = Regression.on(with_constant(indicators), study.is_main.astype(float))
    added = np.vstack([exact, fit.residuals(exact) ** 2])
    products = fit.score_products(chosen.astype(float), added)
    return study.p_value(products, study.is_main) < LENIENT_ALARM


def _differential(subsample: Subsample, observed: Array, truth: Array, stratum: Array, weights: Array) -> list[str]:
    """A caution if the errors depend on more than the true level and the stratum."""
    study = subsample.readings.study
    label = subsample.readings.label
    cells = np.vstack([truth * (stratum == s) for s in range(stratum.max() + 1)])

    def depends_on(columns: Array, level: float) -> bool:
        rows = subsample.rows & (stratum >= 0) & np.isfinite(columns).all(axis=0)
        if not len(columns) or rows.sum() < FEWEST_TO_CHECK:
            return False
        fit = Regression.on(with_constant(cells), weights * rows)
        crossed = (truth[:, None] * np.nan_to_num(columns)).reshape(-1, len(rows))
        products = np.vstack([fit.score_products(indicator.astype(float), crossed) for indicator in observed[1:]])
        return study.p_value(products, rows) < level

    if depends_on(study.outcomes, ALARM):
        cause = "the response"
        fix = 'Add kind="differential" to it, which assumes nothing of the rates.'
    elif depends_on(study.covariates[1:], STRICT_ALARM):
        cause = "the other covariates"
        fix = "Estimate them in each group by adding by=group to it, or give them as columns."
    else:
        return []
    return [
        f"In the validated rows, the rates of {label} depend on {cause}, so one set of rates gives a biased "
        f"correction. {fix}"
    ]
