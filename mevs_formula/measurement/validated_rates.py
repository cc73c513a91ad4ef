"""Rates of misclassification, estimated from validated rows."""

from itertools import product

import numpy as np

from .._arrays import Array
from ..exceptions import MEVSError
from .learning.copies import Copies, is_copied
from .learning.regression import Regression
from .learning.study import ALARM, Readings
from .learning.subsample import Subsample
from .misclassification import Misclassification
from .validation import validated_rows

#: With fewer validated rows than this at some true level, there is a warning.
FEW_ROWS = 10
MOST_STEPS = 20_000
#: A rate or prevalence below this is taken as 0, and known.
TINY = 1e-6


class ValidatedMisclassification(Misclassification):
    """A factor whose true level is known in some rows.

    The readings, the true values and any ``by`` are level numbers. ``strata`` names those of ``by``.
    """

    @classmethod
    def read(cls, readings: Readings) -> Misclassification | None:
        if "truth" not in readings.arguments:
            return None
        if not is_copied(readings):
            return _estimated(readings)
        study = readings.study
        copied = [other for other in (*study.variables, *study.factors) if is_copied(other)]
        copies = Copies.of(study, copied)
        once = next(factor for factor in copies.merged(study, copied).factors if factor.label == readings.label)
        return _estimated(once).in_every_copy(copies)


def _estimated(readings: Readings) -> Misclassification:
    levels = readings.levels
    label, study, size = readings.label, readings.study, len(levels)
    subsample, main = validated_rows(readings), slice(study.nobs)
    observed, truth = (own == np.arange(size)[:, None] for own in (readings.values[0], readings.arguments["truth"]))
    # Choice by the response leaves P(observed, given true) as it is, and choice by the reading does not.
    weights = subsample.inverse_chances if subsample.on_reading else study.weights * subsample.rows
    stratum = np.nan_to_num(readings.arguments.get("by", np.zeros(len(weights))), nan=-1).astype(int)
    names = readings.arguments.get("strata", [""])
    rows_of = stratum[main] if "by" in readings.arguments else np.zeros(1, dtype=int)
    matrices, estimates, fewest = np.zeros((size, size, len(names))), [], len(weights)
    groups = _groups(subsample)
    for s, name in enumerate(names):
        counts = truth @ (subsample.rows & (stratum == s)).astype(int)
        if not (fewest := min(fewest, counts.min())):
            raise MEVSError(
                f"No validated row of {label} has the true level {levels[counts.argmin()]}{name}, so its rates cannot "
                f"be estimated. Merge levels, or state the rates."
            )
        own = (stratum == s) * (weights if groups is None else study.weights * (subsample.rows | study.is_main))
        matrices[:, :, s], influences = _most_likely(
            observed, truth, np.zeros_like(stratum) if groups is None else groups, own
        )
        for (seen, true), influence in influences.items():
            change = np.zeros((size, size, 1))
            change[[seen, true], true, 0] = 1, -1
            influence = subsample.balanced(influence) if subsample.on_reading else influence
            estimates.append((study.nobs * influence, change * (rows_of == s)))
    exact = (subsample.rows & (not subsample.on_reading))[main]
    use = ", which enter at their true levels" if exact.any() else "; they inform the rates only" * subsample.on_reading
    few = f"Only {fewest} validated rows of {label} have some true level, so the SEs may be too small."
    return ValidatedMisclassification(
        label,
        "validation",
        levels,
        observed[:, main] * 1.0,
        matrices[:, :, rows_of],
        truth[:, main] * exact * 1.0 if exact.any() else None,
        tuple(estimates),
        f"Validated in {study.count(subsample.rows)}{subsample.how_chosen}{use}.",
        (*_differential(subsample, observed, truth, stratum, weights), *[few] * int(fewest < FEW_ROWS)),
    )


