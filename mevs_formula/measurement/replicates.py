"""Classical error in a variable that was read more than once."""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, condensed
from ..exceptions import MEVSError, listed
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
#: So may one that is within this many SEs of 0.
WITHIN_CHANCE = 3
#: An error variance below this share of the readings' mean square is rounding error.
IDENTICAL = 1e-24
#: With fewer other repeats than this, the error is learnt from those that were chosen on the reading.
FEWEST_RANDOM_REPEATS = 10
#: A variance cannot be estimated, with an SE, from fewer repeated rows than this.
FEWEST_REPEATS = 2
#: Of more chosen occasions than this, the summary describes only the first.
MOST_DESCRIBED = 2


class ReplicatedError(ClassicalError):
    """Classical error with replicates, which may differ in level and precision, or be taken on chosen rows."""

    @classmethod
    def read(cls, readings: Readings) -> ContinuousError | None:
        if len(readings.values) == 1:
            return None
        return cls.recast(_from_replicates(readings))


def _from_replicates(readings: Readings) -> ClassicalError:
    study = readings.study
    chosen = chosen_occasions(readings)
    cautions = []
    if chosen and readings.declares_kind:
        first_chosen = next(iter(chosen.values()))
        cautions.append(_taken_as_random(first_chosen))
        chosen = {}
    used = used_readings(readings, list(chosen))
    guided = [j for j, subsample in chosen.items() if subsample.on_reading]
    values = readings.values.copy()
    for j in guided:
        values[j, : study.nobs][~used[j]] = np.nan
    occasions = Occasions(study, values)

    too_few = occasions.repeated.sum() < FEWEST_RANDOM_REPEATS
    if guided and too_few and stated_variances(readings) is None:
        j = guided[0]
        return by_regression(chosen[j], readings.values[j], "replicates", law_of(readings, readings.values))
    error = _pooled(readings, occasions, used)
    causes = [_describe_choice(j, subsample) for j, subsample in chosen.items()]
    if len(causes) > MOST_DESCRIBED:
        rest = listed([str(j + 1) for j in list(chosen)[1:]])
        causes[1:] = [f"Readings {rest} were not taken at random either, and enter no {readings.unit}'s value."]
    design = " ".join([error.design, *causes]).strip()
    return replace(error, design=design, cautions=(*error.cautions, *cautions))


def chosen_occasions(readings: Readings) -> dict[int, Subsample]:
    """The occasions that were not taken at random, by position."""
    values = readings.values
    first, *others = readings.by_completeness.tolist()
    is_incomplete = np.isnan(values[others, : readings.study.nobs]).any(axis=1)
    tests = max(int(is_incomplete.sum()), 1)
    trusted = [first]
    chosen: dict[int, Subsample] = {}
    for j in others:
        subsample = subsample_of(readings, f"reading {j + 1}", np.isfinite(values[j]), trusted, tests)
        if subsample.is_random and readings.study.conventions.inherits_choice:
            subsample = _as_part_of(subsample, list(chosen.values()))
        if subsample.is_random:
            trusted.append(j)
        else:
            chosen[j] = subsample
    return chosen


def _as_part_of(subsample: Subsample, chosen: list[Subsample]) -> Subsample:
    """Rows that all belong to a ``chosen`` subsample were chosen as it was, though they may be too few to show it."""
    for larger in chosen:
        if subsample.main_rows.any() and larger.main_rows[subsample.main_rows].all():
            return replace(larger, rows=subsample.rows)
    return subsample


def used_readings(readings: Readings, chosen: list[int]) -> Array:
    """Whether each reading enters its main row's value, (occasions, n).

    A repeat that was taken because of the row's data may not change what the model sees of that row. It is used only
    where the row has no other.
    """
    is_read = np.isfinite(readings.values[:, : readings.study.nobs])
    used = is_read.copy()
    used[chosen] = False
    lacking = np.flatnonzero(~used.any(axis=0))
    order = readings.by_completeness
    fullest = order[is_read[order][:, lacking].argmax(axis=0)]
    used[fullest, lacking] = True
    return used


