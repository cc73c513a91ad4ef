"""Classical error in a variable that was read more than once."""

from dataclasses import replace

import numpy as np

from .._arrays import Array, condensed
from ..exceptions import MEVSError
from .classical import ClassicalError, known, law_of, stated_variances
from .continuous import ContinuousError, EstimatedQuantity
from .learning.loadings import loading_caution
from .learning.occasions import Occasions, covariances
from .learning.prediction import by_regression
from .learning.spread import following_caution, uneven_caution
from .learning.study import ALARM, Readings
from .learning.subsample import Subsample, subsample_of

#: No occasion's variance is taken as less than this share of the largest.
LEAST_SHARE = 0.002
#: An error variance above minus this share of the reading's variance may be an accident of a small sample.
PLAINLY_NEGATIVE = 0.1


class ReplicatedError(ClassicalError):
    """Classical error with replicates, which may differ in level and precision, or be taken on chosen rows."""

    @classmethod
    def read(cls, readings: Readings) -> ContinuousError | None:
        if len(readings.values) == 1:
            return None
        study, values, chosen = readings.study, readings.values.copy(), _chosen_occasions(readings)
        cautions = []
        if "kind" in readings.arguments:
            cautions, chosen = [_taken_as_random(own) for own in chosen.values()][:1], {}
        # A repeat that was taken because of the row's data may not change what the model sees of that row.
        used = np.isfinite(values[:, : study.nobs])
        used[list(chosen)] = False
        lacking = np.flatnonzero(~used.any(axis=0))
        order = readings.by_completeness
        used[order[np.isfinite(values[order][:, lacking]).argmax(axis=0)], lacking] = True
        for j in (j for j, subsample in chosen.items() if subsample.on_reading):
            values[j, : study.nobs][~used[j]] = np.nan
        guided = next((j for j, subsample in chosen.items() if subsample.on_reading), None)
        repeated = np.isfinite(values).sum(axis=0) > 1
        if guided is not None and repeated.sum() < 10 and stated_variances(readings) is None:
            return by_regression(
                chosen[guided], readings.values[guided], "replicates", law_of(readings, readings.values)
            )
        error = _pooled(readings, Occasions(study, values), used)
        causes = [
            f"Reading {j + 1} was taken in {study.count(own.rows & study.is_main)}{own.how_chosen}, so it "
            f"{'is left out' if own.on_reading else 'informs the error only'}."
            for j, own in chosen.items()
        ]
        return replace(error, design=" ".join([error.design, *causes]).strip(), cautions=(*error.cautions, *cautions))


def _chosen_occasions(readings: Readings) -> dict[int, Subsample]:
    """Those that were not taken at random. A third reading may also be taken because the first two disagree."""
    values, nobs = readings.values, readings.study.nobs
    (first, *others), chosen = readings.by_completeness.tolist(), {}
    trusted, incomplete = [first], int(np.isnan(values[others, :nobs]).any(axis=1).sum())
    for j in others:
        seen = None
        if len(trusted) > 1:
            earlier = np.where(np.isnan(values[trusted]), readings.first, values[trusted])[:, :nobs]
            seen = np.array([earlier.mean(axis=0), np.ptp(earlier, axis=0)])
        subsample = subsample_of(readings, f"reading {j + 1}", np.isfinite(values[j]), seen, max(incomplete, 1))
        if subsample.is_random:
            trusted.append(j)
        else:
            chosen[j] = subsample
    return chosen


