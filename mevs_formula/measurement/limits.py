"""Readings that are only known to lie below, or above, a limit: ``below=`` and ``above=``."""

from dataclasses import replace

import numpy as np

from .._arrays import Array, condensed
from ..exceptions import MEVSError
from .classical import ClassicalError, known, law_of, stated_error, stated_variances
from .continuous import ContinuousError
from .learning.occasions import Occasions
from .learning.study import ALARM, Readings
from .learning.truncated import variance_between_limits
from .nonadditive import NonadditiveError
from .replicates import ReplicatedError, chosen_occasions, used_readings
from .row_likelihood import ABOVE, BELOW, RECORDED, RowLikelihood

#: With more than this share of the rows censored, the fit rests mostly on what is assumed beyond the limits.
MOSTLY_CENSORED = 0.5
#: With fewer recorded readings than this, nothing shows the true values' distribution.
FEWEST_RECORDED = 10


class LimitedError(NonadditiveError):
    """Classical error in a reading that is not recorded beyond a limit, as at an assay's limit of detection."""

    ARGUMENTS = ("below", "above")

    @classmethod
    def read(cls, readings: Readings) -> ContinuousError | None:
        if not has_flags(readings):
            return None
        return cls.around(*with_limits(readings))

    @property
    def description(self) -> str:
        return f"the limits on {self.label}"


def has_flags(readings: Readings) -> bool:
    return not readings.arguments.keys().isdisjoint(LimitedError.ARGUMENTS)


def require_normal(readings: Readings, what: str) -> None:
    """Refuse the arguments that do not go with ``what`` was declared."""
    for argument in ("dist", "reliability", "instrument"):
        if argument in readings.arguments:
            raise MEVSError(
                f"{readings.label} has {what}, which {argument}= does not go with. Give sd=, cv= or replicates."
            )


def with_limits(readings: Readings) -> tuple[ContinuousError, Array, RowLikelihood | None]:
    """The additive error of ``readings`` on the working scale; how many each row uses; and their shape, if censored."""
    sides = _sides(readings)
    if not sides.any():
        error = ReplicatedError.read(readings) or stated_error(readings)
        return error, numbers_used(error), None
    chosen = chosen_occasions(readings)
    used = used_readings(readings, list(chosen))
    values = np.where(used, readings.values[:, : readings.study.nobs], np.nan)
    numbers = used.sum(axis=0)
    guided = [j for j, subsample in chosen.items() if subsample.on_reading]
    error = _of_one_reading(readings, np.nanmean(values, axis=0), sides, guided)
    shape = RowLikelihood(values, sides * used, np.sqrt(error.variances) * np.ones(len(numbers)))
    design = [error.design, _describe(shape)]
    if chosen:
        design.append("Repeats that were not taken at random enter no row's value.")
    error = replace(
        error,
        multipliers=condensed(error.multipliers / numbers),
        counts=numbers,
        cautions=(*error.cautions, *_cautions(readings, shape)),
        design=" ".join(design).strip(),
    )
    return error, numbers, shape


def numbers_used(error: ContinuousError) -> Array:
    """How many readings enter each row's value."""
    if isinstance(error.repeats, Occasions) and error.repeats.shares is not None:
        return np.count_nonzero(error.repeats.shares, axis=0)
    return np.ones(1)


def _sides(readings: Readings) -> Array:
    """The side of each of the main rows' readings, (readings, n)."""
    is_read = np.isfinite(readings.values[:, : readings.study.nobs])
    if not has_flags(readings):
        return np.zeros(is_read.shape, dtype=int)
    _require_compatible(readings)
    below, above = (_flags(readings, name, is_read) for name in LimitedError.ARGUMENTS)
    if (below & above).any():
        raise MEVSError(f"{(below & above).sum()} readings of {readings.label} are both below= and above= their limit.")
    sides = BELOW * below + ABOVE * above
    recorded = np.count_nonzero(is_read & (sides == RECORDED))
    if sides.any() and recorded < FEWEST_RECORDED:
        raise MEVSError(
            f"Only {recorded} readings of {readings.label} are not limits, too few to show its distribution. Check "
            f"that the flag is true where the number is a limit; or use the flag in its place."
        )
    return sides