def _groups(subsample: Subsample) -> Array | None:
    """Groups by the response, within which the validated rows are like the others; None if there are no such groups.

    The other rows' readings then say more about the rates.
    """
    study, label = subsample.readings.study, subsample.readings.label
    response, chosen = study.response[0], subsample.rows[: study.nobs]
    distinct, groups = np.unique(response, return_inverse=True)
    saturated = len(distinct) == 2 and len(study.response) == 1
    if subsample.on_reading or (subsample.on_response and not saturated) or chosen.sum() < 3 * FEW_ROWS:
        return None
    if not saturated:
        count = int(np.clip(chosen.sum() // (4 * FEW_ROWS), 1, 3))
        groups = np.digitize(response, np.quantile(response, np.arange(1, count) / count), right=True)
    # External rows have their own prevalence.
    groups = np.append(groups, np.full(len(study.weights) - study.nobs, groups.max() + 1))

    def by_covariates() -> bool:
        fit = Regression.on(
            np.vstack([np.ones(len(groups)), groups == np.unique(groups)[:, None]]), study.is_main * 1.0
        )
        exact = np.nan_to_num(study.covariates[1:])
        added = np.vstack([exact, fit.residuals(exact) ** 2])
        return (
            bool(len(exact))
            and study.p_value(fit.score_products(subsample.rows * 1.0, added), study.is_main) < 5 * ALARM
        )

    return None if study.finding(f"{label}: chosen on covariates", by_covariates) else groups


def _most_likely(
    observed: Array, truth: Array, groups: Array, weights: Array
) -> tuple[Array, dict[tuple[int, int], Array]]:
    """The matrix that maximises the likelihood of the table, with any prevalences in each group, by EM.

    Also the influence on each rate of error, whose sum is its error.
    """
    size, count = len(observed), groups.max() + 1
    seen, true = observed.argmax(axis=0), np.where(truth.any(axis=0), truth.argmax(axis=0), size)
    cells = np.ravel_multi_index((groups, seen, true), (count, size, size + 1))
    table = np.bincount(cells, weights / weights.sum(), count * size * (size + 1)).reshape(count, size, size + 1)
    known, unknown = table[:, :, :size], table[:, :, size:]
    matrix, shares = known.sum(axis=0) / known.sum(axis=(0, 1)), np.full((count, 1, size), 1 / size)
    # A kind of error that no validated row shows may still be needed to explain the other rows.
    matrix = matrix if not unknown.any() else 0.99 * matrix + 0.01 / size
    for _ in range(MOST_STEPS):
        chances = matrix * shares / ((matrix * shares).sum(axis=2, keepdims=True) + 1e-300)
        filled, before = known + unknown * chances, matrix
        matrix = filled.sum(axis=0) / filled.sum(axis=(0, 1))
        shares = filled.sum(axis=1, keepdims=True) / (filled.sum(axis=(1, 2), keepdims=True) + 1e-300)
        if np.abs(matrix - before).max() < 1e-11:
            break
    # Each cell's expected indicators of (group, reading, true level) give its score.
    expected = np.zeros((count, size, size + 1, count, size, size))
    for group, reading in product(range(count), range(size)):
        expected[group, reading, :, group, reading] = np.vstack([np.eye(size), chances[group, reading]])
    expected = expected.reshape(-1, count, size, size)
    on_rates = expected.sum(axis=1) / np.maximum(matrix, TINY)
    on_shares = expected.sum(axis=2) / np.maximum(shares[:, 0], TINY)
    rates = [(w, x) for w, x in product(range(size), repeat=2) if w != x and min(matrix[w, x], matrix[x, x]) > TINY]
    scores = [on_rates[:, w, x] - on_rates[:, x, x] for w, x in rates]
    for group, own in enumerate(shares[:, 0]):
        scores += [on_shares[:, group, x] - on_shares[:, group, own.argmax()] for x in np.flatnonzero(own > TINY)]
    information = (np.array(scores) * table.ravel()) @ np.transpose(scores)
    influence = np.linalg.pinv(information, 1e-12, hermitian=True)[: len(rates)] @ scores
    return matrix, dict(zip(rates, influence[:, cells] * weights / weights.sum()))


def _differential(subsample: Subsample, observed: Array, truth: Array, stratum: Array, weights: Array) -> list[str]:
    """A caution if the errors depend on more than the true level and the stratum."""
    study, label = subsample.readings.study, subsample.readings.label
    cells = np.vstack([truth * (stratum == s) for s in range(stratum.max() + 1)])

    def depends_on(columns: Array, level: float) -> bool:
        rows = subsample.rows & (stratum >= 0) & np.isfinite(columns).all(axis=0)
        if not len(columns) or rows.sum() < 3 * FEW_ROWS:
            return False
        fit = Regression.on(np.vstack([np.ones(len(rows)), cells]), weights * rows)
        crossed = (truth[:, None] * np.nan_to_num(columns)).reshape(-1, len(rows))
        products = np.vstack([fit.score_products(own * 1.0, crossed) for own in observed[1:]])
        return study.p_value(products, rows) < level

    if depends_on(study.outcomes, ALARM):
        cause = "the response"
    elif depends_on(study.covariates[1:], ALARM / 10):
        cause = "the other covariates"
    else:
        return []
    return [
        f"In the validated rows, the rates of {label} depend on {cause}, so one set of rates gives a biased "
        f"correction. Estimate them in each group by adding by=group to it, or give them as columns."
    ]