def _pooled(readings: Readings, occasions: Occasions, used: Array) -> ClassicalError:
    """Each main row's value is the mean of its ``used`` readings, weighted by their precision."""
    label, study, stated = readings.label, readings.study, stated_variances(readings)
    repeated = np.isfinite(occasions.values).sum(axis=0) > 1
    if repeated.sum() < 2 and stated is None:
        raise MEVSError(
            f"{label} has replicates in {repeated.sum()} rows, too few to estimate its error. "
            f"Supply more, or give var=."
        )
    shifted = study.finding(f"{label}: shifted", lambda: occasions.p_value_of_shift() < ALARM)
    unequal = stated is None and study.finding(f"{label}: unequal", lambda: occasions.p_value_of_precision() < ALARM)
    cautions = []
    if not study.conventions.follows_the_design or "kind" in readings.arguments:
        cautions = _taken_as_alike(label, shifted or occasions.p_value_of_shift() < ALARM, unequal)
        shifted = unequal = False
    shifts, on_shifts = occasions.shifts() if shifted else (np.zeros(len(used)), np.zeros((0, len(repeated))))
    occasions = Occasions(study, occasions.values - shifts[:, None], not unequal)
    variances, on_variances = (np.ones(len(used)), None) if stated is not None else _variances(label, occasions)
    shares = used / variances[:, None]
    shares /= shares.sum(axis=0)
    observed = np.nansum(shares * occasions.values[:, : study.nobs], axis=0)
    law, base = law_of(readings, occasions.values), readings.by_completeness[0]
    multipliers = condensed(variances @ shares**2 / variances[base])
    if on_variances is None:
        assert stated is not None
        error = known(label, observed, stated, law)
        error = replace(error, multipliers=error.multipliers * multipliers)
    else:
        error = ClassicalError(
            label, "replicates", observed, variances[base], law, multipliers, influence=on_variances[base]
        )
    estimates = list(error.what_was_estimated()) if error.variance else []
    if unequal and on_variances is not None:
        estimates = [
            EstimatedQuantity(own / v, on_variances=v * share**2)
            for own, v, share in zip(on_variances, variances, shares)
        ]
    sd = np.sqrt(error.variance)
    estimates += [EstimatedQuantity(own / sd, -sd * share) for own, share in zip(on_shifts, shares) if own.any() and sd]
    counts = condensed(np.rint(1 / (shares**2).sum(axis=0))).astype(int)
    level, gap = evidence = _evidence(occasions, variances / variances[base])
    if stated is None:
        cautions += loading_caution(label, occasions) or uneven_caution(readings, level, gap, repeated)
    else:
        cautions += loading_caution(label, occasions) + following_caution(readings, stated)
    return replace(
        error,
        counts=counts,
        cautions=tuple(cautions),
        estimates=tuple(estimates),
        evidence=evidence[:, repeated] if stated is None else None,
        design=_describe(readings, repeated, shifts if shifted else None, variances if unequal else None, counts),
        repeats=replace(occasions, shares=shares),
    )


def _variances(label: str, occasions: Occasions) -> tuple[Array, Array]:
    variances, influence = covariances(occasions, occasions)
    if variances.max() <= 1e-24 * np.nanmean(occasions.values**2):
        raise MEVSError(
            f"The replicates of {label} are identical in every row, or differ by a constant. Check that they are not "
            f"copies."
        )
    j = int(variances.argmin())
    if variances[j] < -max(
        3 * occasions.study.standard_error(influence[j]), PLAINLY_NEGATIVE * np.nanvar(occasions.values[j])
    ):
        raise MEVSError(
            f"The replicates of {label} are not on one scale: reading {j + 1} would need a negative error variance, "
            f"{variances[j]:.3g}. Convert them to one unit, or declare the better one as truth= or instrument=."
        )
    return np.maximum(variances, LEAST_SHARE * variances.max()), influence


def _taken_as_alike(label: str, shifted: bool, unequal: bool) -> list[str]:
    ways = " and ".join(["mean"] * bool(shifted) + ["precision"] * bool(unequal))
    return [
        f"The replicates of {label} differ systematically, in {ways}, but are taken as alike, which may bias the "
        f"correction. In a new fit without kind=, each gets its own."
    ] * bool(ways)


def _taken_as_random(subsample: Subsample) -> str:
    return (
        f"The replicates of {subsample.readings.label} are taken as a random subsample, but seem not to be"
        f"{subsample.how_chosen.replace(', ', ': they were ')}. That may bias the correction. Drop kind=."
    )


def _evidence(occasions: Occasions, relative: Array) -> Array:
    """The mean of each row's first two readings, and their gap with one reading's variance. Blank if it has one."""
    read = np.isfinite(occasions.values)
    first_two = np.argsort(~read, axis=0, kind="stable")[:2]
    pair, variance = np.take_along_axis(occasions.values, first_two, 0), relative[first_two]
    level = (pair / variance).sum(axis=0) / (1 / variance).sum(axis=0)
    return np.array([level, (pair[0] - pair[1]) / np.sqrt(variance.sum(axis=0))])


def _describe(readings: Readings, repeated: Array, shifts: Array | None, variances: Array | None, counts: Array) -> str:
    def listed(values: Array) -> str:
        return ", ".join(f"{value:.3g}" for value in values)

    said = [f"Replicates in {readings.study.count(repeated)}."] * bool(repeated.any())
    if shifts is not None:
        said.append(f"They differ in mean, and are brought to the first's level by subtracting {listed(shifts)}.")
    if variances is not None:
        said.append(
            f"They differ in precision, and are weighted by their variances, {listed(variances)}. The table has "
            f"that of reading {readings.by_completeness[0] + 1}, and the reliability of a row's weighted mean."
        )
    elif counts.max() > 1:
        many = f"its {counts[0]}" if len(counts) == 1 else f"up to {counts.max()}"
        said.append(f"The variance is of one reading, and the reliability is of a row's mean of {many}.")
    return " ".join(said)