def _require_compatible(readings: Readings) -> None:
    require_normal(readings, "limits")
    label = readings.label
    if readings.has_truth:
        raise MEVSError(f"{label} has limits, so its error cannot be learnt from truth=. Give sd=, cv= or replicates.")
    if "within" in readings.arguments:
        raise MEVSError(
            f"{label} has limits, which within= does not go with. Put the visits in columns, as in "
            f"me(cbind(w1, w2), below=cbind(low1, low2))."
        )
    if readings.declares_kind:
        raise MEVSError(f"{label} has limits, which go only with the usual error or a proportional one. Drop kind=.")


def _flags(readings: Readings, name: str, is_read: Array) -> Array:
    """One argument's flag for each reading. A single column is for all of a row's readings."""
    flags = readings.arguments.get(name, np.zeros((1, 1)))
    if len(flags) not in (1, len(is_read)):
        raise MEVSError(
            f"{name}= of {readings.label} has {len(flags)} columns for {len(is_read)} readings. Give one for each, in "
            f"cbind(), or one for them all."
        )
    if blanks := np.count_nonzero(np.isnan(flags) & is_read):
        raise MEVSError(
            f"{name}= of {readings.label} is blank for {blanks} of its readings. Fill it with False or True."
        )
    return (flags == 1) & is_read


def _of_one_reading(readings: Readings, observed: Array, sides: Array, guided: list[int]) -> ClassicalError:
    """The error of a single reading. The ``guided`` occasions were chosen on the readings, and cannot show it."""
    label = readings.label
    stated = stated_variances(readings)
    if stated is not None:
        return known(label, observed, stated, law_of(readings))
    main = readings.values[:, : readings.study.nobs]
    limits = main[sides == BELOW].max(initial=-np.inf), main[sides == ABOVE].min(initial=np.inf)
    variance, influence, rows = variance_between_limits(readings, limits, guided)
    design = f"The variance is of one reading, from the {readings.study.count(rows)} with two inside the limits."
    return ClassicalError(label, "replicates", observed, variance, law_of(readings), influence=influence, design=design)


def _describe(shape: RowLikelihood) -> str:
    counts = {word: np.count_nonzero(shape.sides == side) for word, side in (("below", BELOW), ("above", ABOVE))}
    in_words = " and ".join(f"{count} lay {word}" for word, count in counts.items() if count)
    return f"Of its readings, {in_words} a limit. The true values' distribution beyond it is an extrapolation."


def _cautions(readings: Readings, shape: RowLikelihood) -> list[str]:
    label = readings.label
    study = readings.study
    cautions = []
    is_recorded = np.isfinite(shape.values) & (shape.sides == RECORDED)
    share = 1 - is_recorded.any(axis=0).mean()
    if share > MOSTLY_CENSORED:
        cautions.append(
            f"{label} is only a limit in {share:.0%} of the rows, so its coefficients lean on an extrapolation of its "
            f"distribution, which the SEs do not fully allow for. See plot_error()."
        )
    if len(readings.values) == 1:
        return cautions
    if Occasions(study, readings.values).p_value_of_shift() < ALARM:
        cautions.append(
            f"The replicates of {label} differ in mean, but beside limits they are taken as alike, which may bias the "
            f"correction. Bring them to one level first."
        )
    return cautions + uncorrelated_caution(readings)


def uncorrelated_caution(readings: Readings) -> list[str]:
    """A caution if another variable has replicates too, whose errors would otherwise get a covariance with these."""
    others = [
        other.label for other in readings.study.variables if other.label != readings.label and len(other.values) > 1
    ]
    if len(readings.values) == 1 or not others:
        return []
    return [
        f"The error of {readings.label} is taken as independent of that of {others[0]}, since a covariance cannot be "
        f"estimated beside limits or an SD that is a function. If they were read together, that may bias both slopes."
    ]