@dataclass(frozen=True)
class _Pooling:
    """How the occasions are combined. Each ``on_`` is an influence, (occasions, rows)."""

    #: Brought to one level.
    occasions: Occasions
    #: None if the occasions have one mean.
    shifts: Array | None
    on_shifts: Array
    #: Of each occasion. If the size is stated they are 1, and have no influence.
    variances: Array
    on_variances: Array | None
    #: Each reading's share in its main row's value, (occasions, n).
    shares: Array


def _pooled(readings: Readings, occasions: Occasions, used: Array) -> ClassicalError:
    """Each main row's value is the mean of its ``used`` readings, weighted by their precision."""
    label = readings.label
    stated = stated_variances(readings)
    repeated = occasions.repeated
    if repeated.sum() < FEWEST_REPEATS and stated is None:
        raise MEVSError(
            f"{label} has replicates in {repeated.sum()} {readings.unit}s, too few to estimate its error. "
            f"Supply more, or give var=."
        )
    pooling, cautions = _pooling(readings, occasions, used, is_stated=stated is not None)
    error = _weighted_mean(readings, pooling, stated)
    counts = condensed(np.rint(1 / (pooling.shares**2).sum(axis=0))).astype(int)
    loadings = loading_caution(label, pooling.occasions)
    evidence = None
    if stated is None:
        relative = pooling.variances / pooling.variances[readings.by_completeness[0]]
        level, gap = _evidence(pooling.occasions, relative)
        evidence = np.array([level, gap])[:, repeated]
        cautions += loadings or uneven_caution(readings, level, gap, repeated)
    else:
        cautions += loadings + following_caution(readings, stated)
    return replace(
        error,
        counts=counts,
        cautions=tuple(cautions),
        estimates=_estimates(error, pooling),
        evidence=evidence,
        design=_describe(readings, repeated, pooling, counts),
        repeats=replace(pooling.occasions, shares=pooling.shares),
    )


def _pooling(readings: Readings, occasions: Occasions, used: Array, is_stated: bool) -> tuple[_Pooling, list[str]]:
    """The occasions' levels and weights, with a caution if they differ but must be taken as alike."""
    label = readings.label
    study = readings.study

    def is_shifted() -> bool:
        return occasions.p_value_of_shift() < ALARM

    def is_unequal() -> bool:
        return occasions.p_value_of_precision() < ALARM

    shifted = study.finding(f"{label}: shifted", is_shifted)
    unequal = not is_stated and study.finding(f"{label}: unequal", is_unequal)
    cautions = []
    if not study.conventions.follows_the_design or readings.declares_kind:
        cautions = _taken_as_alike(label, shifted or is_shifted(), unequal)
        shifted = unequal = False

    values = occasions.values
    shifts = None
    on_shifts = np.zeros((0, values.shape[1]))
    if shifted:
        shifts, on_shifts = occasions.shifts()
        values = values - shifts[:, None]
    levelled = Occasions(study, values, alike=not unequal)
    variances = np.ones(len(used))
    on_variances = None
    if not is_stated:
        variances, on_variances = _variances(label, levelled)
    shares = used / variances[:, None]
    shares /= shares.sum(axis=0)
    return _Pooling(levelled, shifts, on_shifts, variances, on_variances, shares), cautions


def _weighted_mean(readings: Readings, pooling: _Pooling, stated: Array | None) -> ClassicalError:
    """The error of the rows' weighted means. Its ``variance`` is that of the most complete occasion."""
    label = readings.label
    values = pooling.occasions.values
    observed = np.nansum(pooling.shares * values[:, : readings.study.nobs], axis=0)
    law = law_of(readings, values)
    base = readings.by_completeness[0]
    variance = pooling.variances[base]
    multipliers = condensed(pooling.variances @ pooling.shares**2 / variance)
    if stated is not None:
        error = known(label, observed, stated, law)
        return replace(error, multipliers=error.multipliers * multipliers)
    assert pooling.on_variances is not None
    influence = pooling.on_variances[base]
    return ClassicalError(label, "replicates", observed, variance, law, multipliers, influence=influence)


def _estimates(error: ClassicalError, pooling: _Pooling) -> tuple[EstimatedQuantity, ...]:
    """The variance, or that of each occasion; then any shifts."""
    estimates = []
    if not pooling.occasions.alike and pooling.on_variances is not None:
        for influence, variance, share in zip(pooling.on_variances, pooling.variances, pooling.shares):
            estimates.append(EstimatedQuantity(influence / variance, on_variances=variance * share**2))
    elif error.variance:
        estimates += error.what_was_estimated()
    sd = np.sqrt(error.variance)
    for influence, share in zip(pooling.on_shifts, pooling.shares):
        if influence.any() and sd:
            estimates.append(EstimatedQuantity(influence / sd, on_observed=-sd * share))
    return tuple(estimates)


def _variances(label: str, occasions: Occasions) -> tuple[Array, Array]:
    """Each occasion's error variance, and its influence."""
    variances, influence = covariances(occasions, occasions)
    if variances.max() <= IDENTICAL * np.nanmean(occasions.values**2):
        raise MEVSError(
            f"The replicates of {label} are identical in every row, or differ by a constant. Check that they are not "
            f"copies."
        )
    j = int(variances.argmin())
    by_chance = WITHIN_CHANCE * occasions.study.standard_error(influence[j])
    slight = PLAINLY_NEGATIVE * np.nanvar(occasions.values[j])
    if variances[j] < -max(by_chance, slight):
        raise MEVSError(
            f"The replicates of {label} are not on one scale: reading {j + 1} would need a negative error variance, "
            f"{variances[j]:.3g}. Convert them to one unit, or declare the better one as truth= or instrument=. "
            f'For three or more indicators, add kind="items".'
        )
    return np.maximum(variances, LEAST_SHARE * variances.max()), influence


def _taken_as_alike(label: str, shifted: bool, unequal: bool) -> list[str]:
    ways = []
    if shifted:
        ways.append("mean")
    if unequal:
        ways.append("precision")
    if not ways:
        return []
    return [
        f"The replicates of {label} differ systematically, in {' and '.join(ways)}, but are taken as alike, which may "
        f"bias the correction. In a new fit without kind=, each gets its own."
    ]


def _taken_as_random(subsample: Subsample) -> str:
    return (
        f"The replicates of {subsample.readings.label} are taken as a random subsample, but seem not to be: they were "
        f"chosen on {subsample.causes}. That may bias the correction. Drop kind=."
    )


def _evidence(occasions: Occasions, relative: Array) -> tuple[Array, Array]:
    """The mean of each row's first two readings, and their gap with one reading's variance. Blank if it has one."""
    read = np.isfinite(occasions.values)
    first_two = np.argsort(~read, axis=0, kind="stable")[:2]
    pair = np.take_along_axis(occasions.values, first_two, 0)
    variance = relative[first_two]
    level = (pair / variance).sum(axis=0) / (1 / variance).sum(axis=0)
    gap = (pair[0] - pair[1]) / np.sqrt(variance.sum(axis=0))
    return level, gap


def _describe(readings: Readings, repeated: Array, pooling: _Pooling, counts: Array) -> str:
    def figures(values: Array) -> str:
        return ", ".join(f"{value:.3g}" for value in values)

    unit = readings.unit
    said = []
    if repeated.any():
        said.append(f"Replicates in {readings.study.count(repeated, unit)}.")
    if pooling.shifts is not None:
        shifts = figures(pooling.shifts)
        said.append(f"They differ in mean, and are brought to the first's level by subtracting {shifts}.")
    if not pooling.occasions.alike:
        variances = figures(pooling.variances)
        said.append(
            f"They differ in precision, and are weighted by their variances, {variances}. The table has "
            f"that of reading {readings.by_completeness[0] + 1}, and the reliability of a {unit}'s weighted mean."
        )
    elif counts.max() > 1:
        many = f"its {counts[0]}" if len(counts) == 1 else f"up to {counts.max()}"
        said.append(f"The variance is of one reading, and the reliability is of a {unit}'s mean of {many}.")
    return " ".join(said)


def _describe_choice(j: int, subsample: Subsample) -> str:
    study = subsample.readings.study
    count = study.count(subsample.rows & study.is_main, subsample.readings.unit)
    use = "is left out" if subsample.on_reading else "informs the error only"
    return f"Reading {j + 1} was taken in {count}{subsample.how_chosen}, so it {use}."
